"""Telling a message from anything else, who wrote it, and what it says."""

from functools import lru_cache
from typing import Any

from seqwm_langchain.core.actions import message_text
from seqwm_langchain.logs.messages import reprs
from seqwm_langchain.logs.messages.values import Fields, fields_of, first, items_of

Message = tuple[str, Fields]
"""A role, and the message's fields. The role `call` is a tool call that stands alone."""

ROLES = {
    name: role
    for role, names in {
        "user": "user human humanmessage humanmessagechunk usermessage user.message",
        "assistant": "assistant ai model gpt chatgpt bot chatbot gemini aimessage "
        "aimessagechunk assistantmessage agent.message",
        "system": "system developer systemmessage",
        "tool": "tool function observation ipython toolmessage functionmessage toolresult "
        "tool_result tool_response tool-response function_response function-response "
        "environment function_call_output custom_tool_call_output",
        "call": "function_call function-call tool_call tool_calls tool-call toolcall tool_use "
        "custom_tool_call agent.tool_use agent.mcp_tool_use agent.custom_tool_use "
        "toolcallrequestevent",
        "other": "reasoning remove removemessage",
    }.items()
    for name in names.split()
}
CALL_FIELDS = ("tool_calls", "toolCalls", "tool_call", "function_calls", "toolInvocations")
_CONTENT = ("content", "parts", "blocks", "contents")
_BODY = frozenset((*_CONTENT, *CALL_FIELDS, "function_call", "call_id", "summary", "tool_call_id"))
_CALL_BODY = frozenset(("arguments", "args", "input", "function", "parameters", "tool_input"))
_RESULTS = ("tool_result", "toolResult", "functionResponse", "function_response")
_OUTCOMES = ("output", "result", "observation")
_RESULT_TYPES = frozenset((*_RESULTS, "tool-result", "tool_call_response", "tool-return"))


def unwrap(message: Any) -> Message | None:
    """A message's role and fields, or `None` if it is no message."""
    if type(message) is not dict:
        if isinstance(message, list | tuple):
            is_pair = len(message) == 2 and isinstance(message[1], str | list)
            role = _role(message[0]) if is_pair else None
            return (role, {"content": message[1]}) if role and role != "call" else None
        if isinstance(message, str):
            return _printed(message)
        message = fields_of(message)
    if type(inner := message.get("kwargs")) is dict:  # LangChain's dumpd.
        role = _role(inner.get("type")) or _role(inner.get("role"))
        if not role and (path := items_of(message.get("id"))):
            role = _role(path[-1])
        return (role, inner) if role else None
    speaker = message.get("role") or message.get("from") or message.get("speaker")
    role = _role(speaker) or _role(message.get("type"))
    if not role:
        return _without_role(message, speaker)
    if "value" in message and "content" not in message:  # ShareGPT.
        return role, message | {"content": message["value"]}
    if not _BODY.isdisjoint(message) or (role == "call" and not _CALL_BODY.isdisjoint(message)):
        return role, message
    if (
        role == "tool"
        and (speaker or message["type"] in _RESULT_TYPES)
        and first(message, _OUTCOMES)
    ):
        return role, message
    inner = message.get("data") or message.get("message")  # messages_to_dict, and session logs.
    if isinstance(inner, dict):
        return role, inner
    text = inner or message.get("text")
    return (role, message | {"content": text}) if speaker and isinstance(text, str) else None


def blocks_of(fields: Fields) -> list[Fields]:
    """The blocks of a message's content."""
    content = first(fields, _CONTENT)
    return [content] if isinstance(content, dict) else list(map(fields_of, items_of(content)))


def text_of(fields: Fields) -> str:
    """A message's text."""
    content = first(fields, _CONTENT)
    if isinstance(content, str) or (text := message_text(content)):
        return content if isinstance(content, str) else text
    blocks = (b for b in blocks_of(fields) if type_of(b) in ("text", "output_text", "user-prompt"))
    return "".join(message_text(first(block, ("text", "content", "value"))) for block in blocks)


def type_of(block: Fields) -> str:
    """What a block says that it is."""
    kind = block.get("type") or block.get("part_kind") or block.get("block_type")
    return kind if isinstance(kind, str) else ""


def is_result(block: Fields) -> bool:
    """Whether a block holds a tool's result."""
    return type_of(block) in _RESULT_TYPES or any(map(block.get, _RESULTS))


def only_results(fields: Fields) -> bool:
    """Whether a user message merely carries tool results back."""
    if type(content := fields.get("content")) is str:
        return content.startswith("<tool_response>")
    blocks = blocks_of(fields)
    return bool(blocks) and all(map(is_result, blocks))


def _role(name: object) -> str | None:
    return (ROLES.get(name) or _respelled(name[:64])) if isinstance(name, str) else None


@lru_cache(256)
def _respelled(name: str) -> str | None:
    return ROLES.get(name.strip().lower().removeprefix("messagerole."))


def _without_role(message: Fields, speaker: object) -> Message | None:
    if message.get("kind") in ("request", "response") and "parts" in message:  # Pydantic AI.
        return "user" if message["kind"] == "request" else "assistant", message
    if type_of(message).endswith("_call") and ("call_id" in message or "status" in message):
        return "call", message  # The other calls of OpenAI's Responses API.
    if speaker == "agent" and not _BODY.isdisjoint(message):
        return "assistant", message
    # Whatever its author is called, only a model's message has both content and tool calls.
    if (speaker or "content" in message) and first(message, CALL_FIELDS[:2]):
        return "assistant", message
    return None


def _printed(text: str) -> Message | None:
    """A message that `json.dumps(default=str)` printed. LangChain's leave out the role."""
    if not reprs.is_object(text) or not isinstance(fields := reprs.parse(text), dict):
        return None
    if "role" in fields or "type" in fields:
        return unwrap(fields)
    if "tool_call_id" in fields:
        return "tool", fields
    return "assistant" if "tool_calls" in fields or fields.get(
        "response_metadata"
    ) else "user", fields
