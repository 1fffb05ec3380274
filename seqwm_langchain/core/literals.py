"""Values that text spells as JSON, or as Python prints them. They are parsed, and never run."""

import ast
import json
import re
import warnings
from typing import Any

import orjson

INVALID: Any = type("Invalid", (), {})

_LONGEST_REPR = 4 << 20  # Python's parser takes far more memory than JSON's.
_FIRST_WINDOW = 512
_LONGEST_TOKEN = 16
_DECODERS = {strict: json.JSONDecoder(strict=strict) for strict in (False, True)}
# An open string takes the rest, or each quote after it would search to the end again.
_STRING = r"""'(?:[^'\\]++|\\.)*+'?+|"(?:[^"\\]++|\\.)*+"?+"""
# Outside strings: an object with no literal, or the comma that pydantic or NumPy leaves out.
_ODD = re.compile(
    rf"({_STRING})|<[\w.]++: ({_STRING}|\d++)>|(<[^<>]*+>)"
    r"|(?<=[^,\s(]) (?=\w++=)|(?<=\})\s++(?=\{)",
    re.S,
)
_OBJECT = re.compile(r"(?:content|role)=['\"\[N<]|\[?[A-Z]\w*\(\w+=")
_CALL = re.compile(
    r"\s*+([^\[\]{}=,\"\n]{1,100}?)\((?=\s*+(?:\)|[\w.\[\]$-]++\s*+=))"
    rf"((?:{_STRING}|[^()'\"]++|\([^()]*+\))*+)\)\s*+(?:,|$)",
    re.S,
)
_CONSTANTS = {"true": True, "false": False, "null": None, "nan": None}


def parse_json(text: str) -> Any:
    """JSON text as a value, or `INVALID`. Like LangChain, it allows raw line breaks."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        try:
            return json.loads(text, strict=False)
        except ValueError:
            return INVALID


def json_value(text: str, at: int, *, strict: bool = False) -> tuple[Any, int] | None:
    """The JSON value that starts at `at` and where it ends, if it is whole.

    The decoder gets a window that doubles, because its errors take time in proportion to their
    place, and a text may have an error at each of many places.
    """
    size = _FIRST_WINDOW
    while True:
        try:
            value, end = _DECODERS[strict].raw_decode(text[at : at + size])
            return value, at + end
        except json.JSONDecodeError as error:
            if at + size >= len(text) or not is_cut(error):
                return None
        except (ValueError, RecursionError):
            return None
        size *= 2


def is_cut(error: json.JSONDecodeError) -> bool:
    """Whether more text might mend what failed to parse."""
    return error.pos > len(error.doc) - _LONGEST_TOKEN or error.msg.startswith("Unterminated")


def unquoted(value: Any) -> Any:
    """What text spells, however often it was encoded. Anything else stays as it is."""
    while isinstance(value, str) and (start := value[:20].lstrip()[:1]) and start in '{["':
        inner = parse_json(value)
        if inner is INVALID and (start == '"' or (inner := parse_repr(value)) is None):
            break
        value = inner
    return value


def is_repr(text: str) -> bool:
    """Whether `text` starts as the `str` or `repr` of a message or a response does."""
    return bool(_OBJECT.match(text))


def parse_repr(text: str) -> Any:
    """The value that `text` prints, or `None`. An object becomes a dict with its class as `type`.

    Example:
        >>> parse_repr("content='hi' tool_calls=[Call(name='a')]")
        {'content': 'hi', 'tool_calls': [{'type': 'Call', 'name': 'a'}]}
    """
    if len(text) > _LONGEST_REPR:
        return None
    source = _ODD.sub(lambda m: m[1] or m[2] or ("None" if m[3] else ", "), text.strip())
    source = f"dict({source})" if re.match(r"\w+=", source) else source
    try:
        with warnings.catch_warnings(action="ignore"):  # Unknown escapes.
            return _value(ast.parse(source, mode="eval").body)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return None


def python_calls(text: str) -> list[dict[str, Any]]:
    """The calls in `[search(query="x"), book()]`, if that is all of `text`."""
    inside, calls, at = text.strip()[1:-1], [], 0
    while match := _CALL.match(inside, at):
        arguments = parse_repr(f"dict({match[2]})")
        given = {} if arguments is None else {"arguments": arguments}
        calls.append({"name": match[1].strip(), **given})
        at = match.end()
    return calls if at == len(inside) else []


def _value(node: ast.expr | None) -> Any:
    if isinstance(node, ast.Dict):
        return {_value(k): _value(v) for k, v in zip(node.keys, node.values, strict=True)}
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(item) for item in node.elts]
    if isinstance(node, ast.Name) and node.id in _CONSTANTS:
        return _CONSTANTS[node.id]
    return _object(node) if isinstance(node, ast.Call) else ast.literal_eval(node or "")


def _object(node: ast.Call) -> Any:
    name = ast.unparse(node.func)
    if node.args:
        if name == "dict":
            raise ValueError
        return _value(node.args[0]) if name == "array" else ast.unparse(node)
    fields = {keyword.arg: _value(keyword.value) for keyword in node.keywords}
    return fields if name == "dict" else {"type": name} | fields
