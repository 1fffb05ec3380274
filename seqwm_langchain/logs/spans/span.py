"""A traced step, whichever tracer recorded it, and its attributes however they were written."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import Enum
from functools import lru_cache
from typing import Any

from msgspec import Raw, Struct
from msgspec.structs import astuple

from seqwm_langchain.logs.extract import Origin
from seqwm_langchain.logs.values import Fields, decoded, fields_of, in_order, nested, objects, words

_NAMESPACES = words("llm gen_ai input output openinference session tool agent ai")
_NAMESPACES += words("traceloop langsmith langfuse gcp mlflow")
_DEEPEST_NAME = 4

Kind = Enum("Kind", "MODEL TOOL AGENT STEP UNKNOWN")
"""What a span did. An `UNKNOWN` one is a model's if its output is a model's response."""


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
    origin: Origin
    inputs: Iterable[Any] = ()
    outputs: Iterable[Any] = ()
    settings: Fields = field(default_factory=dict)
    metadata: Fields = field(default_factory=dict)
    call_id: str = ""
    failed: bool = False
    rest: Iterable[Any] = ()


class Pair(Struct, gc=False):
    """An attribute of OTLP whose value is not parsed yet."""

    key: str
    value: Raw = Raw(b"null")


class Attributes:
    """Attributes by their dotted names. A value is unwrapped only when it is asked for."""

    def __init__(self, written: Any) -> None:
        self.raw: Fields = {}
        if type(written) is list and written and type(written[0]) is Pair:
            self.raw = dict(map(astuple, written))
        elif isinstance(written := decoded(written), dict):
            for key, value in written.items():
                self._add(str(key), value, 1 if key in _NAMESPACES else _DEEPEST_NAME)
        else:
            self.raw = {str(pair.get("key")): pair.get("value") for pair in objects(written)}

    def get(self, key: str) -> Any:
        """An attribute's value, or `None`."""
        return plain(self.raw.get(key))

    def each(self, keys: Iterable[str]) -> Iterator[Any]:
        """The values of those of `keys` that are there."""
        return map(self.get, filter(self.raw.__contains__, keys))

    def text(self, *keys: str) -> str:
        """The first of some attributes that holds a name or an id, which may be encoded as JSON."""
        for value in self.each(keys):
            if isinstance(value, str | int) and value != "":
                return str(decoded(value) if str(value).startswith('"') else value)
        return ""

    def word(self, key: str) -> str:
        """An attribute that takes one of a few values, in lower case."""
        return (
            _word(bytes(value)) if type(value := self.raw[key]) is Raw else self.text(key).lower()
        )

    def listed(self, prefix: str) -> list[Any]:
        """The items of the list at `prefix`, put together from flattened keys if need be."""
        start = prefix + "."
        flat = [(k[len(start) :], plain(v)) for k, v in self.raw.items() if k.startswith(start)]
        return in_order(nested(flat) if flat else self.get(prefix))

    def _add(self, key: str, value: Any, depth: int) -> None:
        is_data = key.endswith((".value", "parameters", "arguments"))
        if type(value) is dict and depth < _DEEPEST_NAME and not is_data:
            for inner, each in value.items():
                self._add(f"{key}.{inner}", each, depth + 1)
        elif value is not None and value == value:  # A data frame fills what is missing with NaN.
            self.raw[key] = value


def plain(value: Any) -> Any:
    """A value without OTLP's type around it."""
    value = decoded(value) if type(value) is Raw else value
    if type(value) is not dict or len(value) != 1:
        return value
    [(kind, inner)] = value.items()
    if kind == "stringValue":
        return inner
    if kind in ("arrayValue", "array_value"):
        return list(map(plain, in_order(fields_of(inner).get("values"))))
    if kind in ("kvlistValue", "kvlist_value"):
        pairs = objects(fields_of(inner).get("values"))
        return {str(pair.get("key")): plain(pair.get("value")) for pair in pairs}
    return inner if str(kind).endswith(("Value", "_value")) and type(inner) is not dict else value


def sortable_time(value: Any) -> str:
    """A time as text that sorts among others of its format, or nothing."""
    try:
        match value:
            case [int(seconds), int(nanoseconds)]:  # JavaScript's times, and its 64-bit integers.
                value = seconds * 10**9 + nanoseconds
            case {"high": high, "low": low}:
                value = (high << 32) + low % 2**32
        if (text := str(value)).isdecimal():
            return text.zfill(20)
        if isinstance(value, float) or text.replace(".", "", 1).isdecimal():
            return f"{float(value):027.6f}"
        time = datetime.fromisoformat(text.strip('"'))
        return f"{time.astimezone(UTC) if time.tzinfo else time:%Y%m%dT%H%M%S%f}"
    except (ValueError, OverflowError, TypeError):
        return ""


@lru_cache(256)
def _word(written: bytes) -> str:
    return str(decoded(plain(Raw(written)))).lower()
