"""Noticing extra drafts that are not what the model would have given the agent."""

import re
from collections.abc import Sequence
from typing import Any

from langchain_core.messages import AIMessage

# Some servers count their ids up from zero, or build them from the tool's name.
_RANDOM = re.compile(r"(?=[A-Za-z]*\d)(?=\d*[A-Za-z])[A-Za-z\d]{9,}")
_OF_ONE_ANSWER = ("tool_calls", "function_call", "refusal")


def is_copy(own: AIMessage, other: AIMessage) -> bool:
    """Whether a cache has replayed an answer. A model that repeats itself gives it new ids."""
    ids = _ids(own)
    if ids != _ids(other) or (own.content, own.tool_calls) != (other.content, other.tool_calls):
        return False
    text = " ".join(map(str, ids))
    for call in own.tool_calls:
        text = text.replace(call["name"], " ")
    return bool(_RANDOM.search(text))


def loses_fields(answers: Sequence[AIMessage]) -> bool:
    """Whether the model's class kept something, such as reasoning, for the first answer alone."""
    first, *others = answers
    kept = {name for name, value in first.additional_kwargs.items() if value}
    rest = {name for each in others for name, value in each.additional_kwargs.items() if value}
    return bool(others and kept - rest - {*_OF_ONE_ANSWER})


def _ids(message: AIMessage) -> list[Any]:
    return [message.response_metadata.get("id"), *(call["id"] for call in message.tool_calls)]
