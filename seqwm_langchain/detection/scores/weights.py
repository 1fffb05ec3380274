"""How much one keyed value says: log-likelihood ratios, rounded to whole units.

Whole units make the score's distribution under a random key a finite one, whose tail is exact.
A probability only picks a table, so a wrong one costs power and never validity.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

UNITS_PER_NAT = 64
UNITS_PER_HIT = 16
"""A hit in the paper's sum S: gamma / channels nats, at the paper's values."""

# A probability's level is its log-odds in half steps.
_LOWEST_LEVEL = -14
SURE = 10
"""The level from 99.1% up, where a step says next to nothing."""
UNKNOWN = 11
ARGUMENTS = 12
"""The level of a call draw whose losers are unknown."""
HABIT = 13
"""The same, for arguments that come up again and again in the log."""
# The levels around this one are for keyed inputs that lean up or down, in tenths.
_UPRIGHT = 30
_LEANING = 0.7

# The share of steps assumed intact. It caps what an edited or misplaced step can cost.
_INTACT = 0.95
# With no probability at hand: (the chosen tool's probability, its share of steps). Real agents are
# sure of most calls.
_TYPICAL = ((1.0, 0.68), (0.75, 0.14), (0.5, 0.1), (0.25, 0.055), (0.1, 0.02), (0.03, 0.005))
# The same for the chosen call's share of the samples. Real agents doubt their arguments far more.
_TYPICAL_CALL = ((1.0, 0.42), (0.75, 0.12), (0.5, 0.14), (0.25, 0.29), (0.125, 0.03))
_HABITUAL_CALL = ((1.0, 0.7), (0.75, 0.15), (0.5, 0.1), (0.25, 0.05))

# A race's share is rounded up to a power of this root of 1/2, which keeps 1/2, 1/4 and 1/8 whole.
_STEPS_PER_HALVING = 24
_FIRST_ROUGH = 10 * _STEPS_PER_HALVING + 1
"""The number of the first table for rough weights. Those before it are for exact ones."""
# How far rough log-odds are off, as (standard deviation, share): the same model, or a kindred one.
_ROUGHNESS = ((0.4, 0.5), (2.0, 0.5))

# Bins of u, finer towards 1, where a rare winner lands. Each edge is a multiple of 2^-16, so each
# bin's chance under a random key is exactly its width.
_TOP = [1 - share / 2**octave for octave in range(3, 15) for share in (1, 0.75)]
DRAW_EDGES: Floats = np.array([*np.arange(14) / 16, *_TOP, 1.0])


class Table(NamedTuple):
    """The units that each outcome scores, and its chance under a random key."""

    units: Ints
    chances: Floats


def level(probability: float | None) -> int:
    """Round a probability to the level that picks its table."""
    if probability is None or math.isnan(probability):
        return UNKNOWN
    if not 1e-4 < probability < 0.995:
        return SURE if probability > 0.5 else _LOWEST_LEVEL
    return min(max(round(2 * math.log(probability / (1 - probability))), _LOWEST_LEVEL), SURE)


def leaning(strength: float) -> int | None:
    """The level of an input whose u is thought high (up to 1) or low (down to -1), if either."""
    tenths = round(10 * strength)
    return _UPRIGHT + tenths if tenths else None


@cache
def doubt(level: int) -> float:
    """The chance that the model would have picked another tool."""
    return sum(share * (1 - p) for p, share in _prior(level))


@cache
def draw_table(level: int) -> Table:
    """Scores by bin of u. A winner that had probability p has u below x with chance x^(1/p)."""
    chances = np.diff(DRAW_EDGES)
    if level > HABIT:  # A share of such tools won a doubtful draw, or lost one.
        strength = (level - _UPRIGHT) / 10
        doubtful = _won(_TYPICAL[1:]) if strength > 0 else -np.diff((1 - DRAW_EDGES) ** 2)
        return _table(chances + _LEANING * abs(strength) * (doubtful - chances), chances)
    return _table(_won(_prior(level)), chances)


@lru_cache(maxsize=4096)
def tilt_table(level: int, channels: int, gamma: float) -> Table:
    """Scores by the number of channels that guide the chosen tool."""
    chances = np.array([math.comb(channels, s) / 2**channels for s in range(channels + 1)])
    tilts = np.exp(gamma * np.arange(channels + 1) / channels)
    marked = np.zeros(channels + 1)
    for p, share in _prior(level):
        wins = chances * tilts / (p * tilts + (1 - p) * (chances @ tilts))
        marked += share * wins / wins.sum()
    return _table(marked, chances)


def race_tables(shares: Floats, rough: NDArray[np.bool_]) -> Ints:
    """The number of each race's table, from its winner's share of the weight."""
    shares = shares.clip(1e-9, 1 - 1e-9)
    steps = np.floor(1e-6 - _STEPS_PER_HALVING * np.log2(shares)).clip(0, _FIRST_ROUGH - 1)
    levels = np.rint(2 * np.log(shares / (1 - shares))).clip(_LOWEST_LEVEL, SURE)
    return np.asarray(np.where(rough, _FIRST_ROUGH + levels - _LOWEST_LEVEL, steps), np.int64)


@cache
def race_table(number: int) -> Table:
    """Scores for a lost race and a won one, or with rough weights by bin of 1 - place."""
    if number == 0:
        return Table(np.zeros(2, dtype=np.int64), np.array([0.0, 1.0]))
    if number < _FIRST_ROUGH:
        share = 0.5 ** (number / _STEPS_PER_HALVING)
        return _table(np.array([0.0, 1.0]), np.array([1 - share, share]))
    errors = np.linspace(-8, 8, 161)
    chances = sum(share / sd * np.exp(-((errors / sd) ** 2) / 2) for sd, share in _ROUGHNESS)
    true = 1 / (1 + np.exp(errors - (number - _FIRST_ROUGH + _LOWEST_LEVEL) / 2))
    # A winner whose true share was p has a place that is uniform below p.
    below = np.average(np.minimum(1, np.outer(1 - DRAW_EDGES, 1 / true)), 1, chances)
    return _table(-np.diff(below), np.diff(DRAW_EDGES))


def race_units(tables: Ints, places: Floats) -> Ints:
    """What each race scores, given its table's number and its winner's place."""
    outcomes = (places <= 0.5 ** (tables / _STEPS_PER_HALVING)).astype(np.int64)
    rough = tables >= _FIRST_ROUGH
    outcomes[rough] = DRAW_EDGES[1:-1].searchsorted(1 - places[rough])
    return np.asarray(_race_grid()[tables, outcomes])


@cache
def _race_grid() -> Ints:
    numbers = range(_FIRST_ROUGH + SURE - _LOWEST_LEVEL + 1)
    return np.array([np.resize(race_table(n).units, len(DRAW_EDGES) - 1) for n in numbers])


def _won(prior: tuple[tuple[float, float], ...]) -> Floats:
    """The chance of each bin for the u of a winner."""
    bins = [np.diff(DRAW_EDGES ** (1 / p)) for p, _ in prior]
    return np.asarray(np.average(bins, 0, [share for _, share in prior]))


def _prior(level: int) -> tuple[tuple[float, float], ...]:
    typical = {UNKNOWN: _TYPICAL, ARGUMENTS: _TYPICAL_CALL, HABIT: _HABITUAL_CALL}
    return typical.get(level) or ((1 / (1 + math.exp(-level / 2)), 1.0),)


def _table(marked: Floats, chances: Floats) -> Table:
    ratio = 1 - _INTACT + _INTACT * marked / chances
    return Table(np.rint(UNITS_PER_NAT * np.log(ratio)).astype(np.int64), chances)
