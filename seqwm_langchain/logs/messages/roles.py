"""Telling a message from anything else, who wrote it, and what it says."""

import re
from functools import lru_cache
from typing import Any

from seqwm_langchain.core.actions import message_text
from seqwm_langchain.core.literals import is_repr, parse_repr
from seqwm_langchain.logs.values import Fields, fields_of, first, has_any, items_of, words

Message = tuple[str, Fields]
"""A role, and the message's fields. The role `call` is a tool call that stands alone."""

ROLES = {
    name: role
    for role, names in {
        "user": "user human humanmessage humanmessagechunk usermessage user.message",
        "assistant": "assistant ai model gpt chatgpt bot chatbot gemini aimessage "
        "aimessagechunk assistantmessage agent.message",
        "system": "system developer systemmessage",
        "tool": "tool function observation obs ipython toolmessage functionmessage toolresult "
        "tool_result tool_response tool-response function_response function-response "
        "environment function_call_output custom_tool_call_output",
        "call": "function_call function-call tool_call tool_calls tool-call toolcall tool_use "
        "custom_tool_call agent.tool_use agent.mcp_tool_use agent.custom_tool_use "
        "toolcallrequestevent",
        "other": "reasoning remove removemessage",
    }.items()
    for name in names.split()
}
CALL_FIELDS = words("tool_calls toolCalls tool_call function_calls toolInvocations")
CONTENT = words("content parts blocks contents")
RESULT_STARTS = ("<tool_response>", "<returncode>", "EXECUTION RESULT of [")
_BODY = frozenset((*CONTENT, *CALL_FIELDS, "function_call", "call_id", "summary", "tool_call_id"))
_CALL_BODY = words("arguments args input function parameters tool_input")
_RESULTS = words("tool_result toolResult functionResponse function_response")
_RESULT_TYPES = frozenset((*_RESULTS, "tool-result", "tool_call_response", "tool-return"))
# Each alternative opens a turn, and its group is the role. A closing tag hands over to the model.
_TURN = re.compile(
    r"<\|(?:im_start|start_header_id|start_of_role)\|>(\w+)(?:\n|<\|end_(?:header_id|of_role)\|>)"
    r"|(?:<start_of_turn>|<\|turn>)(\w+)\n|<(user|obs)>|</(?:user|obs)>"
    r"|<[|\uff5c]((?i:user|assistant|system|observation))[|\uff5c]>"
    r"|^(USER|ASSISTANT|FUNCTION)(?: RESPONSE)?: ",
    re.M,
)
_END_OF_TURN = re.compile(r"<\|(?:im_end|eot_id|eom_id|end_of_text)\|>|<end_of_turn>|<turn\|>")


def unwrap(message: Any) -> Message | None:
    """A message's role and fields, or `None` if it is no message."""
    if type(message) is not dict:
        if isinstance(message, list | tuple | str):
            return _printed(message) if isinstance(message, str) else _pair(message)
        message = fields_of(message)
    if type(inner := message.get("kwargs")) is dict:  # LangChain's dumpd.
        role = _role(inner.get("type")) or _role(inner.get("role"))
        role = role or _role((None, *items_of(message.get("id")))[-1])
        return (role, inner) if role else None
    speaker = message.get("role") or message.get("from") or message.get("speaker")
    if role := _role(speaker) or _role(message.get("type")):
        return (role, fields) if (fields := _body(message, role, speaker)) is not None else None
    return _without_role(message, speaker)


def blocks_of(fields: Fields) -> list[Fields]:
    """The blocks of a message's content."""
    content = first(fields, CONTENT)
    return [content] if isinstance(content, dict) else list(map(fields_of, items_of(content)))


def text_of(fields: Fields) -> str:
    """A message's text."""
    if text := message_text(first(fields, CONTENT)):
        return text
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
        return content.startswith(RESULT_STARTS)
    blocks = blocks_of(fields)
    return bool(blocks) and all(map(is_result, blocks))


def rendered_turns(text: str) -> list[tuple[str, str]]:
    """The roles and texts of a conversation that a template has rendered, if `text` is one."""
    marks = list(_TURN.finditer(text))
    start = text[: marks[0].start()].strip() if marks else ""
    if start and not start.startswith(("SYSTEM", "<")) and marks[0][0] != "<user>":
        return []
    turns = []
    for mark, end in zip(marks, [*(mark.start() for mark in marks[1:]), len(text)], strict=False):
        if said := _END_OF_TURN.split(text[mark.end() : end], maxsplit=1)[0].strip():
            turns.append((mark[mark.lastindex] if mark.lastindex else "assistant", said))
    return turns


def _role(name: object) -> str | None:
    return (ROLES.get(name) or _respelled(name[:64])) if isinstance(name, str) else None


@lru_cache(256)
def _respelled(name: str) -> str | None:
    return ROLES.get(name.strip().lower().removeprefix("messagerole."))


def _pair(pair: Any) -> Message | None:
    role = _role(pair[0]) if len(pair) == 2 and isinstance(pair[1], str | list) else None
    return (role, {"content": pair[1]}) if role and role != "call" else None


def _body(message: Fields, role: str, speaker: object) -> Fields | None:
    """The fields that hold what was said. Much else has a `type` or a `role`, and no body."""
    if "value" in message and "content" not in message:  # ShareGPT.
        return message | {"content": message["value"]}
    if not _BODY.isdisjoint(message) or (role == "call" and has_any(message, _CALL_BODY)):
        return message
    is_tools = role == "tool" and (speaker or message["type"] in _RESULT_TYPES)
    if is_tools and first(message, ("output", "result", "observation")):
        return message
    inner = first(message, ("data", "message", "text"))  # messages_to_dict, and session logs.
    if isinstance(inner, dict):
        return inner
    return message | {"content": inner} if speaker and isinstance(inner, str) else None


def _without_role(message: Fields, speaker: object) -> Message | None:
    match message:
        case {"kind": "request" | "response" as kind, "parts": _}:  # Pydantic AI.
            return "user" if kind == "request" else "assistant", message
        case {"info": {"role": name} as info, "parts": parts} if role := _role(name):  # OpenCode.
            return role, {"id": info.get("id"), "parts": parts}
    if type_of(message).endswith("_call") and has_any(message, ("call_id", "status")):
        return "call", message  # The other calls of OpenAI's Responses API.
    # Whatever its author is called, only a model's message has both content and tool calls.
    has_calls = (speaker or "content" in message) and first(message, CALL_FIELDS[:2])
    is_agents = speaker == "agent" and has_any(message, _BODY)
    return ("assistant", message) if has_calls or is_agents else None


def _printed(text: str) -> Message | None:
    """A message that `json.dumps(default=str)` printed. LangChain's leave out the role."""
    if not is_repr(text) or not isinstance(fields := parse_repr(text), dict):
        return None
    if "role" in fields or "type" in fields:
        return unwrap(fields)
    is_models = "tool_calls" in fields or fields.get("response_metadata")
    return "tool" if "tool_call_id" in fields else "assistant" if is_models else "user", fields
