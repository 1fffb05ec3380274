"""The messages in a request to a model, and in its response, as each API lays them out."""

import re
from collections.abc import Sequence
from typing import Any

from seqwm_langchain.logs.messages import reprs
from seqwm_langchain.logs.messages.chunks import chunk_of
from seqwm_langchain.logs.messages.roles import CALL_FIELDS, unwrap
from seqwm_langchain.logs.messages.strays import MENTION, strays_in
from seqwm_langchain.logs.messages.text_calls import UNREAD, rendered_turns
from seqwm_langchain.logs.messages.values import Fields, decoded, fields_of, first, items_of
from seqwm_langchain.logs.problems import HIDDEN_TURNS, UNKNOWN_SHAPE

CHOICES = ("generations", "choices", "candidates")
_INPUTS = ("messages", "input", "contents", "prompt", "input_messages", "chat_history")
_ENVELOPES = ("body", "kwargs", "request", "llm_request", "args")
_OUTPUTS = ("output", "message", "messages", "content", "response", "body", "result", "completion")
_FINISH = ("finish_reason", "stop_reason", "finishReason", "stopReason")
_CALLED = ("tool_calls", "tool_call", "tool-calls", "tool_use", "function_call")
# A tracer cut it at its limit on length, or it would have parsed.
_CUT_RESPONSE = re.compile(
    r"[\[\s]*\{\s*['\"](id|role|choices|generations|candidates|content|message|output|lc|model)['\"]"
)
_REDACTED = re.compile(
    r"\W*_*(redacted|hidden|masked|omitted|sanitized|truncated)[\w ]{0,40}\W*", re.I
)


def request_of(payload: Any) -> tuple[Sequence[Any], Fields]:
    """A request's messages, and the fields beside them, which may hold its tools."""
    payload = decoded(payload)
    if isinstance(payload, str) and payload.startswith("<|"):
        return rendered_turns(payload), {}
    if isinstance(payload, list | tuple):
        if payload and isinstance(payload[0], list) and not unwrap(payload[0]):  # A batch of one.
            return payload[0], {}
        return _without_tools(payload) if any(map(unwrap, payload)) else ((), {})
    fields = fields_of(payload)
    if inner := first(fields, _INPUTS):
        if isinstance(value := decoded(inner), str):
            return request_of(value)[0] or [("user", inner)], fields
        messages, deeper = request_of(value)
        return messages, fields | deeper if deeper else fields
    if unwrap(fields):
        return [fields], {}
    for name in _ENVELOPES:
        if fields.get(name) and (found := request_of(fields[name]))[0]:
            return found
    return (), fields


def response_of(payload: Any) -> Sequence[Any]:
    """A response's messages. There are none if it is hidden, and a stand-in if it is unreadable."""
    value = decoded(payload)
    try:  # Most responses are LangChain's.
        if (message := value["generations"][0][0]["message"])["kwargs"]["tool_calls"]:
            return [message]
    except (LookupError, TypeError):
        pass
    if isinstance(value, str):
        return _text_response(value)
    if isinstance(value, list | tuple):
        return _listed_response(value)
    fields = fields_of(value)
    if messages := chosen(fields):
        return messages
    if unwrap(fields):
        return _finished(fields, fields)
    if first(fields, (*CALL_FIELDS, "function_call", "parts")):
        return [fields | {"role": "assistant"}]
    if (inner := first(fields, _OUTPUTS)) and (messages := response_of(inner)):
        is_text = isinstance(inner, str) and not MENTION.search(inner)
        return (is_text and _unreadable(fields)) or (
            _finished(messages[0], fields) if len(messages) == 1 else messages
        )
    return _unreadable(fields) or (
        [("assistant", "An answer of another kind.")] if any(fields.values()) else []
    )


def chosen(response: Fields) -> Sequence[Any]:
    """The message of a response's first choice, if it has choices."""
    if not (choices := items_of(decoded(first(response, CHOICES)))):
        return ()
    choice = fields_of((items_of(choices[0]) or choices)[0])
    if isinstance(delta := choice.get("delta"), dict) and not choice.get("message"):
        return [chunk_of(response, delta)]
    message = choice.get("message") or choice.get("content")
    if not unwrap(message):
        if not (fields := fields_of(message)) and "text" not in choice:
            return ()
        message = {"content": choice.get("text")} | fields | {"role": "assistant"}
    return _finished(message, choice)


def _without_tools(messages: Sequence[Any]) -> tuple[Sequence[Any], Fields]:
    """Langfuse appends the tool definitions to the messages, with the role `tool`."""
    tools = []
    for message in map(fields_of, reversed(messages)):
        tool = fields_of(message.get("content"))
        if (
            message.get("role") != "tool"
            or "tool_call_id" in message
            or not first(tool, ("function", "input_schema", "description"))
        ):
            break
        tools.append(tool)
    return (messages[: -len(tools)], {"tools": tools[::-1]}) if tools else (messages, {})


def _finished(message: Any, holder: Fields) -> list[Any]:
    """`message`, and a stand-in if the model stopped to call a tool that it does not show."""
    if first(holder, _FINISH) in _CALLED and (found := unwrap(message)):
        return (
            [found[1] | {"role": "assistant", UNREAD: HIDDEN_TURNS}]
            if found[0] == "assistant"
            else [message]
        )
    return [message]


def _text_response(text: str) -> Sequence[Any]:
    if reprs.is_object(text) and (value := reprs.parse(text)):
        return response_of(value)
    is_hidden = not text or _REDACTED.fullmatch(text) or _CUT_RESPONSE.match(text)
    return [] if is_hidden else [("assistant", text)]


def _listed_response(items: Sequence[Any]) -> Sequence[Any]:
    if not items or unwrap(items):
        return [items] if items else []
    head = fields_of(items[0])
    if any(map(unwrap, items)) and not any(fields_of(each).get("type") == "text" for each in items):
        return [message for each in items for message in _finished(each, fields_of(each))]
    if "message" in head and not unwrap(head):
        return chosen({"choices": items})
    if any(name in head for name in CHOICES):  # The events of a streamed response.
        return [message for each in items for message in chosen(fields_of(each))]
    if len(items) == 1 and isinstance(items[0], list):
        return response_of(items[0])
    is_calls = "tool.name" in head or ("name" in head and ("arguments" in head or "args" in head))
    return [{"role": "assistant", "tool_calls" if is_calls else "content": list(items)}]


def _unreadable(fields: Fields) -> list[Any]:
    calls = [{UNREAD: UNKNOWN_SHAPE} for _ in strays_in(fields)]
    return [{"role": "assistant", "tool_calls": calls}] if calls else []
