"""The messages in a request to a model, and in its response, as each API lays them out."""

import re
from collections.abc import Sequence
from typing import Any

from seqwm_langchain.core.literals import is_repr, parse_repr
from seqwm_langchain.core.text_calls import UNREAD
from seqwm_langchain.logs.messages.calls import REDACTED
from seqwm_langchain.logs.messages.chunks import chunk_of
from seqwm_langchain.logs.messages.conversations import history_in
from seqwm_langchain.logs.messages.roles import CALL_FIELDS, rendered_turns, unwrap
from seqwm_langchain.logs.messages.unparsed import MENTION, unparsed_in
from seqwm_langchain.logs.problems import HIDDEN_TURNS, UNKNOWN_SHAPE
from seqwm_langchain.logs.values import Fields, decoded, fields_of, first, has_any, items_of, words

CHOICES = words("generations choices candidates")
_INPUTS = words("messages input contents prompt input_messages chat_history")
_ENVELOPES = words("body kwargs request llm_request args")
_OUTPUTS = words("output message messages content response body result completion")
_FINISH = words("finish_reason stop_reason finishReason stopReason")
_CALLED = words("tool_calls tool_call tool-calls tool_use function_call")
# A tracer cut it at its limit on length, or it would have parsed.
_CUT_RESPONSE = re.compile(
    r"[\[\s]*\{\s*['\"](id|role|choices|generations|candidates|content|message|output|lc|model)['\"]"
)


def request_of(payload: Any) -> tuple[Sequence[Any], Fields]:
    """A request's messages, and the fields beside them, which may hold its tools."""
    payload = decoded(payload)
    if isinstance(payload, str):
        return rendered_turns(payload) if payload.startswith("<") else history_in(payload), {}
    if isinstance(payload, list | tuple):
        return _listed_request(payload)
    fields = fields_of(payload)
    if inner := first(fields, _INPUTS):
        messages, deeper = request_of(value := decoded(inner))
        asked = [("user", inner)] if isinstance(value, str) else []
        return messages or asked, fields | deeper
    if unwrap(fields):
        return [fields], {}
    found = (request_of(fields[name]) for name in _ENVELOPES if fields.get(name))
    return next((each for each in found if each[0]), ((), fields))


def response_of(payload: Any) -> Sequence[Any]:
    """A response's messages: none if it is hidden, and a placeholder if it is unreadable."""
    match value := decoded(payload):
        case {"generations": [[{"message": {"kwargs": {"tool_calls": [_, *_]}} as own}, *_], *_]}:
            return [own]  # Most responses are LangChain's.
        case str() if is_repr(value) and (printed := parse_repr(value)):
            return response_of(printed)
        case str():
            is_hidden = not value or REDACTED.fullmatch(value) or _CUT_RESPONSE.match(value)
            return [] if is_hidden else [("assistant", value)]
        case list() | tuple():
            return [value] if unwrap(value) else value and _listed_response(value)
    return chosen(fields_of(value)) or _other_response(fields_of(value))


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
    return [_finished(message, choice)]


def _listed_request(messages: Sequence[Any]) -> tuple[Sequence[Any], Fields]:
    if messages and isinstance(messages[0], list) and not unwrap(messages[0]):  # A batch of one.
        return messages[0], {}
    if not any(map(unwrap, messages)):
        return (), {}
    tools = []  # Langfuse appends their definitions to the messages, with the role `tool`.
    for message in map(fields_of, reversed(messages)):
        tool = fields_of(message.get("content"))
        is_defined = first(tool, ("function", "input_schema", "description"))
        if not is_defined or message.get("role") != "tool" or "tool_call_id" in message:
            break
        tools.append(tool)
    return (messages[: -len(tools)], {"tools": tools[::-1]}) if tools else (messages, {})


def _other_response(fields: Fields) -> Sequence[Any]:
    if unwrap(fields):
        return [_finished(fields, fields)]
    if first(fields, (*CALL_FIELDS, "function_call", "parts")):
        return [fields | {"role": "assistant"}]
    messages = response_of(inner) if (inner := first(fields, _OUTPUTS)) else []
    is_plain = not messages or (isinstance(inner, str) and not MENTION.search(inner))
    if is_plain and (calls := [{UNREAD: UNKNOWN_SHAPE} for _ in unparsed_in(fields)]):
        return [{"role": "assistant", "tool_calls": calls}]
    if len(messages) == 1:
        return [_finished(messages[0], fields)]
    return messages or ([("assistant", "Another answer.")] if any(fields.values()) else [])


def _listed_response(items: Sequence[Any]) -> Sequence[Any]:
    if any(map(unwrap, items)) and all(fields_of(each).get("type") != "text" for each in items):
        return [_finished(each, fields_of(each)) for each in items]
    head = fields_of(items[0])
    if "message" in head and not unwrap(head):
        return chosen({"choices": items})
    if has_any(head, CHOICES):  # The events of a streamed response.
        return [message for each in items for message in chosen(fields_of(each))]
    if len(items) == 1 and isinstance(items[0], list):
        return response_of(items[0])
    is_calls = "tool.name" in head or ("name" in head and has_any(head, ("arguments", "args")))
    return [{"role": "assistant", "tool_calls" if is_calls else "content": list(items)}]


def _finished(message: Any, holder: Fields) -> Any:
    """`message`, with a placeholder if the model stopped to call a tool that it does not show."""
    role, fields = (first(holder, _FINISH) in _CALLED and unwrap(message)) or ("", {})
    return fields | {"role": role, UNREAD: HIDDEN_TURNS} if role == "assistant" else message
