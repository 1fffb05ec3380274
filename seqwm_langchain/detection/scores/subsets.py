"""The paper's sum S: how often the chosen tools fell into their context's guided subsets."""

import math
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqwm_langchain.core import keyed
from seqwm_langchain.core.key import Key
from seqwm_langchain.detection.scores.weights import UNITS_PER_HIT, Ints, Table


class Menu(NamedTuple):
    """What a guided subset is drawn from: sorted tool names, the subset's size, the channels."""

    offered: tuple[str, ...]
    size: int
    channels: int


Menus = dict[Menu, Counter[str]]


def score(key: Key, context: bytes, menus: Menus) -> int:
    """One context's part of S under `key`, in units."""
    names, channels = _extent(menus)
    values = keyed.channel_values(
        key, [keyed.keyed_input(context, name) for name in names], channels
    )
    return int(_scores(menus, names, values[:, :, None])[0])


def sample(menus: Menus, size: int, rng: np.random.Generator) -> Ints:
    """One context's part of S under `size` simulated keys."""
    names, channels = _extent(menus)
    values = rng.integers(1 << 32, size=(len(names), channels, size), dtype=np.uint32)
    return _scores(menus, names, values)


def exact_terms(contexts: Iterable[Menus]) -> list[tuple[Table, int]]:
    """The part of S from contexts with one menu each, under a random key."""
    shapes: Counter[tuple[int, int, tuple[int, ...]]] = Counter()
    for menus in contexts:
        for menu, chosen in menus.items():
            shapes[len(menu.offered), menu.size, tuple(sorted(chosen.values()))] += menu.channels
    return [(_table(*shape), count) for shape, count in sorted(shapes.items())]


def worst_terms(contexts: Iterable[Menus]) -> list[tuple[Table, int]]:
    """The same for contexts with several menus, as if a channel hit all their steps or none.

    Since exp is convex, no dependence between the steps gives a larger E[exp(theta * S)].
    """
    shapes: Counter[tuple[int, float]] = Counter()
    for menus in contexts:
        counted = 0
        for channels in sorted({menu.channels for menu in menus}):
            own = [(m, chosen.total()) for m, chosen in menus.items() if m.channels >= channels]
            steps = sum(count for _, count in own)
            hits = math.fsum(count * menu.size / len(menu.offered) for menu, count in own)
            shapes[steps, hits / steps] += channels - counted
            counted = channels
    return [
        (Table(np.array([0, UNITS_PER_HIT * steps]), np.array([1 - chance, chance])), count)
        for (steps, chance), count in sorted(shapes.items())
        if chance
    ]


@lru_cache(maxsize=4096)
def _table(offered: int, size: int, counts: tuple[int, ...]) -> Table:
    """One channel's hits, when the chosen tools were chosen `counts` times each."""
    ways: Counter[tuple[int, int]] = Counter({(0, 0): 1})  # by (tools guided, hits)
    for count in counts:
        ways += Counter({(n + 1, hits + count): w for (n, hits), w in ways.items() if n < size})
    subsets: Counter[int] = Counter()
    for (guided, hits), number in ways.items():
        subsets[hits] += number * math.comb(offered - len(counts), size - guided)
    outcomes = sorted(+subsets)
    chances = [subsets[hits] / math.comb(offered, size) for hits in outcomes]
    return Table(UNITS_PER_HIT * np.array(outcomes, dtype=np.int64), np.array(chances))


def _extent(menus: Menus) -> tuple[list[str], int]:
    names = sorted({name for menu in menus for name in menu.offered})
    return names, max(menu.channels for menu in menus)


def _scores(menus: Menus, names: list[str], values: NDArray[np.uint32]) -> Ints:
    """`values` is indexed by tool, channel and key."""
    rows = {name: row for row, name in enumerate(names)}
    hits = np.zeros(values.shape[2], dtype=np.int64)
    for menu, chosen in menus.items():
        own = values[[rows[name] for name in menu.offered], : menu.channels]
        for name, count in chosen.items():
            row = menu.offered.index(name)
            ahead = own < own[row]
            ahead[:row] |= own[:row] == own[row]  # Ties go to earlier names.
            hits += count * (ahead.sum(axis=0, dtype=np.uint32) < menu.size).sum(axis=0)
    return UNITS_PER_HIT * hits
