"""Our reimplementation of Agent Guide (Huang, Yang and Zhou, arXiv 2504.05871)."""

import math
from collections.abc import Iterable

from benchmarks.evaluation.methods.base import (
    Distribution,
    Finding,
    Log,
    Method,
    Player,
    records,
    sample,
    weighted_hits,
)
from seqwm_langchain import Key
from seqwm_langchain.core import keyed


class AgentGuide(Method):
    """Favours a subset keyed by the step's number, by a factor of exp(`gamma`).

    Steps are numbered through the whole log, so that each is a fresh trial. The detector counts
    hits, as the binomial z-test does, but takes the exact tail, and weights each step by its
    probability where the log has one.
    """

    def __init__(self, guided: int = 3, gamma: float = 2.0) -> None:
        super().__init__("Agent Guide", f"agent guide {guided} {gamma}")
        self._guided, self._boost = guided, math.exp(gamma)

    def pick(self, player: Player, distribution: Distribution) -> str:
        subset = self._subset(player.key, player.before + len(player.stream.turns), distribution)
        weights = {name: p * self._boost ** (name in subset) for name, p in distribution.items()}
        return sample(weights, player.rng)

    def test(self, key: Key, log: Log) -> Finding:
        trials = []
        for number, record in enumerate(records(log)):
            offered = record.offered or ()
            if subset := self._subset(key, number, offered):
                chance = len(subset) / len(offered)
                weight = self._log_odds_ratio(record.probability or 0.0, chance)
                trials.append((record.name in subset, chance, weight))
        return weighted_hits(trials)

    def _subset(self, key: Key, number: int, offered: Iterable[str]) -> set[str]:
        names = sorted(offered)
        values = keyed.uniforms(key, [f"agent guide/{number}/{name}".encode() for name in names])
        return {names[index] for index in values.argsort()[: min(self._guided, len(names) - 1)]}

    def _log_odds_ratio(self, p: float, chance: float) -> float:
        """How much likelier a tool of probability `p` is to win when it is guided."""
        losers = (1 - p) * (1 + chance * (self._boost - 1))
        return math.log(self._boost * (p + losers) / (p * self._boost + losers))
