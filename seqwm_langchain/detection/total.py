"""The sum of the evidence's scores under a key, and under random keys.

What is summed is fixed by the log alone, before any key is applied, so nothing is chosen in
hindsight.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Self, TypeVar

import numpy as np

from seqwm_langchain.core.key import Key
from seqwm_langchain.core.keyed import CONTEXT_SIZE
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.scores import races, subsets, weights
from seqwm_langchain.detection.scores.null import Null
from seqwm_langchain.detection.scores.races import Race, Races
from seqwm_langchain.detection.scores.scorer import Group, Scorer
from seqwm_langchain.detection.scores.weights import Ints, Table
from seqwm_langchain.detection.views import View

Layers = Sequence[Mapping[int, Sequence[bytes]]]
"""Bare keyed inputs by level, in the layers that views are made of."""

_KEYS_AT_ONCE = 1000
_Terms = list[tuple[Table, int]]
_Weight = TypeVar("_Weight")


class Total:
    """A sum over the evidence's races, draws without losers, tilt inputs and guided subsets.

    Args:
        layers: The bare inputs to add. By default they are the tool inputs, in one layer.

    Attributes:
        groups: The values that every view holds, and then each layer.
        entangled: Whether a context came with several tool lists. The subsets of those lists
            depend on one another, so a `null` is the worst case: its mean and its bounds hold, but
            not its exact tail. `sample` is always true.
        varies: Whether there is anything to sum.
        tilted: Whether the tables of its races depend on the key.
        scale: The units in one point of the reported score: a nat, or a hit in the paper's S.
    """

    def __init__(self, evidence: Evidence, layers: Layers | None = None) -> None:
        draws, apart = _apart(evidence)
        self._races = Races(list(apart), list(apart.values()))
        # A value that a race holds fixed, or that is scored in another way, must not count again.
        held = self._races.held
        taken = {keyed_input[:CONTEXT_SIZE] for keyed_input in held} | evidence.stated
        menus = {
            context: each for context, each in evidence.subsets.items() if context not in taken
        }
        taken = evidence.stated.union(menus)
        tilts = {
            keyed_input: weight
            for keyed_input, weight in evidence.tilts.items()
            if keyed_input not in held and keyed_input[:CONTEXT_SIZE] not in taken
        }
        layers = [{weights.UNKNOWN: list(evidence.bare()[0])}] if layers is None else layers
        self.groups = [Group(_by_weight(draws), apart, _by_weight(tilts), menus)]
        self.groups += [Group(layer) for layer in layers]

        self._subset_terms = subsets.exact_terms(m for m in menus.values() if len(m) == 1)
        self._entangled = [each for _, each in sorted(menus.items()) if len(each) > 1]
        self._worst_terms = subsets.worst_terms(self._entangled)
        self.entangled = bool(self._entangled)
        self.tilted = bool(held)
        self._views: dict[View, Self] = {}
        self._weigh(self.groups)

    def narrowed(self, view: View) -> Self:
        """This total with only some of its layers. It is scored through the whole one."""
        if view not in self._views:
            narrow = self._views[view] = copy(self)
            for cached in ("null", "weighted"):
                vars(narrow).pop(cached, None)
            narrow._weigh([self.groups[0], *[self.groups[1 + layer] for layer in view]])
        return self._views[view]

    @cached_property
    def null(self) -> Null:
        """The distribution under a random key, were no race tilted. It needs no key."""
        return self.null_given(np.bincount(self._races.untilted()))

    @cached_property
    def weighted(self) -> Null:
        """The same without the guided subsets."""
        if not self.groups[0].subsets:
            return self.null
        return Null(self._terms + races.terms(np.bincount(self._races.untilted())))

    def null_given(self, tables: Ints) -> Null:
        """The distribution under random keys that give the races these tables."""
        return Null(self._independent(tables) + self._worst_terms)

    def score(self, key: Key) -> "Score":
        """The score of `key`."""
        sums, tables = self._scorer.score(key)
        return Score(self, int(sums.sum()), np.bincount(tables), sums[1:].tolist())

    def sample(self, tables: Ints, size: int, rng: np.random.Generator) -> Ints:
        """The scores of `size` random keys, whose values are independent and uniform."""
        scores, independent = np.zeros(size, dtype=np.int64), Null(self._independent(tables))
        for start in range(0, size, _KEYS_AT_ONCE):
            batch = scores[start : start + _KEYS_AT_ONCE]
            batch += independent.sample(len(batch), rng)
            for menus in self._entangled:
                batch += subsets.sample(menus, len(batch), rng)
        return scores

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self.groups, self._races)

    def _weigh(self, groups: Sequence[Group]) -> None:
        known = groups[0]
        levels: Counter[int] = Counter()
        for group in groups:
            levels.update({level: len(inputs) for level, inputs in group.draws.items() if inputs})
        terms = [(weights.draw_table(level), count) for level, count in sorted(levels.items())]
        for tilt in sorted(known.tilts, key=lambda tilt: (tilt[1], tilt)):
            terms.append((weights.tilt_table(*tilt), len(known.tilts[tilt])))
        self._terms = terms
        self.varies = bool(terms or known.races or known.subsets)
        only_hits = known.subsets and not terms and not known.races
        self.scale = weights.UNITS_PER_HIT if only_hits else weights.UNITS_PER_NAT

    def _independent(self, tables: Ints) -> _Terms:
        return self._terms + races.terms(tables) + self._subset_terms


@dataclass(frozen=True, eq=False)
class Score:
    """One key's total.

    Attributes:
        tables: How many races have each table.
        layers: What each layer adds to `units`.
    """

    total: Total
    units: int
    tables: Ints
    layers: Sequence[int] = ()

    def narrowed(self, view: View) -> "Score":
        """The same key's score in a view of the total."""
        left_out = sum(units for layer, units in enumerate(self.layers) if layer not in view)
        return Score(self.total.narrowed(view), self.units - left_out, self.tables)

    @cached_property
    def null(self) -> Null:
        """Its distribution under random keys that tilt the races as this key does."""
        return self.total.null_given(self.tables) if self.total.tilted else self.total.null

    @property
    def rough_z(self) -> float:
        """About how many standard deviations it lies above that of random keys."""
        return self.total.null.z(self.units)

    def log_e_value(self, boldness: float = 1.0) -> float:
        """The log of a bet on the mark that a random key is expected to return 1 on."""
        theta = boldness / weights.UNITS_PER_NAT
        return theta * self.units - self.null.log_mean(theta)


def _by_weight(inputs: Mapping[bytes, _Weight]) -> dict[_Weight, list[bytes]]:
    found = defaultdict(list)
    for keyed_input, weight in inputs.items():
        found[weight].append(keyed_input)
    return dict(found)


def _apart(evidence: Evidence) -> tuple[dict[bytes, int], dict[bytes, Race]]:
    """The draws without losers and the races, cut so that no two share a keyed value."""
    draws, apart = evidence.without_losers(), evidence.races
    if not apart:
        return draws, {}
    if (
        evidence.stated
    ):  # A forged line could state a tilt's context, to have its values count twice.
        apart = {
            keyed_input: race
            for keyed_input, race in apart.items()
            if race.tilt not in evidence.stated
        }
    # Only a context that comes up twice can hold a clash. Its first bytes find those cheaply.
    others = [*draws, *evidence.bare_tools, *evidence.bare_calls]
    starts = b"".join([keyed_input[:8] for keyed_input in chain(apart, others)])
    values, counts = np.unique(np.frombuffer(starts, np.uint64), return_counts=True)
    shared = set(map(bytes, values[counts > 1].view("V8")))
    if not shared:
        return draws, apart
    clashing = {
        keyed_input: race for keyed_input, race in apart.items() if keyed_input[:8] in shared
    }
    apart = {
        keyed_input: race for keyed_input, race in apart.items() if keyed_input not in clashing
    }
    for keyed_input, race in races.disjoint(
        clashing, {keyed_input for keyed_input in others if keyed_input[:8] in shared}
    ):
        if isinstance(race, int):
            draws[keyed_input] = race
        else:
            apart[keyed_input] = race
    return draws, apart
