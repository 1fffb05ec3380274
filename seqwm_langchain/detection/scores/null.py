"""The distribution of a score under a random key: a sum of independent whole numbers."""

import math
from collections.abc import Iterable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqwm_langchain.detection.scores.weights import Floats, Ints, Table

SMALLEST_P = 1e-300
_LARGEST_GRID = 1 << 23
_NEGLIGIBLE = 1e-22
_SLOTS = 1 << 16


class Tail(NamedTuple):
    """The chance of a score at least as high, and whether it is exact or only an upper bound."""

    p_value: float
    exact: bool = True


class Null:
    """A sum in which each table is drawn from a given number of times."""

    def __init__(self, terms: Iterable[tuple[Table, int]]) -> None:
        self._terms = list(terms)
        self._log_means: dict[float, float] = {}
        width = max((len(table.units) for table, _ in self._terms), default=1)
        self._counts = np.array([count for _, count in self._terms], dtype=np.int64)
        self._units = np.zeros((len(self._terms), width), dtype=np.int64)
        self._chances = np.zeros((len(self._terms), width))
        for row, ((units, chances), _) in enumerate(self._terms):
            self._units[row] = units[0]
            self._units[row, : len(units)] = units
            self._chances[row, : len(units)] = chances

    @property
    def mean(self) -> float:
        """The mean score of random keys."""
        return self._untilted[1]

    @property
    def deviation(self) -> float:
        """Their standard deviation."""
        return self._untilted[2]

    def z(self, score: float) -> float:
        """How many standard deviations `score` lies above the mean."""
        return (score - self.mean) / self.deviation if self.deviation > 1e-9 else 0.0

    def moments(self, theta: float) -> tuple[float, float, float]:
        """log E[exp(theta * score)], and the mean and deviation once reweighted by that."""
        chances, log_total = self._reweighted(theta)
        means = (chances * self._units).sum(axis=1)
        variances = (chances * (self._units - means[:, None]) ** 2).sum(axis=1)
        return log_total, float(self._counts @ means), math.sqrt(self._counts @ variances)

    def log_mean(self, theta: float) -> float:
        """log E[exp(theta * score)]. Many keys ask for the same few."""
        if theta not in self._log_means:
            self._log_means[theta] = self._reweighted(theta)[1]
        return self._log_means[theta]

    def sample(self, size: int, rng: np.random.Generator) -> Ints:
        """The scores of `size` simulated random keys."""
        scores = np.zeros(size, dtype=np.int64)
        for (units, chances), count in self._terms:
            slots = chances * _SLOTS
            if count <= 20 * len(units) and (slots == slots.round()).all():
                # Sixteen random bits pick an outcome exactly, and several times faster.
                wheel = np.repeat(units, slots.astype(np.int64))
                spins = rng.integers(_SLOTS, size=(count, size), dtype=np.uint16)
                scores += wheel.take(spins).sum(axis=0)
            elif count > 2 * len(units):
                scores += rng.multinomial(count, chances / chances.sum(), size) @ units
            else:
                outcomes = np.searchsorted(chances.cumsum()[:-1], rng.random((size, count)))
                scores += units[outcomes].sum(axis=1)
        return scores

    def bound(self, score: int) -> float:
        """Chernoff's bound on the chance of reaching `score`."""
        if score <= self.mean or not self._step:
            return 1.0
        theta = self._saddle_point(score)
        return _rounded_up(math.exp(min(0.0, self.moments(theta)[0] - theta * score)))

    def tail(self, score: int) -> Tail:
        """The chance that a random key reaches `score`, rounded up.

        Reweighting by exp(theta * score) moves the bulk of the distribution to `score`, where a
        Fourier transform computes it to full relative precision however far out that is. The
        transform wraps around, which can only add to the answer.
        """
        least, step = self._least, self._step
        if score <= least or not step:
            return Tail(1.0)
        if self.z(score) < -5:
            return Tail(1.0, exact=False)
        score += (least - score) % step
        theta = self._saddle_point(score)
        log_total, mean, deviation = self.moments(theta)
        log_bound = log_total - theta * score  # Chernoff's
        if log_bound < math.log(SMALLEST_P):
            return Tail(SMALLEST_P, exact=False)
        reach = max(mean - score, 0) + 10 * deviation + 4 * int(self._offsets.max())
        size = 1 << math.ceil(math.log2(max(reach, (25 - log_bound) / theta, 2 * step) / step))
        if size > _LARGEST_GRID:
            return Tail(self.bound(score), exact=False)
        masses = np.roll(self._wrapped(theta, size), -((score - least) // step % size))
        share = float((masses * np.exp(-theta * step * np.arange(size))).sum())
        rounding = 1e-15 * (int(self._counts.sum()) + 100)
        return Tail(_rounded_up(math.exp(log_bound) * (share + rounding)))

    def survival(self, scores: Ints) -> Floats:
        """The chance of reaching each of many `scores`, good to about 1e-10."""
        if not self._step:
            return np.ones(len(scores))
        reach = (10 * self.deviation + 4 * int(self._offsets.max())) / self._step
        low = max(0, int((self.mean - self._least) / self._step - reach))
        size = 1 << max(1, min(self.span, int(2 * reach)).bit_length())
        masses = np.roll(self._wrapped(0.0, size), -(low % size))
        steps = ((scores - self._least) // self._step - low).clip(0, size - 1)
        return np.asarray(masses[::-1].cumsum()[::-1][steps].clip(1e-12, 1))

    @property
    def log_least_p(self) -> float:
        """The log of the chance of the highest score: no p-value can be lower."""
        top = self._units == self._units.max(axis=1)[:, None]
        return float(self._counts @ np.log((self._chances * top).sum(axis=1)))

    def binned(self, edges: Floats) -> Floats:
        """The chance of a score in each gap between `edges`, and at either end, rounded up."""
        size = 1 << max(1, self.span.bit_length())  # Wide enough that nothing wraps around.
        scores = self._least + self._step * np.arange(size)
        masses = self._wrapped(0.0, size).clip(0) if self._step else np.array([1.0, 0.0])
        chances = np.bincount(edges.searchsorted(scores), masses, len(edges) + 1)
        return chances.astype(np.float64) + 1e-11

    @property
    def span(self) -> int:
        """How many steps lie between the least score and the highest."""
        return int(self._counts @ self._offsets.max(axis=1)) // (self._step or 1)

    @cached_property
    def _least(self) -> int:
        return int(self._counts @ self._units.min(axis=1))

    @cached_property
    def _offsets(self) -> Ints:
        return self._units - self._units.min(axis=1)[:, None]  # type: ignore[no-any-return]

    @cached_property
    def _step(self) -> int:
        """What all possible scores differ by multiples of, or 0 if there is only one."""
        return int(np.gcd.reduce(self._offsets, axis=None))

    @cached_property
    def _untilted(self) -> tuple[float, float, float]:
        return self.moments(0.0)

    def _reweighted(self, theta: float) -> tuple[Floats, float]:
        highest = self._units.max(axis=1)
        weights = self._chances * np.exp(theta * (self._units - highest[:, None]))
        totals = weights.sum(axis=1)
        return weights / totals[:, None], float(self._counts @ (np.log(totals) + theta * highest))

    def _saddle_point(self, score: int) -> float:
        """Roughly the theta whose mean is `score`. Any positive theta gives a true bound."""
        low, high = 1.5 / max(self.deviation, int(self._offsets.max()) / 4), 40 / self._step
        for _ in range(14):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self.moments(middle)[1] < score else (low, middle)
        return low

    def _wrapped(self, theta: float, size: int) -> Floats:
        """The reweighted distribution of the steps above the least score, modulo `size`."""
        chances, _ = self._reweighted(theta)
        spectrum = np.ones(size // 2 + 1, dtype=np.complex128)
        live = np.arange(len(spectrum))
        roots = _roots(size) if size <= _SLOTS else _roots.__wrapped__(size)
        for row in np.argsort(-self._counts, kind="stable"):
            possible = chances[row] > 0
            steps, masses = self._offsets[row, possible] // self._step, chances[row, possible]
            if len(live) * len(steps) < 2 * size:
                factor = masses @ roots[np.outer(steps, live) & (size - 1)]
            else:
                factor = np.fft.rfft(np.bincount(steps % size, masses, size))[live]
            spectrum[live] *= factor ** int(self._counts[row])
            # No factor exceeds 1, so a frequency that has died out stays so.
            live = live[np.abs(spectrum[live]) > _NEGLIGIBLE]
        return np.fft.irfft(spectrum, size)


@cache
def _roots(size: int) -> NDArray[np.complex128]:
    return np.asarray(np.exp(-2j * np.pi / size * np.arange(size)))


def _rounded_up(p_value: float) -> float:
    return min(1.0, max(p_value * (1 + 1e-7), SMALLEST_P))
