"""One chat message, as LangChain, OpenAI, Anthropic, Gemini or Bedrock write it."""

import ast
import json
from contextlib import suppress
from typing import Any

import orjson

from seqwm_langchain.core.actions import message_text

Fields = dict[str, Any]
Call = tuple[str, str, Any]
"""A tool call's id (or ""), name and parsed arguments (or `ABSENT`)."""

ABSENT: Any = type("Absent", (), {})
INVALID: Any = type("Invalid", (), {})
ROLES = {
    name: role
    for role, names in {
        "user": "user human HumanMessage HumanMessageChunk",
        "assistant": "assistant ai model AIMessage AIMessageChunk",
        "system": "system developer SystemMessage",
        "tool": "tool function ToolMessage FunctionMessage function_call_output",
        "call": "function_call",  # An item of OpenAI's Responses API.
        "other": "reasoning remove RemoveMessage",
    }.items()
    for name in names.split()
}
ARGUMENT_FIELDS = ("args", "arguments", "input", "parameters", "tool_input", "action_input")
_BODY = frozenset(
    ("content", "tool_calls", "function_call", "parts", "call_id", "summary", "tool_call_id")
)
_LONGEST_REPR = 4 << 20  # Python's parser takes far more memory than JSON's.
_CALL_BLOCKS = ("tool_use", "tool_call", "function_call", "tool-call")
_RESULT_BLOCKS = ("tool_result", "toolResult", "functionResponse", "function_response")


def fields_of(value: object) -> Fields:
    """A dict itself, an object's attributes, or nothing."""
    if isinstance(value, dict):
        return value
    attributes = getattr(value, "__dict__", None)
    return attributes if isinstance(attributes, dict) else {}


def items_of(value: object) -> list[Any] | tuple[Any, ...]:
    """A list or tuple itself, or nothing."""
    return value if isinstance(value, list | tuple) else ()


def unwrap(message: Any) -> tuple[str, Fields] | None:
    """A message's role and fields, or `None` if it is no message."""
    if type(message) is not dict:
        if isinstance(message, list | tuple):
            is_pair = len(message) == 2 and isinstance(message[1], str | list)
            role = _role(message[0]) if is_pair else None
            return (role, {"content": message[1]}) if role else None
        message = fields_of(message)
    if type(inner := message.get("kwargs")) is dict:  # LangChain's dumpd.
        role = _role(inner.get("type")) or _role(inner.get("role"))
        if not role and (path := items_of(message.get("id"))):
            role = _role(path[-1])
        return (role, inner) if role else None
    role = _role(message.get("role")) or _role(message.get("type"))
    if not role:
        return None
    if not _BODY.isdisjoint(message):
        return role, message
    inner = message.get("data") or message.get("message")  # messages_to_dict, and session logs.
    return (role, inner) if isinstance(inner, dict) else None


def calls_of(role: str, fields: Fields) -> list[Call]:
    """The valid tool calls in a model's message."""
    if role == "call":
        raw: Any = [fields]
    elif not (raw := items_of(fields.get("tool_calls"))) and not fields.get("invalid_tool_calls"):
        extra = fields_of(fields.get("additional_kwargs"))
        legacy = fields.get("function_call") or extra.get("function_call")
        raw = items_of(extra.get("tool_calls")) or ([legacy] if legacy else _call_blocks(fields))
    return [call for each in raw if (call := call_of(each))]


def call_of(raw: object) -> Call | None:
    """One tool call, unless it has no name or its arguments do not parse."""
    outer = fields_of(raw)
    inner = outer.get("function") or outer.get("function_call") or outer.get("custom")
    inner = fields_of(inner) or outer
    name = inner.get("name") or inner.get("toolName")
    arguments = arguments_of(inner)
    if isinstance(arguments, str):
        arguments = parsed_arguments(arguments)
    if not name or not isinstance(name, str) or arguments is INVALID:
        return None
    call_id = outer.get("call_id") or outer.get("id") or outer.get("toolUseId")
    call_id = call_id or outer.get("toolCallId") or inner.get("id") or ""
    return str(call_id), str.__str__(name), arguments


def arguments_of(call: Fields) -> Any:
    """A call's arguments as they are written, or `ABSENT`."""
    for field in ARGUMENT_FIELDS:
        if field in call:
            return call[field]
    return ABSENT


def parsed_arguments(text: str) -> Any:
    """Arguments given as JSON text, or `INVALID`. Like LangChain, it allows raw line breaks."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        try:
            return json.loads(text, strict=False) if text.strip() else {}
        except ValueError:
            return INVALID


def parsed_cell(text: str) -> Any:
    """A value that a script wrote as JSON or as Python's `repr`, or `INVALID`."""
    value = parsed_arguments(text)
    if value is INVALID and text.startswith("{") and len(text) <= _LONGEST_REPR:
        with suppress(ValueError, SyntaxError, TypeError, MemoryError):
            return ast.literal_eval(text)
    return value


def text_of(fields: Fields) -> str:
    """A message's text."""
    return message_text(fields.get("content") or fields.get("parts"))


def only_results(fields: Fields) -> bool:
    """Whether a user message merely carries tool results back."""
    blocks = _blocks(fields)
    return bool(blocks) and all(map(_is_result, blocks))


def tool_definitions(tools: object) -> list[Fields]:
    """A tool list in OpenAI's chat format, without the provider's own nameless tools."""
    definitions = []
    for tool in items_of(tools):
        outer = {"name": tool} if isinstance(tool, str) else fields_of(tool)
        inner = fields_of(outer.get("function") or outer.get("toolSpec")) or outer
        definitions += tool_definitions(outer.get("function_declarations"))
        if isinstance(inner.get("name"), str):
            function = {k: inner[k] for k in ("name", "description", "parameters") if k in inner}
            if "input_schema" in inner:
                function["parameters"] = inner["input_schema"]
            definitions.append({"type": "function", "function": function})
    return definitions


def to_openai(role: str, fields: Fields) -> list[Fields]:
    """A message in OpenAI's chat format, to show to a model again. Only its text is kept."""
    if role == "other":
        return []
    if role == "tool":
        call_id = fields.get("tool_call_id") or fields.get("call_id") or ""
        content = text_of(fields) or message_text(fields.get("output"))
        return [{"role": "tool", "tool_call_id": call_id, "content": content}]
    if role in ("assistant", "call"):
        message: Fields = {"role": "assistant", "content": text_of(fields)}
        for call_id, name, arguments in calls_of(role, fields):
            text = json.dumps(
                {} if arguments is ABSENT else arguments, ensure_ascii=False, default=str
            )
            call = {
                "id": call_id,
                "type": "function",
                "function": {"name": name, "arguments": text},
            }
            message.setdefault("tool_calls", []).append(call)
        return [message]
    results = [
        {"role": "tool", "tool_call_id": block.get("tool_use_id", ""), "content": text_of(block)}
        for block in _blocks(fields)
        if _is_result(block)
    ]
    return results + ([] if only_results(fields) else [{"role": role, "content": text_of(fields)}])


def _role(name: object) -> str | None:
    return ROLES.get(name) if isinstance(name, str) else None


def _blocks(fields: Fields) -> list[Fields]:
    return [fields_of(block) for block in items_of(fields.get("content") or fields.get("parts"))]


def _call_blocks(fields: Fields) -> list[object]:
    return [
        block
        if block.get("type") in _CALL_BLOCKS
        else block.get("toolUse") or block.get("functionCall") or block.get("function_call")
        for block in _blocks(fields)
    ]


def _is_result(block: Fields) -> bool:
    return block.get("type") in _RESULT_BLOCKS or any(map(block.get, _RESULT_BLOCKS))
