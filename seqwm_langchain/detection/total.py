"""The sum of a tally's scores under a key, and under random keys.

What is summed is fixed by the log alone, before any key is applied, so nothing is chosen in
hindsight.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from seqwm_langchain.core import keyed
from seqwm_langchain.core.key import Key
from seqwm_langchain.detection.scores import races, subsets, weights
from seqwm_langchain.detection.scores.null import Null
from seqwm_langchain.detection.scores.races import Race, Races
from seqwm_langchain.detection.scores.weights import Ints, Table
from seqwm_langchain.detection.tally import Tally

_KEYS_AT_ONCE = 1000
_Terms = list[tuple[Table, int]]


class Total:
    """A sum over a tally's races, lone draw sites, tilt sites and guided subsets.

    Attributes:
        entangled: Whether a context came with several tool lists. The subsets of those lists
            depend on one another, so a `null` is the worst case: its mean and its bounds hold, but
            not its exact tail. `sample` is always true.
        varies: Whether there is anything to sum.
        scale: The units in one point of the reported score: a nat, or a hit in the paper's S.
    """

    def __init__(self, tally: Tally) -> None:
        draws, apart = _apart(tally)
        self._races = Races(apart)
        self._draws = sorted(draws, key=draws.__getitem__)
        levels = sorted(Counter(draws.values()).items())
        terms = [(weights.draw_table(level), count) for level, count in levels]
        self._draw_units = np.array([table.units for table, _ in terms], dtype=np.int64)
        self._draw_rows = np.repeat(np.arange(len(levels)), [count for _, count in levels])

        held = {site[: keyed.CONTEXT_SIZE] for site in self._races.held}
        self._subsets = {c: menus for c, menus in tally.subsets.items() if c not in held}
        tilts = defaultdict(list)
        for site, weight in tally.tilts.items():
            # A value that a race holds fixed, or that a subset scores, must not count again.
            if site not in self._races.held and site[: keyed.CONTEXT_SIZE] not in self._subsets:
                tilts[weight].append(site)
        self._tilts: dict[int, tuple[list[bytes], Ints]] = {}
        for channels in sorted({weight[1] for weight in tilts}):
            own = sorted(weight for weight in tilts if weight[1] == channels)
            tables = [(weights.tilt_table(*weight), len(tilts[weight])) for weight in own]
            units = np.repeat([t.units for t, _ in tables], [n for _, n in tables], axis=0)
            self._tilts[channels] = [site for weight in own for site in tilts[weight]], units
            terms += tables

        self._terms = terms
        self._subset_terms = subsets.exact_terms(m for m in self._subsets.values() if len(m) == 1)
        self._entangled = [menus for _, menus in sorted(self._subsets.items()) if len(menus) > 1]
        self._worst_terms = subsets.worst_terms(self._entangled)
        self.entangled = bool(self._entangled)
        self.varies = bool(terms or apart or self._subsets)
        only_hits = self._subsets and not terms and not apart
        self.scale = weights.UNITS_PER_HIT if only_hits else weights.UNITS_PER_NAT

    @cached_property
    def null(self) -> Null:
        """The distribution under a random key, were no race tilted. It needs no key."""
        return self.null_given(self._races.untilted())

    @cached_property
    def weighted(self) -> Null:
        """The same without the guided subsets."""
        if not self._subsets:
            return self.null
        return Null(self._terms + races.terms(self._races.untilted()))

    def null_given(self, tables: Ints) -> Null:
        """The distribution under random keys that give the races these tables."""
        return Null(self._independent(tables) + self._worst_terms)

    def score(self, key: Key) -> "Score":
        """The score of `key`."""
        total, tables = self._races.score(key)
        total += sum(subsets.score(key, context, menus) for context, menus in self._subsets.items())
        if self._draws:
            bins = np.searchsorted(weights.DRAW_EDGES, keyed.uniforms(key, self._draws)) - 1
            total += int(self._draw_units[self._draw_rows, bins].sum())
        for channels, (sites, units) in self._tilts.items():
            guiding = (keyed.channel_values(key, sites, channels) < keyed.LOWER_HALF).sum(axis=1)
            total += int(units[np.arange(len(sites)), guiding].sum())
        return Score(self, total, tables, tilted=bool(self._races.held))

    def sample(self, tables: Ints, size: int, rng: np.random.Generator) -> Ints:
        """The scores of `size` random keys, whose values are independent and uniform."""
        scores, independent = np.zeros(size, dtype=np.int64), Null(self._independent(tables))
        for start in range(0, size, _KEYS_AT_ONCE):
            batch = scores[start : start + _KEYS_AT_ONCE]
            batch += independent.sample(len(batch), rng)
            for menus in self._entangled:
                batch += subsets.sample(menus, len(batch), rng)
        return scores

    def _independent(self, tables: Ints) -> _Terms:
        return self._terms + races.terms(tables) + self._subset_terms


@dataclass(frozen=True, eq=False)
class Score:
    """One key's total.

    Attributes:
        tables: How many races have each table.
        tilted: Whether that depends on the key.
    """

    total: Total
    units: int
    tables: Ints
    tilted: bool

    @cached_property
    def null(self) -> Null:
        """Its distribution under random keys that tilt the races as this key does."""
        return self.total.null_given(self.tables) if self.tilted else self.total.null

    @property
    def rough_z(self) -> float:
        """About how many standard deviations it lies above that of random keys."""
        return self.total.null.z(self.units)

    def log_e_value(self, boldness: float = 1.0) -> float:
        """The log of a bet on the mark that a random key is expected to return 1 on."""
        theta = boldness / weights.UNITS_PER_NAT
        return theta * self.units - self.null.moments(theta)[0]


def _apart(tally: Tally) -> tuple[dict[bytes, int], dict[bytes, Race]]:
    """The tally's lone draw sites and its races, cut so that no two share a keyed value."""
    draws = tally.lone()
    if not tally.races:
        return draws, {}
    # Only a context that comes up twice can hold a clash. Its first bytes find those cheaply.
    starts = b"".join([site[:8] for site in chain(tally.races, draws, tally.untold)])
    values, counts = np.unique(np.frombuffer(starts, "V8"), return_counts=True)
    shared = set(map(bytes, values[counts > 1]))
    if not shared:
        return draws, tally.races
    apart = dict(tally.races)
    clashing = {site: apart.pop(site) for site in tally.races if site[:8] in shared}
    taken = {site for site in chain(draws, tally.untold) if site[:8] in shared}
    for site, race in races.disjoint(clashing, taken):
        if isinstance(race, int):
            draws[site] = race
        else:
            apart[site] = race
    return draws, apart
