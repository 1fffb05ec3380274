"""From the evidence and a key to a p-value.

A log that says which draws marked it has one total. A bare log has two: one for all that is known
to be in play, which is at least the tool draw, and one for the call draws that may have been made.
They share no keyed value, so their p-values are independent, and `combined` joins them.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from statistics import NormalDist

import numpy as np

from seqwm_langchain.core.key import Key
from seqwm_langchain.core.keyed import CONTEXT_SIZE
from seqwm_langchain.detection import views
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.result import Method
from seqwm_langchain.detection.scores.null import SMALLEST_P
from seqwm_langchain.detection.scores.weights import ARGUMENTS, HABIT, UNKNOWN, Floats, Ints
from seqwm_langchain.detection.total import Layers, Score, Total

# What the call draws, and both totals together, get of the level at which the first is tested.
_SHARE = 0.5
PRICES = 1 + 2 * _SHARE, (1 + 2 * _SHARE) / _SHARE
"""The most that `combined` multiplies the first p-value by, and the second."""
HABITUAL = 5  # Arguments written in so many contexts were seldom in doubt.
_FEWEST_FOR_RANKS = 1000
_NORMAL = NormalDist()


class Statistic:
    """All that the log alone decides: the two totals, and the views in which they are tested.

    Attributes:
        both: What is known to be in play, and the call draws that may have been made. Either may
            be 0.
        prices: For each view, 1 over its share of alpha.
    """

    def __init__(self, evidence: Evidence) -> None:
        self._views, layers = views.of(evidence.bare())
        self.evidence = evidence
        self.both = layered_totals(evidence, len(self._views[0]), layers)
        self.prices = views.prices(len(self._views))

    def scores(self, key: Key) -> list[tuple[list[Score], float]]:
        """The scores of `key` in the whole log, and in a view that looks more marked, if any does.

        Each comes with its price. Leaving the other views out can only raise a p-value.
        """
        whole = [total.score(key) for total in in_use(self.both)]
        narrowed = [
            ([score for each in whole if (score := each.narrowed(view)).total.varies], price)
            for view, price in zip(self._views[1:], self.prices[1:], strict=True)
        ]
        best = max(narrowed, key=lambda pair: rough_z(pair[0]), default=None)
        found = [(whole, self.prices[0])]
        return [*found, best] if best and rough_z(best[0]) > rough_z(whole) else found


def totals(evidence: Evidence) -> tuple[Total, Total]:
    """The two totals of the whole log."""
    return layered_totals(evidence, 1, [0, 0])


def layered_totals(
    evidence: Evidence, count: int, layers: Sequence[Ints | int]
) -> tuple[Total, Total]:
    """The two totals in `count` layers. `layers` gives that of each bare keyed input."""
    tools, calls = evidence.bare()
    digests = [keyed_input[CONTEXT_SIZE:] for keyed_input in calls]
    habits = {digest for digest, times in Counter(digests).items() if times >= HABITUAL}
    is_habit = np.fromiter(map(habits.__contains__, digests), np.bool_, len(digests))
    first = _layers(tools, np.full(len(tools), UNKNOWN), count, layers[0])
    second = _layers(calls, np.where(is_habit, HABIT, ARGUMENTS), count, layers[1])
    return Total(evidence, first), Total(Evidence(), second)


def _layers(inputs: Iterable[bytes], levels: Ints, count: int, places: Ints | int) -> Layers:
    listed = list(inputs)
    cells = levels * count + places
    layers: list[dict[int, list[bytes]]] = [{} for _ in range(count)]
    for cell in np.flatnonzero(np.bincount(cells)).tolist():
        own = np.flatnonzero(cells == cell).tolist()
        layers[cell % count][cell // count] = [listed[index] for index in own]
    return layers


def in_use(both: Sequence[Total]) -> list[Total]:
    """Those of `totals` that can differ between keys, or else the first."""
    return [total for total in both if total.varies] or [both[0]]


def combined(first: Floats, second: Floats) -> Floats:
    """The chance that two independent p-values look as marked as these.

    Three tests look: at the first, at the second, and at their product (Fisher's). The answer is
    the area of the unit square in which one of them does as well as the best does here.
    """
    log_product = np.log(first) + np.log(second)
    log_fisher = log_product + np.log1p(-log_product)
    log_a = np.minimum(np.log(first), np.minimum(np.log(second), log_fisher) - math.log(_SHARE))
    log_b = log_a + math.log(_SHARE)
    log_c = log_b  # The product whose Fisher p-value is b. Every step leaves it on the safe side.
    for _ in range(40):
        log_c = log_b - np.log1p(-log_c)
    a, b, c = np.exp(log_a), np.exp(log_b), np.exp(log_c)
    excess = log_c - log_a - log_b
    area = a + b + np.where(excess > 0, c * (excess - 1), -a * b)
    return np.asarray(area.clip(SMALLEST_P, 1.0))


def rough_z(scores: Sequence[Score]) -> float:
    """A quick measure of how marked a key's scores look, for deciding which keys to test first."""
    each = [score.rough_z for score in scores]
    return max(*each, sum(each) / math.sqrt(len(each)))


class Trial:
    """One key's scores, beside those of random keys. No p-value here allows for other keys.

    Attributes:
        price: 1 over the share of alpha that the tested view has.
        tries: On how many parts of the log the key is tested.
    """

    def __init__(
        self,
        key: Key,
        scores: Sequence[Score],
        random_keys: int = 0,
        price: float = 1.0,
        tries: int = 1,
    ) -> None:
        self.key = key
        self.price, self.tries = price, tries
        self.scores = scores
        self.entangled = scores[0].total.entangled
        self.random_keys = max(random_keys, _FEWEST_FOR_RANKS * self.entangled)

    @cached_property
    def chance(self) -> tuple[float, Method]:
        """The chance that a random key looks as marked, and how it was found."""
        p_value, method = self._chance(self.scores[0])
        if len(self.scores) == 1:
            return p_value, method
        second, exact = self.scores[1].null.tail(self.scores[1].units)
        both = float(combined(np.array([p_value]), np.array([second]))[0])
        is_bound = not exact or both <= SMALLEST_P
        return both, "bound" if is_bound and method == "exact" else method

    @property
    def p_value(self) -> float:
        """`chance`, allowing for the key's other views and tries."""
        return self.priced(self.chance[0])

    def priced(self, chance: float) -> float:
        """Šidák's correction for the views, which all rise with the same independent scores."""
        if self.price > 1 and chance < 1:
            chance = -math.expm1(self.price * math.log1p(-chance))
        return min(1.0, self.tries * chance)

    @property
    def score(self) -> float:
        """The total in points. Two totals give the normal score that has their p-value."""
        first, *more = self.scores
        return _normal_score(self.chance[0]) if more else first.units / first.total.scale

    @property
    def z(self) -> float:
        """How many standard deviations `score` lies above that of random keys."""
        first, *more = self.scores
        if more:
            return self.score
        return (first.units - first.null.mean) / self.deviation if self.deviation > 1e-9 else 0.0

    @property
    def deviation(self) -> float:
        """The standard deviation of the first total under random keys, in units."""
        return float(self._samples[0].std()) if self.entangled else self.scores[0].null.deviation

    def random_scores(self) -> Floats:
        """`score` under each simulated random key."""
        first, *more = self.scores
        if not more:
            return self._samples[0] / first.total.scale
        if self.entangled:
            ranked = np.sort(self._samples[0])
            own = 1 - ranked.searchsorted(self._samples[0]) / len(ranked)
        else:
            own = first.null.survival(self._samples[0])
        chances = combined(own, more[0].null.survival(self._samples[1]))
        return np.array([_normal_score(chance) for chance in chances.tolist()])

    @cached_property
    def _samples(self) -> list[Ints]:
        # Seeding by the key makes a check repeatable, and independent between keys.
        rng = np.random.default_rng(list(self.key.hmac(b"seqwm/1/calibration\0")))
        return [score.total.sample(score.tables, self.random_keys, rng) for score in self.scores]

    def _chance(self, score: Score) -> tuple[float, Method]:
        if not self.entangled:
            p_value, exact = score.null.tail(score.units)
            return p_value, "exact" if exact else "bound"
        # The bound only matters below the least p-value that the random keys can give, so at any
        # alpha just one of the two tests decides.
        samples, bound = self._samples[0], score.null.bound(score.units)
        if score.units > samples.max() and bound < 1 / (1 + len(samples)):
            return bound, "bound"
        return (1 + int((samples >= score.units).sum())) / (1 + len(samples)), "random_keys"


def _normal_score(p_value: float) -> float:
    return -_NORMAL.inv_cdf(min(p_value, 0.9999))
