"""From a tally and a key to a p-value.

A log that says which draws marked it has one total. A bare log has two: one for all that is known
to be in play, which is at least the tool draw, and one for the call draws that may have been made.
They share no keyed value, so their p-values are independent, and `combined` joins them.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from statistics import NormalDist

import numpy as np

from seqwm_langchain.core.key import Key
from seqwm_langchain.core.keyed import CONTEXT_SIZE
from seqwm_langchain.detection.result import Method
from seqwm_langchain.detection.scores.null import SMALLEST_P
from seqwm_langchain.detection.scores.weights import ARGUMENTS, HABIT, Floats, Ints
from seqwm_langchain.detection.tally import Tally
from seqwm_langchain.detection.total import Score, Total

# What the call draws, and both totals together, get of the level at which the first is tested.
_SHARE = 0.5
PRICES = 1 + 2 * _SHARE, (1 + 2 * _SHARE) / _SHARE
"""The most that `combined` multiplies the first p-value by, and the second."""
_HABITUAL = 5  # Arguments written in so many contexts were seldom in doubt.
_FEWEST_FOR_RANKS = 1000
_NORMAL = NormalDist()


def totals(tally: Tally) -> tuple[Total, Total]:
    """What is known to be in play, and the call draws that may have been made. Either may be 0."""
    untold = [site for site in tally.untold if site not in tally.races and site not in tally.draws]
    times = Counter(site[CONTEXT_SIZE:] for site in untold)
    levels = {s: HABIT if times[s[CONTEXT_SIZE:]] >= _HABITUAL else ARGUMENTS for s in untold}
    return Total(tally), Total(Tally(draws=levels))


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
    """One key's scores, beside those of random keys. No p-value here allows for other keys."""

    def __init__(self, key: Key, scores: Sequence[Score], random_keys: int = 0) -> None:
        self.key = key
        self._scores = scores
        self.entangled = scores[0].total.entangled
        self.random_keys = max(random_keys, _FEWEST_FOR_RANKS * self.entangled)

    @cached_property
    def chance(self) -> tuple[float, Method]:
        """The chance that a random key looks as marked, and how it was found."""
        p_value, method = self._chance(self._scores[0])
        if len(self._scores) == 1:
            return p_value, method
        second, exact = self._scores[1].null.tail(self._scores[1].units)
        both = float(combined(np.array([p_value]), np.array([second]))[0])
        is_bound = not exact or both <= SMALLEST_P
        return both, "bound" if is_bound and method == "exact" else method

    @property
    def score(self) -> float:
        """The total in points. Two totals give the normal score that has their p-value."""
        first, *more = self._scores
        return _normal_score(self.chance[0]) if more else first.units / first.total.scale

    @property
    def z(self) -> float:
        """How many standard deviations `score` lies above that of random keys."""
        first, *more = self._scores
        if more:
            return self.score
        return (first.units - first.null.mean) / self.deviation if self.deviation > 1e-9 else 0.0

    @property
    def deviation(self) -> float:
        """The standard deviation of the first total under random keys, in units."""
        return float(self._samples[0].std()) if self.entangled else self._scores[0].null.deviation

    def random_scores(self) -> Floats:
        """`score` under each simulated random key."""
        first, *more = self._scores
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
        return [score.total.sample(score.tables, self.random_keys, rng) for score in self._scores]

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
