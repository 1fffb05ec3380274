"""Scoring a draw against its rivals, which yields the whole of the model's doubt.

Give each entrant the time e = -ln(u), and let r be the rivals' total weight times the least of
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
from seqwm_langchain.core.actions import Entrants
from seqwm_langchain.core.key import Key
from seqwm_langchain.detection.scores import weights
from seqwm_langchain.detection.scores.weights import Floats, Ints, Table

_BETWEEN = b"\xff"  # No UTF-8 text holds this byte.


class Race(NamedTuple):
    """What a log says of one draw, packed so that millions fit in memory.

    Attributes:
        share: The winner's share of the untilted weight. The lower, the more the draw can show.
        rivals: Their names or digests.
        weights: The winner's, then theirs.
        rough: Whether the draw may have run on other weights.
        tilt: The context in which the weights were tilted, if they were.
    """

    share: float
    rivals: bytes
    weights: bytes
    rough: bool = False
    tilt: bytes = b""
    channels: int = 0
    gamma: float = 0.0

    @classmethod
    def of(
        cls, winner: str, entrants: Entrants, rough: bool, tilt: tuple[bytes, int, float]
    ) -> Self | None:
        """The race that `winner` won, unless it had no rival or took no part."""
        others = dict(entrants)
        own = others.pop(winner, None)
        if not own or not others:
            return None
        names = sorted(others)
        all_weights = array("d", [own, *map(others.__getitem__, names)])
        rivals = _BETWEEN.join([name.encode("utf-8", "surrogatepass") for name in names])
        return cls(own / sum(all_weights), rivals, all_weights.tobytes(), rough, *tilt)

    def rival_sites(self, site: bytes) -> list[bytes]:
        """The sites of the rivals, given the winner's."""
        context = site[: keyed.CONTEXT_SIZE]
        return [context + rival for rival in self.rivals.split(_BETWEEN)]

    def tilt_sites(self, site: bytes) -> list[bytes]:
        """The sites whose values tilted the weights."""
        entrants = (site[keyed.CONTEXT_SIZE :], *self.rivals.split(_BETWEEN))
        return [self.tilt + entrant for entrant in entrants] if self.tilt else []

    def without(self, site: bytes, taken: set[bytes]) -> Self | None:
        """This race against the rivals whose sites are not `taken`, if any is left."""
        free = [each not in taken for each in self.rival_sites(site)]
        if all(free) or not any(free):
            return self if all(free) else None
        own, *others = array("d", self.weights)
        kept = array("d", [own, *compress(others, free)])
        rivals = _BETWEEN.join(compress(self.rivals.split(_BETWEEN), free))
        return self._replace(share=own / sum(kept), rivals=rivals, weights=kept.tobytes())


def disjoint(races: Mapping[bytes, Race], taken: set[bytes]) -> Iterator[tuple[bytes, Race | int]]:
    """Give each keyed value to one race at most, by a rule that needs no key.

    A race that loses all its rivals comes back as the level for scoring its winner alone. `taken`
    holds the sites that are scored elsewhere, and gains those of the races.
    """
    taken.update(races)
    for race, site in sorted((race, site) for site, race in races.items()):
        left = race.without(site, taken)
        if left:
            taken.update(left.rival_sites(site))
        yield site, left or weights.level(race.share)


class Races:
    """Races, each with its winner's site, to be scored together.

    The tilt's values are independent of the draws', so they are held fixed: a race is scored on
    the weights that the tested key would have made. Its table thus depends on the key.

    Attributes:
        held: The tilt sites that are held fixed, and so cannot count as evidence too.
    """

    def __init__(self, sites: Sequence[bytes], values: Sequence[Race]) -> None:
        self._winners, self._races = sites, values
        self._weights = np.frombuffer(b"".join([race.weights for race in values]))
        sizes = np.fromiter((len(race.weights) // 8 for race in values), np.int64, len(sites))
        self._starts = sizes.cumsum() - sizes
        self._rough = np.fromiter((race.rough for race in values), np.bool_, len(sites))
        self._tilts: defaultdict[tuple[int, float], _Tilted] = defaultdict(_Tilted)
        for start, site, race in zip(self._starts.tolist(), sites, values, strict=True):
            if race.tilt:
                self._tilts[race.channels, race.gamma].add(start, race.tilt_sites(site))
        self.held = {site for tilted in self._tilts.values() for site in tilted.sites}
        # Testing many keys on a short log is mostly the making of its sites.
        self._short = list(self._sites()) if len(self._weights) < 10_000 else None

    def untilted(self) -> Ints:
        """The number of each race's table, before any tilt."""
        return self._tables(self._weights) if self._races else self._starts

    def score(self, key: Key) -> tuple[Ints, Ints]:
        """What each race scores under `key`, and the number of its table under that key's tilt."""
        if not self._races:
            return self._starts, self._starts
        tilted, starts = self._weights.copy(), self._starts
        for (channels, gamma), each in self._tilts.items():
            values = keyed.channel_values(key, list(each.sites), channels)
            boosts = np.exp(gamma / channels * (values < keyed.LOWER_HALF).sum(axis=1))
            tilted[np.asarray(each.entrants)] *= boosts[np.asarray(each.rows)]
        tables = self._tables(tilted)
        times = -np.log(keyed.uniforms(key, self._short or self._sites()))
        own = times[starts]
        times /= tilted
        times[starts], tilted[starts] = np.inf, 0.0
        rivals = np.add.reduceat(tilted, starts) * np.minimum.reduceat(times, starts)
        return weights.race_units(tables, own / (own + rivals)), tables

    def _sites(self) -> Iterator[bytes]:
        for site, race in zip(self._winners, self._races, strict=True):
            yield site
            yield from race.rival_sites(site)

    def _tables(self, entrants: Floats) -> Ints:
        shares = entrants[self._starts] / np.add.reduceat(entrants, self._starts)
        return weights.race_tables(shares, self._rough)


def terms(counts: Ints) -> list[tuple[Table, int]]:
    """Each table in use, with its number of races."""
    return [(weights.race_table(n), count) for n, count in enumerate(counts.tolist()) if count]


class _Tilted:
    """The entrants that one kind of tilt weighs: each one's index, and the row of its site."""

    def __init__(self) -> None:
        self.sites: dict[bytes, int] = {}
        self.entrants, self.rows = array("q"), array("q")

    def add(self, start: int, sites: Iterable[bytes]) -> None:
        for index, site in enumerate(sites, start):
            self.entrants.append(index)
            self.rows.append(self.sites.setdefault(site, len(self.sites)))
