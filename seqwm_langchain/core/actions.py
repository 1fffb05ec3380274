"""Actions, turns and streams: what is marked, and what is verified."""

import hashlib
import math
import re
from collections.abc import Mapping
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


Entrants = tuple[tuple[str, float], ...]
"""A draw's winner and serious rivals: tool names or digests, each with its untilted weight."""


class Draws(NamedTuple):
    """Which draws marked a turn. One that did not is `None`, and its entrants may be unknown."""

    tool: Entrants | None = None
    call: Entrants | None = None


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
    """

    calls: tuple[Action, ...]
    offered: tuple[str, ...] | None = None
    scheme: Scheme | None = None
    probability: float | None = None
    unmarked: str | None = None
    after_gap: bool = False
    prompt: Prompt | None = None
    draws: Draws | None = None
    estimate: Entrants | None = None


@dataclass(slots=True)
class Stream:
    """One agent's turns in one conversation.

    Attributes:
        id: A name to show.
        request: The digest of the first user message's text, if known.
        turns: The turns, in order.
        inherited: How many leading turns a fork shares with another stream, where they count.
    """

    id: str
    request: str | None = None
    turns: list[Turn] = field(default_factory=list)
    inherited: int = 0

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
    if isinstance(value, str):
        return encode_basestring(value)
    if isinstance(value, Mapping):
        members = [(k if isinstance(k, str) else canonical_json(k), v) for k, v in value.items()]
        members.sort(key=lambda member: member[0].encode("utf-16-be", "surrogatepass"))
        inside = ",".join([f"{encode_basestring(k)}:{canonical_json(v)}" for k, v in members])
        return "{" + inside + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join([canonical_json(item) for item in value]) + "]"
    if value is None:
        return "null"
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float | Real):
        return _number(value)
    return encode_basestring(str(value))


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
