"""From a server's raw top logprobs to the distribution that the agent really samples from."""

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple

from seqwm_langchain.core.errors import MarkingError

_VOCABULARY = 100_000


class Sampling(NamedTuple):
    """A request's sampling settings."""

    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    min_p: float = 0.0


class Node:
    """The next token's distribution at one place, in the order that vLLM applies its settings.

    Attributes:
        masses: The probability of each token whose logprob is known.
        omitted: An upper bound on the probability of any other token.
    """

    def __init__(self, logprobs: Mapping[int, float], sampling: Sampling) -> None:
        """`logprobs` are those of the likeliest tokens, with no gap among them."""
        if not logprobs or not all(logprob <= 1e-3 for logprob in logprobs.values()):
            raise _nonsense()
        rest = 1 - sum(map(math.exp, logprobs.values()))
        if not -0.02 < rest < 1:
            raise _nonsense()
        self._sampling, self._peak = sampling, max(logprobs.values())
        ranked = sorted(((self._weight(each), t) for t, each in logprobs.items()), reverse=True)

        edge, least = ranked[-1][0], math.exp(min(logprobs.values()))
        tail = edge * _tail(rest, least, len(ranked), sampling)
        kept = [(weight, token) for weight, token in ranked if weight >= sampling.min_p]
        if 0 < sampling.top_k <= len(kept) or edge < sampling.min_p:
            kept, tail, edge = kept[: max(sampling.top_k, 0) or None], 0.0, 0.0
        sums = list(accumulate(weight for weight, _ in kept))
        self._total = sampling.top_p * (sums[-1] + tail)
        if sampling.top_p < 1 and sums[-1] >= self._total:
            count = next(index for index, total in enumerate(sums) if total >= self._total) + 1
            kept, edge, self._total = kept[:count], 0.0, sums[count - 1]
        self.masses = dict.fromkeys(logprobs, 0.0) | {t: w / self._total for w, t in kept}
        self.omitted = edge / self._total

    def add(self, token: int, logprob: float) -> None:
        """Learn the raw logprob of a token outside the top."""
        weight = self._weight(min(logprob, self._peak))
        mass = weight / self._total if weight >= self._sampling.min_p else 0.0
        self.masses.setdefault(token, min(mass, self.omitted))

    def _weight(self, logprob: float) -> float:
        return math.exp((logprob - self._peak) / self._sampling.temperature)


def _tail(rest: float, least: float, known: int, sampling: Sampling) -> float:
    """The weight of the tokens beyond the `known` top ones, as a multiple of the last one's.

    At temperature 1 with no `top_k` this is exact. Otherwise their mass is taken to fall as a power
    of the rank.
    """
    if rest <= 0 or least <= 0:
        return 0.0

    def area(exponent: float, last: int) -> float:
        span = math.log(max(last / known, 1))
        power = (1 - exponent) * span
        return span * (math.expm1(power) / power if power else 1)

    exponent = 1 + known * least / rest
    kept = area(exponent / sampling.temperature, max(sampling.top_k, 0) or _VOCABULARY)
    return min(rest / least * kept / area(exponent, _VOCABULARY), _VOCABULARY)


def _nonsense() -> MarkingError:
    return MarkingError("The server's logprobs are no probabilities.", "bad_logprobs")
