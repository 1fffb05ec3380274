"""What the draws of one step pick from, and what comes of them."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from seqwm_langchain.core.actions import Action, Candidates, Draws, Turn, canonical_json, digest
from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.core.scheme import Scheme


@dataclass(frozen=True, slots=True)
class Candidate:
    """A draft's first call, or a whole answer. No `repr` shows its text.

    Attributes:
        name: The tool's name, the schema's, or `"text"`.
        arguments: The parsed arguments or object, or the text.
        kind: `"structured"` or `"text"` for a whole answer.
    """

    name: str
    arguments: Any = field(repr=False)
    kind: str | None = None

    @property
    def digest(self) -> str:
        """The digest under which it enters a draw."""
        return digest({} if self.arguments is None else self.arguments)


Drafts = tuple[tuple[Candidate, int], ...]
"""Each distinct candidate with its count, in an order that does not tell the winner."""


class Choice(NamedTuple):
    """The outcome of a step's draws.

    Attributes:
        name: The tool that won, or that is kept.
        probability: Its untilted probability.
        unmarked: Why the step carries no keyed mark.
        draws: The draws that the key made.
        fresh: The draws that were made with fresh randomness.
        context: That of a keyed call draw.
        winner: The digest that won the call draw.
        drafts: The candidates, if they are kept and differ.
        opening: Whether the candidates are the openings of long calls.
        kind: `"structured"` or `"text"` for a draw among whole answers.
    """

    name: str
    probability: float | None = None
    unmarked: str | None = None
    draws: Draws | None = None
    fresh: Draws | None = None
    context: bytes | None = None
    winner: str | None = None
    drafts: Drafts = ()
    opening: bool = False
    kind: str | None = None

    @property
    def drawn(self) -> bool:
        """Whether a draw was made, keyed or fresh."""
        return self.draws is not None or self.fresh is not None

    def with_call(self, candidates: Candidates, context: bytes | None) -> "Choice":
        """This choice with a call draw, whose winner is first. It was fresh without a `context`."""
        keyed, fresh = self.draws or Draws(), self.fresh or Draws()
        if context:
            keyed = keyed._replace(call=candidates)
        else:
            fresh = fresh._replace(call=candidates)
        won = self._replace(winner=candidates[0][0])
        if any(fresh) and all(len(each or ()) < 2 for each in keyed):  # The key decided nothing.
            fresh = Draws(fresh.tool or keyed.tool, candidates)
            return won._replace(unmarked=Reason.REPEATED_CONTEXT, draws=None, fresh=fresh)
        return won._replace(
            unmarked=None, draws=keyed, fresh=fresh if any(fresh) else None, context=context
        )

    def turn(
        self, calls: tuple[Action, ...], offered: tuple[str, ...] | None, scheme: Scheme
    ) -> Turn:
        """The record of a turn that made `calls` on this choice, be they the winner's or not."""
        served = calls[0].name == self.name
        return Turn(
            calls,
            offered,
            scheme,
            self.probability if served else None,
            self.unmarked,
            draws=self.draws,
            fresh=self.fresh,
            kind=self.kind,
            context=self.context,
            winner=None if served and self.winner == calls[0].digest else self.winner,
            winner_tool=None if served or not self.drawn else self.name,
            opening=self.opening,
        )


def kept(candidates: Sequence[Candidate]) -> Drafts:
    """Copies of the distinct candidates, as JSON holds them. Nothing if they all agree."""
    names = [(each.name, each.digest) for each in candidates]
    counts, distinct = Counter(names), dict(zip(names, candidates, strict=True))
    if len(counts) < 2:
        return ()
    try:
        return tuple((_copy(distinct[name]), counts[name]) for name in sorted(counts))
    except RecursionError:
        return ()


def _copy(candidate: Candidate) -> Candidate:
    arguments = {} if candidate.arguments is None else candidate.arguments
    try:  # This keeps the model's order of the fields, which helps to find them in a text.
        copy = json.loads(json.dumps(arguments, allow_nan=False))
    except (TypeError, ValueError):
        copy = None
    if copy is None or digest(copy) != digest(arguments):
        copy = json.loads(canonical_json(arguments))
    return Candidate(candidate.name, copy, candidate.kind)
