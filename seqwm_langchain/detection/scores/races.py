"""Scoring a draw against its losers, which yields the whole of the model's doubt.

Give each candidate the time e = -ln(u), and let r be the losers' total weight times the least of
their e / weight. Under a random key r and the winner's e are independent exponentials, whatever
the weights, so its `place` e / (e + r) is uniform. Under the right key the place is below the
winner's share of the weight. So a wrong weight costs power, and never validity.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Candidates
from seqwm_langchain.core.key import Key
from seqwm_langchain.detection.scores import weights
from seqwm_langchain.detection.scores.weights import Floats, Ints, Table

_BETWEEN = b"\xff"  # No UTF-8 text holds this byte.


class Race(NamedTuple):
    """What a log says of one draw, packed so that millions fit in memory.

    Attributes:
        share: The winner's share of the untilted weight. The lower, the more the draw can show.
        losers: Their names or digests.
        weights: The winner's, then theirs.
        rough: Whether the draw may have run on other weights.
        tilt: The context in which the weights were tilted, if they were.
    """

    share: float
    losers: bytes
    weights: bytes
    rough: bool = False
    tilt: bytes = b""
    channels: int = 0
    gamma: float = 0.0

    @classmethod
    def of(
        cls, winner: str, candidates: Candidates, rough: bool, tilt: tuple[bytes, int, float]
    ) -> Self | None:
        """The race that `winner` won, unless it had no loser or took no part."""
        others = dict(candidates)
        own = others.pop(winner, None)
        if not own or not others:
            return None
        names = sorted(others)
        all_weights = array("d", [own, *map(others.__getitem__, names)])
        losers = _BETWEEN.join([name.encode("utf-8", "surrogatepass") for name in names])
        return cls(own / sum(all_weights), losers, all_weights.tobytes(), rough, *tilt)

    def loser_inputs(self, keyed_input: bytes) -> list[bytes]:
        """The keyed inputs of the losers, given the winner's."""
        context = keyed_input[: keyed.CONTEXT_SIZE]
        return [context + loser for loser in self.losers.split(_BETWEEN)]

    def tilt_inputs(self, keyed_input: bytes) -> list[bytes]:
        """The keyed inputs whose values tilted the weights."""
        candidates = (keyed_input[keyed.CONTEXT_SIZE :], *self.losers.split(_BETWEEN))
        return [self.tilt + candidate for candidate in candidates] if self.tilt else []

    def without(self, keyed_input: bytes, taken: set[bytes]) -> Self | None:
        """This race against the losers whose keyed inputs are not `taken`, if any is left."""
        free = [each not in taken for each in self.loser_inputs(keyed_input)]
        if all(free) or not any(free):
            return self if all(free) else None
        own, *others = array("d", self.weights)
        kept = array("d", [own, *compress(others, free)])
        losers = _BETWEEN.join(compress(self.losers.split(_BETWEEN), free))
        return self._replace(share=own / sum(kept), losers=losers, weights=kept.tobytes())


def disjoint(races: Mapping[bytes, Race], taken: set[bytes]) -> Iterator[tuple[bytes, Race | int]]:
    """Give each keyed value to one race at most, by a rule that needs no key.

    A race that loses all its losers comes back as the level for scoring its winner alone. `taken`
    holds the keyed inputs that are scored elsewhere, and gains those of the races.
    """
    taken.update(races)
    for race, keyed_input in sorted((race, keyed_input) for keyed_input, race in races.items()):
        left = race.without(keyed_input, taken)
        if left:
            taken.update(left.loser_inputs(keyed_input))
        yield keyed_input, left or weights.level(race.share)


class Races:
    """Races, each with its winner's keyed input, to be scored together.

    The tilt's values are independent of the draws', so they are held fixed: a race is scored on
    the weights that the tested key would have made. Its table thus depends on the key.

    Attributes:
        held: The tilt inputs that are held fixed, and so cannot count as evidence too.
    """

    def __init__(self, inputs: Sequence[bytes], values: Sequence[Race]) -> None:
        self._winners, self._races = inputs, values
        self._weights = np.frombuffer(b"".join([race.weights for race in values]))
        sizes = np.fromiter((len(race.weights) // 8 for race in values), np.int64, len(inputs))
        self._starts = sizes.cumsum() - sizes
        self._rough = np.fromiter((race.rough for race in values), np.bool_, len(inputs))
        self._tilts: defaultdict[tuple[int, float], _Tilted] = defaultdict(_Tilted)
        for start, keyed_input, race in zip(self._starts.tolist(), inputs, values, strict=True):
            if race.tilt:
                self._tilts[race.channels, race.gamma].add(start, race.tilt_inputs(keyed_input))
        self.held = {
            keyed_input for tilted in self._tilts.values() for keyed_input in tilted.inputs
        }
        # Testing many keys on a short log is mostly the making of its keyed inputs.
        self._short = list(self._inputs()) if len(self._weights) < 10_000 else None

    def untilted(self) -> Ints:
        """The number of each race's table, before any tilt."""
        return self._tables(self._weights) if self._races else self._starts

    def score(self, key: Key) -> tuple[Ints, Ints]:
        """What each race scores under `key`, and the number of its table under that key's tilt."""
        if not self._races:
            return self._starts, self._starts
        tilted, starts = self._weights.copy(), self._starts
        for (channels, gamma), each in self._tilts.items():
            values = keyed.channel_values(key, list(each.inputs), channels)
            boosts = np.exp(gamma / channels * (values < keyed.LOWER_HALF).sum(axis=1))
            tilted[np.asarray(each.candidates)] *= boosts[np.asarray(each.rows)]
        tables = self._tables(tilted)
        times = -np.log(keyed.uniforms(key, self._short or self._inputs()))
        own = times[starts]
        times /= tilted
        times[starts], tilted[starts] = np.inf, 0.0
        losers = np.add.reduceat(tilted, starts) * np.minimum.reduceat(times, starts)
        return weights.race_units(tables, own / (own + losers)), tables

    def _inputs(self) -> Iterator[bytes]:
        for keyed_input, race in zip(self._winners, self._races, strict=True):
            yield keyed_input
            yield from race.loser_inputs(keyed_input)

    def _tables(self, candidates: Floats) -> Ints:
        shares = candidates[self._starts] / np.add.reduceat(candidates, self._starts)
        return weights.race_tables(shares, self._rough)


def terms(counts: Ints) -> list[tuple[Table, int]]:
    """Each table in use, with its number of races."""
    return [(weights.race_table(n), count) for n, count in enumerate(counts.tolist()) if count]


class _Tilted:
    """The candidates that one kind of tilt weighs: each one's index, and the row of its input."""

    def __init__(self) -> None:
        self.inputs: dict[bytes, int] = {}
        self.candidates, self.rows = array("q"), array("q")

    def add(self, start: int, inputs: Iterable[bytes]) -> None:
        for index, keyed_input in enumerate(inputs, start):
            self.candidates.append(index)
            self.rows.append(self.inputs.setdefault(keyed_input, len(self.inputs)))
