"""The tool calls in a model's message."""

import re
from hashlib import sha256
from typing import Any, NamedTuple

import orjson

from seqwm_langchain.core.actions import Action
from seqwm_langchain.core.literals import INVALID, is_repr, parse_json, parse_repr
from seqwm_langchain.core.text_calls import UNREAD, calls_in_text, calls_in_turn
from seqwm_langchain.logs import values
from seqwm_langchain.logs.messages.roles import CALL_FIELDS, blocks_of, is_result, text_of, type_of
from seqwm_langchain.logs.messages.unparsed import as_unparsed, held_by, unparsed_in
from seqwm_langchain.logs.problems import INVALID_CALLS, PROVIDER_CALLS, TEXT_ACTIONS, UNKNOWN_SHAPE
from seqwm_langchain.logs.values import Fields, decoded, fields_of, first, first_text, words

ABSENT: Any = type("Absent", (), {})
REDACTED = re.compile(r"(?i)\W*_*(redacted|hidden|masked|omitted|sanitized|truncated)[\w ]{,40}\W*")
_UNKNOWN = {UNREAD: UNKNOWN_SHAPE}
_ARGUMENTS = (*values.ARGUMENT_FIELDS, *words("tool_args tool_kwargs tool.args kwargs params"))
_NAMES = words("name toolName tool_name function_name tool.name function tool")
_WRAPPERS = words("function_call functionCall toolUse tool_call toolCall toolInvocation")
_CALL_BLOCK = re.compile(r"(?i)(tool|function|custom_tool)[-_]?(call|use)|tool-.+|dynamic-tool")
_PROVIDER_TYPE = re.compile(
    r"(server|mcp)_tool_(use|call)|(web_search|file_search|code_interpreter|image_generation|mcp)_call"
)
_CALL_FIELD = re.compile("tool|function|action|call", re.I)
_PLAIN = frozenset((str, int, bool, type(None)))
_CANONICAL = orjson.OPT_SORT_KEYS | orjson.OPT_STRICT_INTEGER


class Call(NamedTuple):
    """A call's id (or ""), its tool, and its parsed arguments (or `ABSENT`)."""

    id: str
    name: str
    arguments: Any


def action(name: str, arguments: object) -> Action:
    """The action of a call whose arguments may be `ABSENT`."""
    return Action(name, digest_of(arguments))


def digest_of(arguments: object) -> str | None:
    """The digest of a call's arguments, unless they are `ABSENT`."""
    try:  # Most arguments are flat, and then a fast writer gives the canonical bytes.
        is_flat = type(arguments) is dict and _PLAIN.issuperset(map(type, arguments.values()))
        if is_flat and "".join(arguments).isascii():  # type: ignore[arg-type]
            return sha256(orjson.dumps(arguments, option=_CANONICAL)).hexdigest()[:16]
    except TypeError:
        pass
    return None if arguments is ABSENT else Action.of("", arguments).digest


def calls_of(fields: Fields, *, in_text: bool = True) -> tuple[list[Call], list[str]]:
    """The calls in a model's message, and the reason for each one that cannot be read."""
    found = list(map(_call, written_calls(fields, in_text=in_text)))
    return [c for c in found if isinstance(c, Call)], [c for c in found if isinstance(c, str)]


def written_calls(fields: Fields, *, in_text: bool = True) -> list[Any]:
    """A message's calls as they are written. Dialects repeat them, so the surest place wins."""
    if calls := _listed(first(fields, CALL_FIELDS)):
        return calls
    if fields.get("invalid_tool_calls"):  # The agent did not run these, and nor were they marked.
        return []
    extra = fields_of(fields.get("additional_kwargs"))
    if calls := _listed(extra.get("tool_calls")):
        return calls
    legacy = fields.get("function_call") or extra.get("function_call")
    if legacy and (isinstance(legacy, list) or any(values.object_of(legacy).values())):
        return _listed(legacy)
    calls = [call for block in blocks_of(fields) for call in _block_calls(block)]
    return calls if calls or not in_text else text_calls(text_of(fields)) or _unknown_calls(fields)


def text_calls(text: str) -> list[Any]:
    """The calls in a model's text. JSON of another shape may be the whole of it, or in a fence."""
    if (calls := calls_in_text(text)) or "{" not in text:
        return calls
    said = text.rpartition("</think>")[2].strip()
    pieces = [said, *(block.removeprefix("json").strip() for block in said.split("```")[1::2])]
    return [_UNKNOWN for each in pieces if each.startswith(("[", "{")) for _ in unparsed_in(each)]


def standalone_calls(fields: Fields) -> list[Any]:
    """The calls of a message whose role is `call`."""
    if first(fields, CALL_FIELDS):
        return written_calls(fields)
    content = fields.get("content")
    if not content or values.has_any(fields, _ARGUMENTS):
        return [fields]
    if name := first_text(fields, _NAMES):
        return [{"name": name, "id": first_text(fields, values.ID_FIELDS), "arguments": content}]
    return calls_in_turn(text_of(fields) or content)


def _listed(value: Any) -> list[Any]:
    if type(value) is list or not value:
        return value or []
    value = decoded(value)
    if isinstance(value, str):
        return calls_in_turn(value) if "{" in value or "(" in value else []
    if type(value) is int:  # Only their number.
        return [_UNKNOWN]
    return values.in_order(value) or ([value] if fields_of(value) else [])


def _block_calls(block: Fields) -> list[Any]:
    kind = type_of(block)
    if kind == "text":  # Some tracers print the calls of OpenAI's Agents SDK.
        text = text_of({"content": [block]})
        return [text] if text.startswith("ResponseFunctionToolCall(") else []
    if is_result(block) or kind.endswith(("result", "output", "response")):
        return []
    if first(block, _WRAPPERS) or _PROVIDER_TYPE.fullmatch(kind) or "toolCallId" in block:
        return [block]
    match kind, block:
        case "tool", {"tool": name, "state": {"input": given}}:  # OpenCode.
            return [{"name": name, "id": block.get("callID"), "arguments": given}]
        case ("", {"id": _, "name": _, "arguments": _}) | ("function", {"function": _}):
            return _listed(block.get("value", [block]))
    if _CALL_BLOCK.fullmatch(kind):
        return _listed(block.get("value", [block]))
    return _listed(first(block, CALL_FIELDS)) or [_UNKNOWN for _ in unparsed_in(block)]


def _unknown_calls(fields: Fields) -> list[Any]:
    if UNREAD in fields:
        return [fields]
    if isinstance(fields.get("action"), str) and fields["action"].strip():
        return [{UNREAD: TEXT_ACTIONS}]
    count = sum(
        len(list(unparsed_in(value)) or held_by(key, value))
        for key, value in fields.items()
        if value and key != "content" and (_CALL_FIELD.search(str(key)) or type(value) is list)
    )
    return [_UNKNOWN] * (count or bool(as_unparsed(fields)))


def _call(raw: Any) -> Call | str:
    """One call, or why it cannot be read."""
    if type(raw) is dict and (call := _usual_call(raw)):
        return call
    if isinstance(raw, str):
        if values.is_name(raw):
            return Call("", raw, ABSENT)
        raw = parse_repr(raw) if is_repr(raw) else decoded(raw)
    fields = fields_of(raw)
    if UNREAD in fields:
        return str(fields[UNREAD])
    return PROVIDER_CALLS if _PROVIDER_TYPE.fullmatch(type_of(fields)) else _other_call(fields)


def _usual_call(raw: Fields) -> Call | None:
    """Most calls are LangChain's or OpenAI's, and whole."""
    own, name = raw.get("id"), raw.get("name")
    given = raw.get("args") if raw.get("type") == "tool_call" else None
    if type(function := raw.get("function")) is dict and type(function.get("arguments")) is str:
        name, given = function.get("name"), parse_json(function["arguments"])
    is_whole = type(own) is type(name) is str and name and type(given) is dict
    return Call(own, name, given) if is_whole else None  # type: ignore[arg-type]


def _other_call(fields: Fields) -> Call | str:
    outer = inner = fields
    if "name" not in fields or not values.has_any(fields, _ARGUMENTS):
        outer = values.object_of(first(fields, _WRAPPERS)) or fields
        inner = values.object_of(first(outer, ("function", "custom"))) or outer
    name, kind = first_text(inner, _NAMES), type_of(fields)
    if not name and kind.startswith("tool-") and kind != "tool-call" and "toolCallId" in outer:
        name = kind.removeprefix("tool-")  # The UI messages of Vercel's AI SDK.
    if not name:
        return INVALID_CALLS if "name" in inner else UNKNOWN_SHAPE
    name, arguments = _arguments(name, inner, kind in ("custom", "custom_tool_call"))
    own = first_text(outer, values.ID_FIELDS) or first_text(fields, values.ID_FIELDS)
    return INVALID_CALLS if arguments is INVALID else Call(own, name, arguments)


def _arguments(name: str, call: Fields, is_custom: bool) -> tuple[str, Any]:
    """A call's name and its parsed arguments. LangChain keeps free text under `__arg1`."""
    field = next((each for each in _ARGUMENTS if each in call), "")
    given = call[field] if field else ABSENT
    if name[0] == name[-1] == "'" and len(name) > 2:  # A tracer kept the `repr` of both.
        name, given = name[1:-1], parse_repr(str(given)) or given
    if not isinstance(given, str):
        return name, given
    parsed = ABSENT if is_custom else _parsed(given)
    is_free_text = parsed is ABSENT and field.endswith("input") and not REDACTED.fullmatch(given)
    return name, {"__arg1": given} if is_free_text else parsed


def _parsed(text: str) -> Any:
    if isinstance(inner := decoded(text.strip() or "{}"), dict):
        return inner
    if (value := parse_json(text)) is not INVALID:
        return value
    # Anything but a broken object is free text, or a note that the arguments were removed.
    return INVALID if text.lstrip().startswith("{") else ABSENT
