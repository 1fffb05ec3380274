"""The evidence in a log, before any key is applied."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self, TypeVar

from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Candidates, Stream, Turn, digest
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.detection.scores import surprise
from seqwm_langchain.detection.scores.races import Race
from seqwm_langchain.detection.scores.subsets import Menu
from seqwm_langchain.detection.scores.weights import (
    ARGUMENTS,
    SURE,
    UNITS_PER_HIT,
    UNKNOWN,
    doubt,
    level,
)
from seqwm_langchain.detection.steps import (
    DEFAULT_SCHEME,
    KeyedTurn,
    Use,
    bare_steps,
    call_input,
    steps,
)

__all__ = ["DEFAULT_SCHEME", "Evidence", "KeyedTurn", "steps"]

_NO_ARGUMENTS = digest({})
_UNTILTED = b"", 0, 0.0
_Weight = TypeVar("_Weight", int, tuple[int, int, float], Race, Use)


@dataclass
class Evidence:
    """Which keyed values a log asks about, and with what weight. It needs no key.

    Pieces of evidence of different streams merge, in any order, into the evidence of them all.

    Attributes:
        races: Each distinct keyed input of a draw's winner whose losers are known.
        draws: Each other draw input that the log tells of, with the level of its probability.
        followers: The tool draws that names alone keyed, where no probability is known.
        bare_tools: The tool inputs of turns that tell of no draw, each with its first use.
        bare_calls: The call inputs of turns that do not say whether they had a call draw, likewise.
        tilts: Each distinct tilt input, with its level, channels and gamma.
        subsets: For the paper's sum S, how often each tool was chosen, by context and menu.
        subset_gap: By how many units a mark is expected to raise S.
        stated: The contexts that were taken on the log's word, and not rebuilt.
        unmarked: The turns known to carry no mark, by reason.
        schemes: The other turns, by the scheme they are scored with.
        tools: The same, by their first tool.
        assumed: How many of those name no scheme.
        with_probability: How many come with a probability, or with their losers' weights.
        with_arguments: How many come with arguments.
        cut: How many lack the request or the calls that their draw context is made of.
        labelled: How many name a label.
        fingerprints: The keys that they name, with `""` for a turn that names none.
        parts: Where those are several, the evidence of each.
    """

    races: dict[bytes, Race] = field(default_factory=dict, repr=False)
    draws: dict[bytes, int] = field(default_factory=dict, repr=False)
    followers: surprise.Followers = field(default_factory=Counter, repr=False)
    bare_tools: dict[bytes, Use] = field(default_factory=dict, repr=False)
    bare_calls: dict[bytes, Use] = field(default_factory=dict, repr=False)
    tilts: dict[bytes, tuple[int, int, float]] = field(default_factory=dict, repr=False)
    subsets: dict[bytes, dict[Menu, Counter[str]]] = field(default_factory=dict, repr=False)
    subset_gap: float = 0.0
    stated: set[bytes] = field(default_factory=set, repr=False)
    streams: int = 0
    calls: int = 0
    unmarked: Counter[str] = field(default_factory=Counter)
    schemes: Counter[Scheme] = field(default_factory=Counter)
    tools: Counter[str] = field(default_factory=Counter)
    assumed: int = 0
    with_probability: int = 0
    with_arguments: int = 0
    cut: int = 0
    labelled: int = 0
    fingerprints: set[str] = field(default_factory=set, repr=False)
    parts: dict[str, "Evidence"] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, streams: Iterable[Stream], scheme: Scheme | None = None) -> Self:
        """Tally `streams`. `scheme` overrides the recorded ones."""
        evidence = cls()
        for stream in streams:
            evidence.streams += 1
            if not evidence._add_bare(stream, scheme):
                for step in steps(stream, scheme):
                    evidence.add(step)
        return evidence

    @classmethod
    def pooled(cls, pieces: Iterable["Evidence"]) -> Self:
        """The evidence of `pieces` as one, whichever keys they name."""
        pool = cls()
        for evidence in pieces:
            pool._absorb(evidence)
        return pool

    @property
    def values(self) -> int:
        """About how many keyed values it asks about, a race's or a context's subsets as one."""
        known = len(self.races) + len(self.draws) + len(self.followers)
        bare = len(self.bare_tools) + len(self.bare_calls)
        return known + bare + len(self.tilts) + len(self.subsets)

    def without_losers(self) -> dict[bytes, int]:
        """The keyed inputs of known draws that are scored without losers, with their levels."""
        inputs = surprise.levels(self.followers) | self.draws if self.followers else self.draws
        return {
            keyed_input: level
            for keyed_input, level in inputs.items()
            if keyed_input not in self.races
        }

    def bare(self) -> tuple[dict[bytes, Use], dict[bytes, Use]]:
        """`bare_tools` and `bare_calls`, without the inputs that another turn tells more of."""
        if not self.races and not self.draws:
            return self.bare_tools, self.bare_calls
        tools, calls = (
            {s: use for s, use in inputs.items() if s not in self.races and s not in self.draws}
            for inputs in (self.bare_tools, self.bare_calls)
        )
        return tools, calls

    def by_fingerprint(self) -> dict[str, "Evidence"]:
        """The evidence of the turns that name each key, and under `""` that of the others."""
        return self.parts or dict.fromkeys(self.fingerprints, self)

    def add(self, step: KeyedTurn) -> None:
        """Count one turn."""
        turn = step.turn
        self.calls += len(turn.calls)
        if turn.unmarked or turn.shadow:
            self.unmarked[turn.unmarked or "shadow"] += 1
            # A repeated context is drawn with fresh randomness, but on tilted weights.
            if turn.shadow or not (step.tilt and turn.fresh and turn.fresh.tool):
                return
        fingerprint = turn.fingerprint or ""
        if fingerprint not in self.fingerprints:
            self._name({fingerprint})
        self._add_evidence(step)
        if self.parts:
            self.parts[fingerprint]._add_evidence(step)

    def merge(self, other: Self) -> Self:
        """Add the evidence of other streams to this one."""
        self._name(other.fingerprints)
        for fingerprint, part in other.by_fingerprint().items() if self.parts else ():
            self.parts[fingerprint]._absorb(part)
        self._absorb(other)
        self.streams += other.streams
        self.calls += other.calls
        self.unmarked += other.unmarked
        return self

    def _name(self, fingerprints: set[str]) -> None:
        """Make room for turns of these keys. A log of one key, the usual kind, needs no parts."""
        new = fingerprints - self.fingerprints
        if len(self.fingerprints) + len(new) > 1:
            self.parts = self.parts or {own: Evidence.pooled([self]) for own in self.fingerprints}
            self.parts.update((fingerprint, Evidence()) for fingerprint in new)
        self.fingerprints |= new

    def _add_bare(self, stream: Stream, given: Scheme | None) -> bool:
        """Do what `add` would for a stream of bare calls, in half the time, if it is one."""
        scheme = given or DEFAULT_SCHEME
        if not self.fingerprints <= {""} or not (found := bare_steps(stream, scheme)):
            return False
        tools, calls, tilts, time = self.bare_tools, self.bare_calls, self.tilts, stream.time
        weight = (UNKNOWN, scheme.channels, scheme.gamma) if scheme.gamma else None
        for (name, arguments), position, tilt, draw in found:
            tool, use = name.encode("utf-8", "surrogatepass"), (time, position)
            if weight and weight < tilts.setdefault(tilt + tool, weight):
                tilts[tilt + tool] = weight
            if draw and use < tools.setdefault(draw + tool, use):
                tools[draw + tool] = use
            if draw and arguments and arguments != _NO_ARGUMENTS:
                _keep_least(calls, call_input(draw, name, arguments), use)
        self.fingerprints.add("")
        self.calls += found[-1][1] + len(stream.turns[-1].calls)
        self.schemes[scheme] += len(found)
        self.tools.update([step[0].name for step in found])
        self.assumed += 0 if given else len(found)
        self.with_arguments += len(found)
        return True

    def _add_evidence(self, step: KeyedTurn) -> None:
        turn = step.turn
        (name, arguments), draws = turn.calls[0], turn.draws
        if turn.unmarked:
            self._add_tilt(step, name, _level(turn, step.scheme))
            return
        self.schemes[step.scheme] += 1
        self.tools[name] += 1
        self.assumed += step.assumed
        self.with_probability += turn.probability is not None or draws is not None
        self.with_arguments += arguments is not None
        self.cut += step.cut
        if turn.label:
            self.labelled += 1
        if turn.kind:
            self._add_answer(turn)
            return
        is_fresh = turn.fresh and turn.fresh.tool
        if draws is None or draws.tool is not None or is_fresh:
            weight = _level(turn, step.scheme)
            if step.tool and weight != SURE and not is_fresh:
                self._add_tool(step, step.tool, name, weight)
            self._add_tilt(step, name, weight)
        if turn.opening:
            arguments = turn.winner
        if not step.draw or not arguments:
            return
        if draws and draws.call is not None:
            self._add_call(call_input(step.draw, name, arguments), arguments, draws.call)
        elif draws is None and not turn.fresh and arguments != _NO_ARGUMENTS:
            _keep_least(self.bare_calls, call_input(step.draw, name, arguments), step.use)

    def _add_tool(self, step: KeyedTurn, context: bytes, name: str, weight: int) -> None:
        turn, keyed_input = step.turn, keyed.keyed_input(context, name)
        if (turn.draws or turn.estimate) and (race := _tool_race(step, name)):
            _keep_least(self.races, keyed_input, race)
        elif step.last and weight == UNKNOWN:
            self.followers[context, step.last, name] += 1
        elif turn.draws is None and weight == UNKNOWN:
            _keep_least(self.bare_tools, keyed_input, step.use)
        else:
            _keep_least(self.draws, keyed_input, weight)

    def _add_tilt(self, step: KeyedTurn, name: str, weight: int) -> None:
        turn, scheme, tilt = step.turn, step.scheme, step.tilt
        if not tilt:
            return
        if scheme.guided and turn.offered and name in turn.offered:
            offered = tuple(sorted(set(turn.offered)))
            menu = Menu(offered, scheme.subset_size(len(offered)), scheme.channels)
            self.subsets.setdefault(tilt, {}).setdefault(menu, Counter())[name] += 1
            self.subset_gap += _gap(menu, scheme.gamma, weight)
        elif weight != SURE:
            _keep_least(
                self.tilts, keyed.keyed_input(tilt, name), (weight, scheme.channels, scheme.gamma)
            )

    def _add_answer(self, turn: Turn) -> None:
        # Its context is a hash of messages that the trace does not hold.
        context, answer = turn.context or b"", turn.calls[0].digest
        if len(context) == keyed.CONTEXT_SIZE and answer and turn.draws and turn.draws.call:
            self.stated.add(context)
            self._add_call(keyed.keyed_input(context, answer), answer, turn.draws.call)

    def _add_call(self, keyed_input: bytes, arguments: str, candidates: Candidates) -> None:
        # With candidates and no race, all samples agreed or the call was edited afterwards.
        if race := Race.of(arguments, candidates, False, _UNTILTED):
            _keep_least(self.races, keyed_input, race)
        elif not candidates and arguments != _NO_ARGUMENTS:
            _keep_least(self.draws, keyed_input, ARGUMENTS)

    def _absorb(self, other: "Evidence") -> None:
        _keep_least_of(self.races, other.races)
        _keep_least_of(self.draws, other.draws)
        _keep_least_of(self.bare_tools, other.bare_tools)
        _keep_least_of(self.bare_calls, other.bare_calls)
        _keep_least_of(self.tilts, other.tilts)
        self.followers.update(other.followers)
        for context, menus in other.subsets.items():
            for menu, chosen in menus.items():
                self.subsets.setdefault(context, {}).setdefault(menu, Counter()).update(chosen)
        self.subset_gap += other.subset_gap
        self.stated |= other.stated
        self.schemes += other.schemes
        self.tools += other.tools
        self.assumed += other.assumed
        self.with_probability += other.with_probability
        self.with_arguments += other.with_arguments
        self.cut += other.cut
        self.labelled += other.labelled


def _tool_race(step: KeyedTurn, name: str) -> Race | None:
    turn, scheme = step.turn, step.scheme
    recorded = turn.draws and turn.draws.tool
    candidates = recorded or turn.estimate
    # A race holds the tilt's values fixed, which gives up their evidence. That pays only while the
    # tilt is mild: here, while it moves two tools' log-odds by a standard deviation of at most 1.
    if not candidates or scheme.gamma > math.sqrt(2 * scheme.channels):
        return None
    if step.tilt and not scheme.guided:
        return Race.of(name, candidates, not recorded, (step.tilt, scheme.channels, scheme.gamma))
    was_tilted = scheme.gamma > 0 and (step.tilt is not None or not step.whole)
    return Race.of(name, candidates, not recorded or was_tilted, _UNTILTED)


def _level(turn: Turn, scheme: Scheme) -> int:
    if not scheme.floor:
        return level(turn.probability)
    if not turn.offered or len(turn.offered) < 2:
        return UNKNOWN
    # Under a floor every other tool weighs at least that much.
    own = max(turn.probability or 0, scheme.floor)
    return level(own / (own + max(1 - own, scheme.floor * (len(turn.offered) - 1))))


def _gap(menu: Menu, gamma: float, weight: int) -> float:
    """The paper's γ·p0·(1 − p0), which holds for a uniform agent, times this one's doubt."""
    p0 = menu.size / len(menu.offered)
    # Multiples of 1/256 add up exactly, in any order.
    return round(256 * UNITS_PER_HIT * gamma * p0 * (1 - p0) * doubt(weight)) / 256


def _keep_least(inputs: dict[bytes, _Weight], keyed_input: bytes, weight: _Weight) -> None:
    # A keyed input counts once, or a repeated episode would multiply one lucky value. Its least
    # probability says the most, and does not depend on the order of the log.
    if weight < inputs.setdefault(keyed_input, weight):
        inputs[keyed_input] = weight


def _keep_least_of(inputs: dict[bytes, _Weight], others: dict[bytes, _Weight]) -> None:
    keep = inputs.setdefault
    for keyed_input, weight in others.items():
        if (kept := keep(keyed_input, weight)) is not weight and weight < kept:
            inputs[keyed_input] = weight
