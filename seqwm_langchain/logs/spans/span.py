"""A traced step, whichever tracer recorded it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import Enum
from typing import Any

from seqwm_langchain.logs.extract import Place
from seqwm_langchain.logs.messages.values import Fields


class Kind(Enum):
    """What a span did. An `UNKNOWN` one is a model's if its output is a model's response."""

    MODEL = "model"
    TOOL = "tool"
    AGENT = "agent"
    STEP = "step"
    UNKNOWN = "unknown"


@dataclass(slots=True)
class Span:
    """What a format found in a span. Any value may still be encoded.

    Attributes:
        name: For a tool's span the tool, and for an agent's the agent.
        inputs: Each form in which the span holds its input, the most faithful first.
        outputs: The same for its output.
        settings: A request's `tools`, `tool_choice` and `system`, where its input lacks them.
        metadata: What LangChain and LangGraph noted on the run.
        failed: Whether it ended in an error, so that no output is missing.
        rest: Whatever else the span holds, to be searched for calls that were not read.
    """

    kind: Kind
    name: str
    place: Place
    inputs: Iterable[Any] = ()
    outputs: Iterable[Any] = ()
    settings: Fields = field(default_factory=dict)
    metadata: Fields = field(default_factory=dict)
    call_id: str = ""
    failed: bool = False
    rest: Iterable[Any] = ()


def sortable_time(value: Any) -> str:
    """A time as text that sorts among others of its format, or nothing."""
    try:
        if isinstance(value, list) and len(value) == 2:  # JavaScript's seconds and nanoseconds.
            value = value[0] * 10**9 + value[1]
        if isinstance(value, dict):  # Its 64-bit integers.
            value = (value["high"] << 32) + value["low"] % 2**32
        if isinstance(value, int) or (isinstance(value, str) and value.isdecimal()):
            return str(value).zfill(20)
        if isinstance(value, float) or (
            isinstance(value, str) and value.replace(".", "", 1).isdecimal()
        ):
            return f"{float(value):027.6f}"
        time = (
            value if isinstance(value, datetime) else datetime.fromisoformat(str(value).strip('"'))
        )
        return f"{time.astimezone(UTC) if time.tzinfo else time:%Y%m%dT%H%M%S%f}"
    except (ValueError, OverflowError, TypeError, KeyError):
        return ""
