"""The evidence in a log, before any key is applied: the sliding window of Algorithm 2."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeVar

from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Action, Entrants, Stream, Turn, digest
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

DEFAULT_SCHEME = Scheme()
_NO_ARGUMENTS = digest({})
_UNTILTED = b"", 0, 0.0
_Weight = TypeVar("_Weight", int, tuple[int, int, float], Race)


class Step(NamedTuple):
    """A turn, with the contexts rebuilt from the actions observed before it.

    Attributes:
        assumed: Whether `scheme` is the default only because nothing names one.
        tool: The context of the tool draw.
        draw: The draw context, from which that of the call draw is made.
        last: The tool before this turn, if names alone key the tool draw.
    """

    turn: Turn
    scheme: Scheme
    assumed: bool
    tilt: bytes | None
    tool: bytes | None
    draw: bytes | None
    last: str | None


def steps(stream: Stream, scheme: Scheme | None = None) -> Iterator[Step]:
    """Slide over a stream's own turns. `scheme` overrides the recorded ones."""
    actions: list[Action] = []
    used: set[bytes | None] = set()
    whole = True
    for index, turn in enumerate(stream.turns):
        if turn.after_gap:
            actions, whole = [], False
        named = scheme or turn.scheme
        own = named or DEFAULT_SCHEME
        tool = draw = keyed.draw_context(own, stream.request if whole else None, actions)
        last = None
        # Missing actions may have been enough for the names to take over.
        if own.name_window and (keyed.by_names(own, actions) or not whole):
            tool = keyed.names_context(own, actions, whole=whole)
            last = actions[-1].name if tool else None
        if index >= stream.inherited:
            tilt = keyed.tilt_context(own, actions, whole=whole) if own.gamma else None
            fresh = None if tool in used else tool, None if draw in used else draw
            yield Step(turn, own, named is None, tilt, *fresh, last)
        used.update((tool, draw))
        actions += turn.calls


@dataclass
class Tally:
    """Which keyed values a log asks about, and with what weight. It needs no key.

    Tallies of different streams merge, in any order, into the tally of them all.

    Attributes:
        races: Each distinct site of a draw's winner whose rivals are known.
        draws: Each other such site, with the level of its probability.
        followers: The tool draws that names alone keyed, where no probability is known.
        untold: The call sites of turns that do not say whether they had a call draw.
        tilts: Each distinct tilt site, with its level, channels and gamma.
        subsets: For the paper's sum S, how often each tool was chosen, by context and menu.
        subset_gap: By how many units a mark is expected to raise S.
        unmarked: The turns known to carry no mark, by reason.
        schemes: The other turns, by the scheme they are scored with.
        tools: The same, by their first tool.
        assumed: How many of those name no scheme.
        with_probability: How many come with a probability, or with their rivals' weights.
        with_arguments: How many come with arguments.
    """

    races: dict[bytes, Race] = field(default_factory=dict, repr=False)
    draws: dict[bytes, int] = field(default_factory=dict, repr=False)
    followers: surprise.Followers = field(default_factory=Counter, repr=False)
    untold: set[bytes] = field(default_factory=set, repr=False)
    tilts: dict[bytes, tuple[int, int, float]] = field(default_factory=dict, repr=False)
    subsets: dict[bytes, dict[Menu, Counter[str]]] = field(default_factory=dict, repr=False)
    subset_gap: float = 0.0
    streams: int = 0
    calls: int = 0
    unmarked: Counter[str] = field(default_factory=Counter)
    schemes: Counter[Scheme] = field(default_factory=Counter)
    tools: Counter[str] = field(default_factory=Counter)
    assumed: int = 0
    with_probability: int = 0
    with_arguments: int = 0

    @classmethod
    def of(cls, streams: Iterable[Stream], scheme: Scheme | None = None) -> Self:
        """Tally `streams`. `scheme` overrides the recorded ones."""
        tally = cls()
        for stream in streams:
            tally.streams += 1
            for step in steps(stream, scheme):
                tally.add(step)
        return tally

    @property
    def values(self) -> int:
        """About how many keyed values it asks about, a race's or a context's subsets as one."""
        drawn = len(self.races) + len(self.draws) + len(self.followers) + len(self.untold)
        return drawn + len(self.tilts) + len(self.subsets)

    def lone(self) -> dict[bytes, int]:
        """The draw sites that are scored without rivals, with their levels."""
        sites = surprise.levels(self.followers) | self.draws if self.followers else self.draws
        return {site: level for site, level in sites.items() if site not in self.races}

    def add(self, step: Step) -> None:
        """Count one turn."""
        turn = step.turn
        self.calls += len(turn.calls)
        if turn.unmarked:
            self.unmarked[turn.unmarked] += 1
            return
        (name, arguments), draws = turn.calls[0], turn.draws
        self.schemes[step.scheme] += 1
        self.tools[name] += 1
        self.assumed += step.assumed
        self.with_probability += turn.probability is not None or draws is not None
        self.with_arguments += arguments is not None
        if draws is None or draws.tool is not None:
            self._add_tool(step, name)
        if step.draw and arguments and (draws is None or draws.call is not None):
            self._add_call(step.draw, name, arguments, draws.call if draws else None)

    def _add_tool(self, step: Step, name: str) -> None:
        turn, scheme, tilt, context = step.turn, step.scheme, step.tilt, step.tool
        weight = _level(turn, scheme)
        if context and weight != SURE:
            if race := _tool_race(step, name):
                _keep_least(self.races, keyed.site(context, name), race)
            elif step.last and weight == UNKNOWN:
                self.followers[context, step.last, name] += 1
            else:
                _keep_least(self.draws, keyed.site(context, name), weight)
        if not tilt:
            return
        if scheme.guided and turn.offered and name in turn.offered:
            offered = tuple(sorted(set(turn.offered)))
            menu = Menu(offered, scheme.subset_size(len(offered)), scheme.channels)
            self.subsets.setdefault(tilt, {}).setdefault(menu, Counter())[name] += 1
            self.subset_gap += _gap(menu, scheme.gamma, weight)
        elif weight != SURE:
            _keep_least(self.tilts, keyed.site(tilt, name), (weight, scheme.channels, scheme.gamma))

    def _add_call(self, draw: bytes, name: str, arguments: str, entrants: Entrants | None) -> None:
        race = Race.of(arguments, entrants, False, _UNTILTED) if entrants else None
        # All samples agreed, or the call was edited afterwards, or there is nothing to doubt.
        if not race and (entrants or arguments == _NO_ARGUMENTS):
            return
        site = keyed.site(keyed.call_context(draw, name), arguments)
        if race:
            _keep_least(self.races, site, race)
        elif entrants is None:
            self.untold.add(site)
        else:
            _keep_least(self.draws, site, ARGUMENTS)

    def merge(self, other: Self) -> Self:
        """Add the tally of other streams to this one."""
        for site, race in other.races.items():
            _keep_least(self.races, site, race)
        self.followers.update(other.followers)
        self.untold |= other.untold
        for site, draw in other.draws.items():
            _keep_least(self.draws, site, draw)
        for site, tilt in other.tilts.items():
            _keep_least(self.tilts, site, tilt)
        for context, menus in other.subsets.items():
            for menu, chosen in menus.items():
                self.subsets.setdefault(context, {}).setdefault(menu, Counter()).update(chosen)
        self.subset_gap += other.subset_gap
        self.streams += other.streams
        self.calls += other.calls
        self.unmarked += other.unmarked
        self.schemes += other.schemes
        self.tools += other.tools
        self.assumed += other.assumed
        self.with_probability += other.with_probability
        self.with_arguments += other.with_arguments
        return self


def _tool_race(step: Step, name: str) -> Race | None:
    turn, scheme = step.turn, step.scheme
    recorded = turn.draws and turn.draws.tool
    entrants = recorded or turn.estimate
    # A race holds the tilt's values fixed, which gives up their evidence. That pays only while the
    # tilt is mild: here, while it moves two tools' log-odds by a standard deviation of at most 1.
    if not entrants or scheme.gamma > math.sqrt(2 * scheme.channels):
        return None
    if step.tilt and not scheme.guided:
        return Race.of(name, entrants, not recorded, (step.tilt, scheme.channels, scheme.gamma))
    return Race.of(name, entrants, not recorded or scheme.gamma > 0, _UNTILTED)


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


def _keep_least(sites: dict[bytes, _Weight], site: bytes, weight: _Weight) -> None:
    # A site counts once, or a repeated episode would multiply one lucky value. Its least
    # probability says the most, and does not depend on the order of the log.
    if weight < sites.setdefault(site, weight):
        sites[site] = weight
