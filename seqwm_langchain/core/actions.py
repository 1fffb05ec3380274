"""Actions, turns and streams: what is marked, and what is verified."""

import hashlib
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from json.encoder import encode_basestring
from numbers import Real
from typing import Any, NamedTuple, Self

from seqwm_langchain.core.scheme import Scheme

_SURROGATE = re.compile("[\ud800-\udfff]")


class Action(NamedTuple):
    """A tool's name, and the digest of its arguments unless the log lacks them."""

    name: str
    digest: str | None = None

    @classmethod
    def of(cls, name: str, arguments: object) -> Self:
        """The action of calling `name` with `arguments`."""
        return cls(name, digest({} if arguments is None else arguments))


class Prompt(NamedTuple):
    """What the model saw before a turn, as OpenAI-style messages and tool definitions."""

    messages: list[dict[str, Any]]
    tools: list[dict[str, Any]] | None


Candidates = tuple[tuple[str, float], ...]
"""A draw's winner and weightiest losers: tool names or digests, each with its untilted weight."""


class Draws(NamedTuple):
    """Which draws marked a turn. One that did not is `None`, and its candidates may be unknown."""

    tool: Candidates | None = None
    call: Candidates | None = None


@dataclass(slots=True)
class Turn:
    """One model turn with tool calls. Only its first call is steered and scored.

    Attributes:
        calls: The turn's actions, in the model's order.
        offered: The names of the offered tools, if known.
        scheme: The scheme it was marked with, if recorded.
        probability: The untilted probability of the first call's tool, if known.
        unmarked: Why the turn is known to carry no mark.
        after_gap: Whether actions just before this turn are known to be missing.
        prompt: Kept only for rescoring.
        draws: Which draws marked it, if the log says.
        estimate: Where the log has no probabilities, a rescoring model's for the likely tools.
        fresh: The draws that had fresh randomness, because their context was used before.
        fingerprint: That of the key that marked the run. Releases before 0.3 wrote none.
        label: The run's label.
        kind: `"structured"` or `"text"` for a whole answer, which is no action of its stream.
        context: That of a keyed call draw, as the marker recorded it.
        winner: The digest that won the call draw, where it is not the first call's.
        winner_tool: The tool that won the tool draw, where it is not the first call's.
        opening: Whether the call draw was among the openings of long calls.
        shadow: Whether it comes from a shadow run, and so is never evidence.
        time: When the step began, in ISO 8601.
    """

    calls: tuple[Action, ...]
    offered: tuple[str, ...] | None = None
    scheme: Scheme | None = None
    probability: float | None = None
    unmarked: str | None = None
    after_gap: bool = False
    prompt: Prompt | None = None
    draws: Draws | None = None
    estimate: Candidates | None = None
    fresh: Draws | None = None
    fingerprint: str | None = None
    label: str | None = None
    kind: str | None = None
    context: bytes | None = None
    winner: str | None = None
    winner_tool: str | None = None
    opening: bool = False
    shadow: bool = False
    time: str | None = None


@dataclass(slots=True)
class Stream:
    """One agent's turns in one conversation.

    Attributes:
        id: A name to show.
        request: The digest of the first user message's text, if known.
        turns: The turns, in order.
        inherited: How many leading turns a fork shares with another stream, where they count.
        time: Text that sorts streams by their start, or else by their place in the input.
    """

    id: str
    request: str | None = None
    turns: list[Turn] = field(default_factory=list)
    inherited: int = 0
    time: str = ""

    @property
    def names(self) -> list[str]:
        """The tool name of every call, inherited ones included."""
        return [call.name for turn in self.turns for call in turn.calls]


def digest(value: object) -> str:
    """The first 16 hex digits of the SHA-256 of `value` as canonical JSON."""
    text = canonical_json(value)
    if not text.isascii():
        text = _SURROGATE.sub(lambda match: f"\\u{ord(match[0]):04x}", _paired(text))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def message_text(content: object) -> str:
    """The text of a message's content: a string, or its text blocks joined."""
    if isinstance(content, str):
        return content
    if isinstance(content, list):
        return "".join(map(message_text, content))
    if isinstance(content, dict) and content.get("type", "text") in ("text", "input_text"):
        return str(content.get("text") or "")
    return ""


def canonical_json(value: object) -> str:
    """Write `value` as RFC 8785 does. What JSON cannot hold becomes its `str`."""
    try:
        return _written(value)
    except RecursionError:
        return _written_deep(value)


def _written(value: object) -> str:
    if isinstance(value, str):
        return encode_basestring(value)
    if isinstance(value, Mapping):
        inside = ",".join([f"{encode_basestring(k)}:{_written(v)}" for k, v in _members(value)])
        return "{" + inside + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join([_written(item) for item in value]) + "]"
    if value is None:
        return "null"
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float | Real):
        return _number(value)
    return encode_basestring(str(value))


def _written_deep(value: object) -> str:
    """The same text, more slowly, for a value that nests deeper than Python's stack."""
    parts: list[str] = []
    inside: dict[int, Iterator[tuple[str, object]]] = {}
    ends: list[str] = []
    while True:
        if id(value) in inside:
            raise ValueError("A value that holds itself has no JSON.")
        if isinstance(value, Mapping):
            items = [(f"{encode_basestring(k)}:", v) for k, v in _members(value)]
            start, end = "{", "}"
        elif isinstance(value, list | tuple):
            items, start, end = [("", item) for item in value], "[", "]"
        else:
            items, start, end = [], _written(value), ""
        parts.append(start)
        ends.append(end)
        inside[id(value)] = iter([("," * (n > 0) + k, v) for n, (k, v) in enumerate(items)])
        while (item := next(next(reversed(inside.values())), None)) is None:
            inside.popitem()
            parts.append(ends.pop())
            if not inside:
                return "".join(parts)
        lead, value = item
        parts.append(lead)


def _members(value: Mapping[Any, object]) -> list[tuple[str, object]]:
    members = [(k if isinstance(k, str) else _written(k), v) for k, v in value.items()]
    members.sort(key=lambda member: member[0].encode("utf-16-be", "surrogatepass"))
    return members


def _number(value: float | Real) -> str:
    # Every number becomes a double, so a trip through JavaScript or Go changes no digest.
    try:
        number = float(value)
    except OverflowError:
        return "null"
    if not math.isfinite(number):
        return "null"
    if number.is_integer() and abs(number) < 2**53:
        return str(int(number))
    shortest = Decimal(repr(number)).normalize()
    return format(shortest, "f" if 1e-6 <= abs(number) < 1e21 else "e")


def _paired(text: str) -> str:
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "surrogatepass")
