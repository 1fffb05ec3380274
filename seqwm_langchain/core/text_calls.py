"""The tool calls that a model wrote into its text, in the markup of any chat template.

Text may come from anyone, so each function takes time in proportion to its length: a search that
fails ends the text, or is not made again.
"""

import json
import re
from collections.abc import Callable
from typing import Any

from seqwm_langchain.core.families import MARKED
from seqwm_langchain.core.literals import INVALID, json_value, parse_json, python_calls, unquoted

UNREAD = "seqwm_unread"
"""A call that cannot be parsed is a dict with this one field, which holds one of these reasons."""
UNKNOWN_SHAPE = "calls of an unknown shape"
TEXT_ACTIONS = "actions written as free text, as ReAct agents and SWE-agent write them"

_Found = tuple[list[Any], int]
_UNKNOWN = {UNREAD: UNKNOWN_SHAPE}
_BAR = "[|\uff5c]"  # DeepSeek's is a wide one.
_THOUGHTS = {
    **{f"<{tag}>": f"</{tag}>" for tag in ("think", "thinking", "scratch_pad")},
    "[think]": "[/THINK]",
    "<|channel>thought": "<channel|>",
    "<|channel|>analysis<|message|>": "<|end|>",
}
# These open a call with its name. The others open a place for JSON or Python.
_NAMED = {
    family: "|".join(each.opening.pattern for each in MARKED if each.name == family)
    for family in ("qwen3-coder", "gemma4", "mistral", "gpt-oss")
}
_TAG = r"tool_?calls?|function_?calls?"
_MARK = re.compile(
    rf"(?P<thought>{'|'.join(map(re.escape, _THOUGHTS))})|(?P<ended></think>|\[/THINK\])"
    rf"|`</?tool_call>`|(?P<tagged>{_NAMED['qwen3-coder']})"
    rf"|(?P<gemma>{_NAMED['gemma4']}|<start_function_call>\s*+call:)"
    rf"|(?P<json>{_NAMED['mistral']}|{_NAMED['gpt-oss']}"
    rf"|<{_BAR}tool.call.begin{_BAR}>(?:function<{_BAR}tool.sep{_BAR}>|functions\.)?)"
    rf"|(?P<open><(?:{_TAG})(?: name=\"(?P<name>[^\"<>]++)\"[^<>]*+)?>|\[TOOL_CALLS\]"
    r"|<\|tool_call_start\|>)",
    re.I,
)
_NAME = re.compile(r"\w[\w.-]{0,127}")
_TAGGED_NAME = re.compile(r"([^<>\s]++)>")
_NAME_AND_BRIDGE = re.compile(
    rf"({_NAME.pattern})(?:\[CALL_ID\]\w++|\[ARGS\]|<{_BAR}[^<>]{{1,40}}>|:\d++|```|\s"
    r"|json|code|commentary)*+"
)
_BODY_END = re.compile(
    rf"(</(?:{_TAG})>(?!`)|<\|tool_call_end\|>)|<\|endoftext\|>"
    rf"|(?=<(?:{_TAG})>|\[TOOL_CALLS\]|<\|tool_call_start\|>|</think>)|\Z",
    re.I,
)
_GEMMA_END = re.compile(r"<end_function_call>|<tool_call\|>")
_GEMMA_QUOTE = re.compile(r'<escape>|<\|"\|>')
_GEMMA_KEY = re.compile(r"(?<=[{,])\s*+([\w.$-]++)\s*+:")
_PARAMETER = re.compile(r"<parameter=([^<>]++)>\n?")
_SPACE = re.compile(r"\s*")
_SIGNS = re.compile(r"[<{]|```|functions\.|ToolCall|TOOL_|FUNCTION|Action|\)\]")
_OTHER_MARKUP = re.compile(
    rf"<{_BAR}?+(?:\w{{1,30}}[_:])?(?:tool|function).?(?:call|use|invo)[^<>\s]{{0,30}}[> ]"
    r"|<\|(?:python_tag|action_start)|to=functions\.|invoke name=|<use_mcp_tool>"
    r"|<execute(?:_\w++)?>|```tool_(?:code|call)|ToolCall\(|\[TOOL_REQUEST\]|\u273fFUNCTION\u273f"
    r"|\{\s*+['\"](?:name|tool|tool_name|function|action)['\"]:\s*+['\"][^'\"]++['\"],"
    r"\s*+['\"](?:arguments|args|action_input|parameters)['\"]:"
    r"(?!\s*+\{\s*+['\"](?:type['\"]:\s*+['\"]object|properties))"
)
_ACTION = re.compile(r"^\W{0,2}Action(?: \d+)?\W{0,2}:(.*+)(\s*+\W{0,2}Action Input)?", re.M)
_FENCE = re.compile(r"^```(\w*+)[ \t]*+\n", re.M)
_BLOCK_TYPES = ("function", "tool_use", "tool_call", "function_call", "tool-call")


def calls_in_text(text: str) -> list[Any]:
    """The calls in a model's answer, as it spelled them. Its thoughts hold none.

    Example:
        >>> calls_in_text('<think>Hm.</think>[TOOL_CALLS]search[ARGS]{"query": "Oslo"}')
        [{'name': 'search', 'arguments': {'query': 'Oslo'}}]
    """
    try:
        return _calls(text) if _SIGNS.search(text) else []
    except RecursionError:
        return [_UNKNOWN]


def calls_in_turn(content: Any) -> list[Any]:
    """The calls in a turn or a field whose name says that it holds nothing else."""
    if isinstance(content, str):
        content = content.strip().removeprefix("Calling tools:")  # smolagents.
        if not isinstance(value := unquoted(content), str):
            return _spelled(value.get("tool_calls", value) if isinstance(value, dict) else value)
        calls, content = _marked_up(content)
        if calls:
            return calls
    return _spelled(content)


def _calls(text: str) -> list[Any]:
    if calls := _only_calls(text.strip()):
        return calls
    calls, said = _marked_up(text)
    if calls or (calls := (said != text.strip() and _only_calls(said)) or _commands(said)):
        return calls
    if unknown := [_UNKNOWN] * bool(_OTHER_MARKUP.search(said)):
        return unknown
    return [
        {UNREAD: TEXT_ACTIONS}
        for line, has_input in _ACTION.findall(said)
        if has_input or "Action Input" in line or (line.endswith("]") and re.search(r"\w\[", line))
    ][:1]


def _only_calls(text: str) -> list[Any]:
    """An answer that is nothing but calls, or content blocks that a tracer turned into text."""
    if (fence := _FENCE.match(text)) and text.endswith("```") and fence[1] in ("", "json"):
        text = text[fence.end() : -3].strip()
    text = text.removeprefix("<|python_tag|>").removesuffix("<|eot_id|>").removesuffix("<|eom_id|>")
    if not text.startswith(("[", "{")) or text.startswith("[TOOL_CALLS]"):
        return []
    if text.endswith(")]"):
        is_like = re.match(r"\[[^\]\n]{1,100}\(\s*+(\)|\w++=)", text)
        return python_calls(text) or [_UNKNOWN] * bool(is_like)
    value = unquoted(text)
    if isinstance(value, dict) and isinstance(value.get("tool_calls"), list):
        return list(value["tool_calls"])
    items = _spelled(value)
    return items if all(map(_is_bare_call, items)) else list(filter(_is_call_block, items))


def _is_bare_call(item: Any) -> bool:
    """Whether JSON has a name and arguments and no more. A tool's definition comes close."""
    if not isinstance(item, dict) or not isinstance(item.get("name"), str):
        return False
    if (keys := item.keys() - {"name", "id"}) == {"parameters"}:
        given = item["parameters"]
        return bool(given) and isinstance(given, dict) and "properties" not in given
    return keys == {"arguments"} and isinstance(unquoted(item["arguments"]), dict)


def _is_call_block(item: Any) -> bool:
    if not isinstance(item, dict):
        return False
    inner = item["function"] if isinstance(item.get("function"), dict) else item
    is_definition = "description" in inner or "parameters" in inner
    return "toolUse" in item or (item.get("type") in _BLOCK_TYPES and not is_definition)


def _commands(said: str) -> list[Any]:
    """mini-swe-agent's one command, in a fence. It runs none where it finds several."""
    wanted = "mswea_bash_command", "bash" if said.startswith("THOUGHT:") else None
    fences = [fence for fence in _FENCE.finditer(said) if fence[1] in wanted]
    if len(fences) != 1 or (end := said.find("\n```", fences[0].end())) < 0:
        return [{UNREAD: TEXT_ACTIONS}] * bool(fences)
    return [{"name": "bash", "arguments": {"command": said[fences[0].end() : end].strip()}}]


def _marked_up(text: str) -> tuple[list[Any], str]:
    """The calls that markup sets off, and the text without them and the model's thoughts."""
    calls: list[Any] = []
    said, at, never_closed = [], 0, set()
    while mark := _MARK.search(text, at):
        said.append(text[at : mark.start()])
        at = mark.end()
        if mark["ended"]:  # The template opened the thought, so all that came before was one.
            calls, said = [], []
        elif closer := _THOUGHTS.get((mark["thought"] or "").lower()):
            if closer in never_closed or (end := text.find(closer, at)) < 0:
                never_closed.add(closer)
            else:
                at = end + len(closer)
        elif read := _READERS.get(mark.lastgroup):
            found, at = read(mark, text)
            calls += found
    return calls, "".join([*said, text[at:]]).strip()


def _tagged(mark: re.Match[str], text: str) -> _Found:
    """`<function=name>`, with JSON or a tag for each parameter."""
    if not (name := _TAGGED_NAME.match(text, mark.end())):
        return [], mark.end()
    end = text.find("</function>", name.end())
    end = len(text) if end < 0 else end
    if (inside := text[name.end() : end]).lstrip().startswith("{"):
        return [{"name": name[1], "arguments": inside}], end
    parts = (_PARAMETER.split(each, 1) for each in inside.split("</parameter>")[:-1])
    return [_untyped(name[1], {p[1]: p[2].removesuffix("\n") for p in parts if p[1:]})], end


def _gemma(mark: re.Match[str], text: str) -> _Found:
    """`call:name{key:<escape>text<escape>}`, which is JSON but for its quotes."""
    closed, name = _GEMMA_END.search(text, mark.end()), _NAME.match(text, mark.end())
    if not closed or not name or not text.startswith("{", name.end()):
        return [_UNKNOWN], closed.end() if closed else len(text)
    parts = enumerate(_GEMMA_QUOTE.split(text[name.end() : closed.start()]))
    spelled = "".join(json.dumps(p) if n % 2 else _GEMMA_KEY.sub(r'"\1":', p) for n, p in parts)
    arguments = parse_json(spelled)
    call = _UNKNOWN if arguments is INVALID else {"name": name[0], "arguments": arguments}
    return [call], closed.end()


def _json(mark: re.Match[str], text: str) -> _Found:
    """A name, the family's own tokens, and JSON."""
    if not (named := _NAME_AND_BRIDGE.match(text, mark.end())):
        return [_UNKNOWN], mark.end()
    values, end = _values(text, named.end())
    return [{"name": named[1], "arguments": values[0]} if values else _UNKNOWN], end


def _open(mark: re.Match[str], text: str) -> _Found:
    """A tag such as `<tool_call>`, with JSON, Python or GLM's pairs in it."""
    name, (values, end) = mark["name"], _values(text, mark.end())
    if values:  # Their arguments may hold any markup, so the closing tag is not looked for.
        calls = [call for value in values for call in _spelled(value)]
        return [{"name": name, "arguments": values[0]}] if name else calls, end
    closed: Any = _BODY_END.search(text, mark.end())
    body = text[mark.end() : closed.start()].strip()
    if name:
        return [{"name": name, "arguments": body}], closed.end()
    if not body or not (closed[1] or body.startswith(("{", "[", "`", "\\n"))):
        return [], mark.end()  # The text only mentions the tag.
    return [_keyed(body)] if _is_keyed(body) else _spelled(body), closed.end()


_READERS: dict[str | None, Callable[[re.Match[str], str], _Found]] = {
    "tagged": _tagged,
    "gemma": _gemma,
    "json": _json,
    "open": _open,
}


def _values(text: str, at: int) -> _Found:
    """The objects and arrays that stand back to back from `at` on, unless the last is broken."""
    values: list[Any] = []
    while (space := _SPACE.match(text, at)) and text.startswith(("{", "[", ","), space.end()):
        if not (found := json_value(text, space.end())):
            return values if text[space.end()] == "[" else [], at
        values.append(found[0])
        at = found[1]
    return values, at


def _is_keyed(body: str) -> bool:
    tool, keyed, _ = body.partition("<arg_key>")
    return bool(_NAME.fullmatch(tool.strip()) and (keyed or body.isidentifier()))


def _keyed(body: str) -> dict[str, Any]:
    name, *pairs = body.split("<arg_key>")
    parts = (pair.partition("</arg_key>")[::2] for pair in pairs)
    values = {k: v.partition("<arg_value>")[2].partition("</arg_value>")[0] for k, v in parts}
    return _untyped(name.strip(), values)


def _untyped(name: str, arguments: dict[str, str]) -> dict[str, Any]:
    # The markup does not say whether 7 is a number or text, and no digest beats a wrong one.
    is_plain = all(parse_json(value) is INVALID for value in arguments.values())
    return {"name": name, "arguments": arguments} if is_plain else {"name": name}


def _spelled(body: Any) -> list[Any]:
    """One call or several, as JSON, or as Python prints or calls it."""
    calls = _parsed(body) if isinstance(body, str) else body
    calls = [calls] if isinstance(calls, dict) else calls
    return calls if calls and isinstance(calls, list) else [_UNKNOWN]


def _parsed(body: str) -> Any:
    text = body.strip().removeprefix("```json").strip("`")
    text = text.removeprefix("\\n").removesuffix("\\n").strip()
    listed = text if text.startswith("[") else "[" + text.replace(")\n", "),") + "]"
    if listed.endswith(")]") and (calls := python_calls(listed)):
        return calls
    head, *quoted = re.split(r"(?<=\"arguments\":)\s*+'", text, maxsplit=1)  # Glaive's spelling.
    inside, _, tail = "".join(quoted).rpartition("'")
    value = unquoted(head + inside + tail if tail.strip() == "}" else text)
    if not isinstance(value, str):
        return value
    lines = [unquoted(line) for line in text.splitlines() if line.strip()]
    return lines if all(isinstance(line, dict) for line in lines) else None
