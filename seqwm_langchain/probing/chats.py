"""A draft as a chat message, in the forms that chat templates take."""

import json
from collections.abc import Iterable
from typing import Any

from seqwm_langchain.core.actions import Prompt
from seqwm_langchain.core.errors import InputError

Message = dict[str, Any]
TOO_LONG = "too_long"
REFUSED = "refused"
_ID = "draft0000"  # Mistral's templates take only nine letters and digits.


class UnusableError(InputError):
    """A model cannot take one prompt, though it may take the next.

    Attributes:
        reason: The name under which the turn is counted as skipped.
    """

    def __init__(self, message: str, reason: str = REFUSED) -> None:
        super().__init__(message)
        self.reason = reason


def call_message(name: str, arguments: object) -> Message:
    """The assistant's message that makes one call."""
    fields = arguments if isinstance(arguments, dict) else {"input": arguments}
    function = {"name": name, "arguments": json.dumps(fields, ensure_ascii=False)}
    call = {"id": _ID, "type": "function", "function": function}
    return {"role": "assistant", "content": "", "tool_calls": [call]}


def answer_message(answer: object) -> Message:
    """The assistant's message that gives a text or a structured answer."""
    text = answer if isinstance(answer, str) else json.dumps(answer, ensure_ascii=False)
    return {"role": "assistant", "content": text}


def encodable(value: Any) -> Any:
    """A copy without lone surrogates, which neither a tokenizer nor a request can hold."""
    return json.loads(json.dumps(value, ensure_ascii=False).encode(errors="replace"))


def with_short_ids(messages: Iterable[Message]) -> list[Message]:
    """A copy whose calls are numbered, since some templates and APIs refuse another's ids."""
    copied: list[Message] = encodable(list(messages))
    ids: dict[object, str] = {}
    number = 0
    for message in copied:
        for call in message.get("tool_calls", ()):
            number += 1
            ids[call.get("id")] = f"call{number:05}"
            call["id"] = ids[call.get("id")]
        if "tool_call_id" in message:
            message["tool_call_id"] = ids.get(message["tool_call_id"], f"call{number:05}")
    return copied


def with_parsed_arguments(messages: Iterable[Message]) -> list[Message]:
    """A copy as transformers takes it, where arguments are objects and not JSON text."""
    copied: list[Message] = encodable(list(messages))
    for message in copied:
        for call in message.get("tool_calls", ()):
            call["function"]["arguments"] = json.loads(call["function"]["arguments"])
    return copied


def as_text(chat: Prompt) -> Prompt:
    """The same chat for a template that knows no tools, with calls written as Hermes does."""
    messages: list[Message] = []
    for message in chat.messages:
        role, text = message["role"], message.get("content") or ""
        if role == "tool":
            role, text = "user", f"<tool_response>\n{text}\n</tool_response>"
        for call in message.get("tool_calls", ()):
            name, arguments = json.dumps(call["function"]["name"]), call["function"]["arguments"]
            text += f'<tool_call>\n{{"name": {name}, "arguments": {arguments}}}\n</tool_call>'
        if role == "user" and messages and messages[-1]["role"] == role:  # Roles must alternate.
            text = f"{messages.pop()['content']}\n{text}"
        messages.append({"role": role, "content": text})
    return Prompt(messages, None)
