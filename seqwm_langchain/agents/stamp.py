"""The stamp on each message: its trace line, and the history for the next turn.

The history lives in the messages, so it follows them through checkpoints, time travel and
summaries, and nothing is kept for a conversation in the process. Providers never receive it.
"""

import secrets
from collections.abc import Sequence
from typing import Any

from langchain_core.messages import (
    AIMessage,
    AIMessageChunk,
    BaseMessage,
    ChatMessage,
    HumanMessage,
    UsageMetadata,
)
from langchain_core.outputs import ChatGenerationChunk

from seqwm_langchain.calls.reply import Reply
from seqwm_langchain.core.actions import Action, Turn, digest, message_text
from seqwm_langchain.core.history import History
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.logs.trace.line import FIELD, VERSION, to_line

_UNIQUE_ID_LENGTH = 16
_STAMP_ONLY = ("state", "spent", "answer")


def actions_of(message: AIMessage) -> tuple[Action, ...]:
    """A message's valid tool calls."""
    return tuple(Action.of(call["name"], call["args"]) for call in message.tool_calls)


def request_text(messages: Sequence[BaseMessage]) -> str:
    """The text of the first user message."""
    return message_text(next(filter(None, map(_user_content, messages)), ""))


def history_of(messages: Sequence[BaseMessage], scheme: Scheme) -> History:
    """The history after `messages`: the last stamp's, and then any calls without one."""
    unstamped: list[AIMessage] = []
    for message in reversed(messages):
        if isinstance(message, AIMessage):
            if history := _read_state(message):
                break
            if message.tool_calls:
                unstamped.append(message)
    else:
        history = History(digest(request_text(messages)))
    for message in reversed(unstamped):
        calls = actions_of(message)
        history = history.after(_turn_id(history, message, calls), calls, scheme)
    return history


def line_and_stamp(
    history: History, message: AIMessage, turn: Turn, scheme: Scheme
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The trace line and the stamp for a turn with calls."""
    # An id made from the call's own can be found again after a client has dropped the stamps.
    is_unique = len(message.tool_calls[0]["id"] or "") >= _UNIQUE_ID_LENGTH
    turn_id = _turn_id(history, message, turn.calls) if is_unique else secrets.token_hex(8)
    line = to_line(history, turn_id, turn)
    stamp = line | carrying(history.after(turn_id, turn.calls, scheme))
    if not scheme.guided:  # Hundreds of names in every message would bloat checkpoints.
        stamp["offered"] = None
    return line, stamp


def carrying(history: History) -> dict[str, Any]:
    """A stamp that only hands `history` on."""
    state = {
        "request": history.request,
        "recent": [list(action) for action in history.recent],
        "position": history.position,
        "used": " ".join(history.used),
        "stream": history.stream,
        "parent": history.parent,
    }
    return {FIELD: VERSION, "state": state}


def spending(usage: UsageMetadata | None) -> dict[str, Any]:
    """The part of a stamp that tells a traced run what marking spent on top of the answer."""
    if not usage:
        return {}
    spent = {"input_tokens": usage["input_tokens"], "output_tokens": usage["output_tokens"]}
    return {FIELD: VERSION, "spent": spent}


def attach(reply: Reply, stamp: dict[str, Any]) -> None:
    """Put `stamp` on an answer, and on the last of its chunks."""
    if reply.unsent is not None:
        stamp = _mergeable(stamp)
    # Copies, because a model may hand out the same message object again.
    metadata = reply.message.response_metadata
    stamped = reply.message.model_copy(update={"response_metadata": metadata | {FIELD: stamp}})
    generation = reply.result.generations[0].model_copy(update={"message": stamped})
    reply.result = reply.result.model_copy(
        update={"generations": [generation, *reply.result.generations[1:]]}
    )
    if reply.unsent is None:
        return
    if not reply.unsent:
        before = reply.sent[-1].message if reply.sent else stamped
        empty: Any = [] if isinstance(before.content, list) else ""
        last = AIMessageChunk(content=empty, chunk_position="last")
        reply.unsent.append(ChatGenerationChunk(message=last))
    reply.unsent[-1].message.response_metadata[FIELD] = stamp


def own_line(message: AIMessage, history: History) -> dict[str, Any] | None:
    """The line of an answer to `history` that another way in has stamped already."""
    stamp = message.response_metadata.get(FIELD)
    if isinstance(stamp, dict) and stamp.get("turn") and stamp.get("parent") == history.parent:
        return {name: value for name, value in stamp.items() if name not in _STAMP_ONLY}
    return None


def _mergeable(value: Any) -> Any:
    """`value` with its floats as text. LangChain raises on adding chunks whose floats differ."""
    if isinstance(value, dict):
        return {name: _mergeable(each) for name, each in value.items()}
    return repr(value) if isinstance(value, float) else value


def _read_state(message: AIMessage) -> History | None:
    # Messages can come from clients, so a stamp may be anything.
    try:
        state = message.response_metadata[FIELD]["state"]
        return History(
            request=str(state["request"]),
            recent=tuple(Action(str(name), str(arguments)) for name, arguments in state["recent"]),
            position=int(state["position"]),
            used=tuple(state["used"].split()),
            stream=str(state["stream"]),
            parent=str(state["parent"]),
        )
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        return None


def _turn_id(history: History, message: AIMessage, calls: tuple[Action, ...]) -> str:
    return digest([history.request, history.parent, message.tool_calls[0]["id"], calls])


def _user_content(message: BaseMessage) -> list[Any] | None:
    is_user = isinstance(message, ChatMessage) and message.role in ("user", "human")
    return [message.content] if is_user or isinstance(message, HumanMessage) else None
