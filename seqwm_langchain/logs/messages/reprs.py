"""Values that were saved as Python prints them. They are parsed, and never run."""

import ast
import re
import warnings
from typing import Any

_LONGEST = 4 << 20  # Python's parser takes far more memory than JSON's.
_STRING = r"""'(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+\""""
# Outside strings: an object with no literal, or the comma that pydantic or NumPy leaves out.
_ODD = re.compile(
    rf"({_STRING})|<[\w.]+: ({_STRING}|\d+)>|(<[^<>]*>)|(?<=[^,\s(]) (?=\w+=)|(?<=\}})\s+(?=\{{)",
    re.S,
)
_OBJECT = re.compile(r"(?:content|role)=['\"\[N<]|\[?[A-Z]\w*\(\w+=")
_CALL = re.compile(
    r"\s*([^\[\]{}=,\"\n]{1,100}?)\((?=\s*(?:\)|[\w.\[\]$-]+\s*=))"
    rf"((?:{_STRING}|[^()'\"]++|\([^()]*\))*+)\)\s*(?:,|$)",
    re.S,
)
_CONSTANTS = {"true": True, "false": False, "null": None, "nan": None}


def is_object(text: str) -> bool:
    """Whether `text` starts as the `str` or `repr` of a message or a response does."""
    return bool(_OBJECT.match(text))


def parse(text: str) -> Any:
    """The value that `text` prints, or `None`. An object becomes a dict with its class as `type`.

    Example:
        >>> parse("content='hi' tool_calls=[Call(name='a')]")
        {'content': 'hi', 'tool_calls': [{'type': 'Call', 'name': 'a'}]}
    """
    if len(text) > _LONGEST:
        return None
    source = _ODD.sub(lambda m: m[1] or m[2] or ("None" if m[3] else ", "), text.strip())
    try:
        with warnings.catch_warnings(action="ignore"):  # Unknown escapes.
            tree = ast.parse(
                f"dict({source})" if re.match(r"\w+=", source) else source, mode="eval"
            )
        return _value(tree.body)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return None


def call_list(text: str) -> list[dict[str, Any]]:
    """The calls in `[search(query="x"), book()]`, if that is all of `text`."""
    inside, calls, at = text.strip()[1:-1], [], 0
    while match := _CALL.match(inside, at):
        arguments = parse(f"dict({match[2]})")
        calls.append(
            {"name": match[1].strip()} | ({} if arguments is None else {"args": arguments})
        )
        at = match.end()
    return calls if at == len(inside) else []


def _value(node: ast.expr | None) -> Any:
    if isinstance(node, ast.Dict):
        return {_value(k): _value(v) for k, v in zip(node.keys, node.values, strict=True)}
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(item) for item in node.elts]
    if isinstance(node, ast.Name) and node.id in _CONSTANTS:
        return _CONSTANTS[node.id]
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node or "")
    name = ast.unparse(node.func)
    if node.args:
        if name == "dict":
            raise ValueError
        return _value(node.args[0]) if name == "array" else ast.unparse(node)
    fields = {keyword.arg: _value(keyword.value) for keyword in node.keywords}
    return fields if name == "dict" else {"type": name} | fields
