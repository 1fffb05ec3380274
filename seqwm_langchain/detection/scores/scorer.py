"""Applying a key to many groups of keyed values in one pass."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from seqwm_langchain.core import keyed
from seqwm_langchain.core.key import Key
from seqwm_langchain.detection.scores import subsets, weights
from seqwm_langchain.detection.scores.races import Race, Races
from seqwm_langchain.detection.scores.subsets import Menus
from seqwm_langchain.detection.scores.weights import Ints, Table

Tilt = tuple[int, int, float]
"""A tilt input's level, channels and gamma."""


@dataclass
class Group:
    """Keyed values whose scores are added up.

    Attributes:
        draws: The draw inputs that are scored without losers, by level.
    """

    draws: Mapping[int, Sequence[bytes]]
    races: Mapping[bytes, Race] = field(default_factory=dict)
    tilts: Mapping[Tilt, Sequence[bytes]] = field(default_factory=dict)
    subsets: Mapping[bytes, Menus] = field(default_factory=dict)


class Scorer:
    """Scores every group under a key. The work in Python does not grow with their number."""

    def __init__(self, groups: Sequence[Group], races: Races | None = None) -> None:
        """`races` are those of all groups in order, if they were put together already."""
        self._size = len(groups)
        self._races = races or Races(
            [keyed_input for group in groups for keyed_input in group.races],
            [race for group in groups for race in group.races.values()],
        )
        self._race_groups = np.repeat(np.arange(len(groups)), [len(g.races) for g in groups])
        self._subsets = [(n, *pair) for n, g in enumerate(groups) for pair in g.subsets.items()]
        draws = []
        tilts = defaultdict(list)
        for number, group in enumerate(groups):
            draws += [(number, weights.draw_table(k), inputs) for k, inputs in group.draws.items()]
            for tilt, inputs in group.tilts.items():
                tilts[tilt[1]].append((number, weights.tilt_table(*tilt), inputs))
        self._draws = _Inputs(draws)
        self._tilts = {channels: _Inputs(own) for channels, own in tilts.items()}

    def score(self, key: Key) -> tuple[Ints, Ints]:
        """Each group's units, and the number of each race's table under the tilt of `key`."""
        units, tables = self._races.score(key)
        # Doubles add whole numbers exactly up to 2^53.
        sums = np.bincount(self._race_groups, units, self._size).astype(np.float64)
        if inputs := self._draws.inputs:
            bins = weights.DRAW_EDGES.searchsorted(keyed.uniforms(key, inputs)) - 1
            sums += self._draws.sums(bins, self._size)
        for channels, tilts in self._tilts.items():
            values = keyed.channel_values(key, tilts.inputs, channels)
            sums += tilts.sums((values < keyed.LOWER_HALF).sum(axis=1), self._size)
        for number, context, menus in self._subsets:
            sums[number] += subsets.score(key, context, menus)
        return sums.astype(np.int64), tables


class _Inputs:
    """Keyed inputs whose tables have the same outcomes, from runs of (group, table, inputs)."""

    def __init__(self, runs: Sequence[tuple[int, Table, Sequence[bytes]]]) -> None:
        lengths = [len(inputs) for _, _, inputs in runs]
        self.inputs = list(chain.from_iterable(inputs for _, _, inputs in runs))
        self._groups = np.repeat([group for group, _, _ in runs], lengths)
        self._rows = np.repeat(np.arange(len(runs)), lengths)
        self._units = np.array([table.units for _, table, _ in runs], dtype=np.int64)

    def sums(self, outcomes: Ints, size: int) -> Ints:
        return np.bincount(self._groups, self._units[self._rows, outcomes], size)
