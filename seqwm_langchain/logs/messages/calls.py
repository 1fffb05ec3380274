"""The tool calls in a model's message."""

import hashlib
import re
from contextlib import suppress
from typing import Any, NamedTuple

import orjson

from seqwm_langchain.core.actions import Action
from seqwm_langchain.logs.messages import reprs
from seqwm_langchain.logs.messages.roles import CALL_FIELDS, blocks_of, is_result, text_of, type_of
from seqwm_langchain.logs.messages.strays import ID_FIELDS, held_by, stray_of, strays_in
from seqwm_langchain.logs.messages.text_calls import UNREAD, calls_in_text, calls_in_turn
from seqwm_langchain.logs.messages.values import (
    INVALID,
    Fields,
    decoded,
    fields_of,
    first,
    first_text,
    in_order,
    is_name,
    object_of,
    parsed_json,
)
from seqwm_langchain.logs.problems import (
    INVALID_CALLS,
    PROVIDER_CALLS,
    TEXT_ACTIONS,
    UNKNOWN_SHAPE,
)

ABSENT: Any = type("Absent", (), {})
ARGUMENT_FIELDS = ("args", "arguments", "input", "parameters", "tool_input", "action_input")
_ARGUMENTS = (*ARGUMENT_FIELDS, "tool_args", "tool_kwargs", "tool.args", "kwargs", "params")
_NAMES = ("name", "toolName", "tool_name", "function_name", "tool.name", "function", "tool")
_WRAPPERS = ("function_call", "functionCall", "toolUse", "tool_call", "toolCall", "toolInvocation")
_CALL_BLOCK = re.compile(
    r"(tool|function)[-_]?(call|use)|custom_tool_call|tool-.+|dynamic-tool", re.I
)
_PROVIDER_TYPE = re.compile(
    r"(server|mcp)_tool_(use|call)|(web_search|file_search|code_interpreter|image_generation|mcp)_call"
)
_PRINTED_CALL = "ResponseFunctionToolCall("  # How some tracers record OpenAI's Agents SDK.
_PLAIN = frozenset((str, int, bool, type(None)))
_CANONICAL = orjson.OPT_SORT_KEYS | orjson.OPT_STRICT_INTEGER
_CALL_FIELD = re.compile("tool|function|action|call", re.I)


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
    if type(arguments) is dict and _PLAIN.issuperset(map(type, arguments.values())):
        # Most arguments are flat, and then a fast writer gives the same bytes as the canonical one.
        with suppress(TypeError):
            if "".join(arguments).isascii():
                written = orjson.dumps(arguments, option=_CANONICAL)
                return hashlib.sha256(written).hexdigest()[:16]
    return None if arguments is ABSENT else Action.of("", arguments).digest


def calls_of(fields: Fields, *, in_text: bool = True) -> tuple[list[Call], list[str]]:
    """The calls in a model's message, and the reason for each one that cannot be read."""
    calls, unread = [], []
    for raw in written_calls(fields, in_text=in_text):
        if isinstance(call := _call(raw), Call):
            calls.append(call)
        else:
            unread.append(call)
    return calls, unread


def written_calls(fields: Fields, *, in_text: bool = True) -> list[Any]:
    """A message's calls as they are written. Dialects repeat them, so the surest place wins."""
    if (listed := fields.get("tool_calls") or first(fields, CALL_FIELDS)) and (
        calls := _listed(listed)
    ):
        return calls
    if fields.get("invalid_tool_calls"):  # The agent did not run these, and nor were they marked.
        return []
    extra = fields_of(fields.get("additional_kwargs"))
    if calls := _listed(extra.get("tool_calls")):
        return calls
    legacy = fields.get("function_call") or extra.get("function_call")
    if legacy and (isinstance(legacy, list) or any(object_of(legacy).values())):
        return _listed(legacy)
    if calls := [call for block in blocks_of(fields) for call in _block_calls(block)]:
        return calls
    return calls_in_text(text_of(fields)) or _unknown_calls(fields) if in_text else []


def standalone_calls(fields: Fields) -> list[Any]:
    """The calls of a message whose role is `call`."""
    if first(fields, CALL_FIELDS):
        return written_calls(fields)
    content = fields.get("content")
    if not content or arguments_of(fields) is not ABSENT:
        return [fields]
    if name := first_text(fields, _NAMES):
        return [{"name": name, "id": first_text(fields, ID_FIELDS), "arguments": content}]
    return calls_in_turn(text_of(fields) or content)


def arguments_of(call: Fields) -> Any:
    """A call's arguments as they are written, or `ABSENT`."""
    for field in _ARGUMENTS:
        if field in call:
            return call[field]
    return ABSENT


def _listed(value: Any) -> list[Any]:
    if type(value) is list:
        return value
    value = decoded(value)
    if isinstance(value, str):
        return calls_in_turn(value) if "{" in value or "(" in value else []
    if type(value) is int:  # Only their number.
        return [{UNREAD: UNKNOWN_SHAPE}] * bool(value)
    return in_order(value) or ([value] if fields_of(value) else [])


def _block_calls(block: Fields) -> list[Any]:
    kind = type_of(block)
    if kind == "text" and (text := text_of({"content": [block]})).startswith(_PRINTED_CALL):
        return [text]
    if kind == "text" or is_result(block) or kind.endswith(("result", "output", "response")):
        return []
    if first(block, _WRAPPERS) or _PROVIDER_TYPE.fullmatch(kind) or "toolCallId" in block:
        return [block]
    if _CALL_BLOCK.fullmatch(kind) or (kind == "function" and "function" in block):
        return _listed(block["value"]) if "value" in block else [block]
    if not kind and {"id", "name", "arguments"} <= block.keys():  # AutoGen.
        return [block]
    if listed := first(block, CALL_FIELDS):
        return _listed(listed)
    return [{UNREAD: UNKNOWN_SHAPE} for _ in strays_in(block)]


def _unknown_calls(fields: Fields) -> list[Any]:
    if UNREAD in fields:
        return [fields]
    if isinstance(fields.get("action"), str) and fields["action"].strip():
        return [{UNREAD: TEXT_ACTIONS}]
    strays = [
        stray
        for key, value in fields.items()
        if value and key != "content" and (_CALL_FIELD.search(str(key)) or type(value) is list)
        for stray in list(strays_in(value)) or held_by(key, value)
    ]
    return [{UNREAD: UNKNOWN_SHAPE}] * (len(strays) or bool(stray_of(fields)))


def _call(raw: Any) -> Call | str:
    """One call, or why it cannot be read."""
    if type(raw) is dict and raw.get("type") == "tool_call":  # Most calls are LangChain's.
        own, name, arguments = raw.get("id"), raw.get("name"), raw.get("args")
        if name and type(name) is str and type(own) is str and type(arguments) is dict:
            return Call(own, name, arguments)
    if type(raw) is dict and type(function := raw.get("function")) is dict:  # Or OpenAI's.
        own, name, text = raw.get("id"), function.get("name"), function.get("arguments")
        arguments = type(text) is str and parsed_json(text)
        if name and type(name) is str and type(own) is str and type(arguments) is dict:
            return Call(own, name, arguments)
    if isinstance(raw, str):
        if is_name(raw):
            return Call("", raw, ABSENT)
        raw = reprs.parse(raw) if reprs.is_object(raw) else decoded(raw)
    outer = inner = fields_of(raw)
    if UNREAD in outer:
        return str(outer[UNREAD])
    kind = type_of(outer)
    if kind != "tool_call" and _PROVIDER_TYPE.fullmatch(kind):
        return PROVIDER_CALLS
    if "name" not in outer or arguments_of(outer) is ABSENT:
        outer = object_of(first(outer, _WRAPPERS)) or outer
        inner = object_of(outer.get("function") or outer.get("custom")) or outer
    name = first_text(inner, _NAMES)
    if not name and kind.startswith("tool-") and kind != "tool-call" and "toolCallId" in outer:
        name = kind.removeprefix("tool-")  # The UI messages of Vercel's AI SDK.
    if not name:
        return INVALID_CALLS if "name" in inner else UNKNOWN_SHAPE
    arguments = arguments_of(inner)
    if name[0] == name[-1] == "'" and len(name) > 2:  # A tracer kept the `repr` of both.
        name, arguments = name[1:-1], reprs.parse(str(arguments)) or arguments
    if isinstance(arguments, str) and (arguments := _parsed(arguments)) is INVALID:
        return INVALID_CALLS
    return Call(
        first_text(outer, ID_FIELDS) or first_text(fields_of(raw), ID_FIELDS), name, arguments
    )


def _parsed(text: str) -> Any:
    if not text.strip():
        return {}
    if type(value := parsed_json(text)) is dict:
        return value
    if isinstance(inner := decoded(text), dict):
        return inner
    if value is not INVALID:
        return value
    # Anything but a broken object is free text, or a note that the arguments were removed.
    return INVALID if text.lstrip().startswith("{") else ABSENT
