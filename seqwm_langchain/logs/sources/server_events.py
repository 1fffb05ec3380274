"""Server-sent events, as `curl` saves what LangGraph's server or a model's API streams."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from seqwm_langchain.logs.messages.values import INVALID, parsed_json
from seqwm_langchain.logs.problems import Damage

START = re.compile(r"\s*((event|id|retry)?:.*\n\s*)*+data: ?[{\[]")


def records(lines: Iterable[str]) -> Iterator[tuple[int, Any]]:
    """Each event's name and data."""
    event: dict[str, str] = {}
    for number, line in enumerate(chain(lines, [""]), 1):
        field, _, value = line.partition(":")
        if line.strip():
            event[field] = event.get(field, "") + value
        else:
            if (text := event.get("data", "").strip()) not in ("", "[DONE]"):
                data, name = parsed_json(text), event.get("event", "").strip()
                broken = Damage(number - 1, "this event's data is not valid JSON")
                yield number - 1, broken if data is INVALID else {"event": name, "data": data}
            event = {}
