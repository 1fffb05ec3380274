"""A test that may be read at any time: bets on the mark, which only its key can win."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from seqwm_langchain.core.key import Key
from seqwm_langchain.core.keyed import CONTEXT_SIZE
from seqwm_langchain.detection.deduplicator import Deduplicator
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.scores.weights import Floats, Ints
from seqwm_langchain.detection.statistic import layered_totals, totals
from seqwm_langchain.detection.steps import Use
from seqwm_langchain.detection.views import View

# A bold bet wins fastest on intact traffic, and a timid one still wins when little of it is marked.
# What is not bet at all lets either total win where the other was never drawn.
_BOLDNESS = (1.0, 0.5, 0.2, 0.05, 0.0)
_LOG_STAKES = np.log([[0.2, 0.2, 0.2, 0.2, 0.2], [0.2, 0.1, 0.1, 0.1, 0.5]])
# The stakes on three views of bare turns: all of them, first uses, and early turns.
_VIEWS = View(range(4)), View([1, 3]), View([2, 3])
_LOG_VIEWS = np.log([0.9, 0.05, 0.05])
_EARLY = 4
_NAMED = len(_LOG_VIEWS)  # The row of the bets on turns that name the key.
SHAPE = (_NAMED + 1, *_LOG_STAKES.shape)
"""That of one key's bets."""

_MOST_VALUES = 200_000
# What all later periods get of alpha. Each has values enough to make up for so little.
_LATER = 1e-7


@dataclass(eq=False)
class Bets:
    """A stake of 1, spread over the keys. What the first total wins rides on the second.

    No keyed value may be bet on twice, and remembering them all would take ever more memory. So
    when it is full, a new period starts with a new stake. The periods share alpha.

    Attributes:
        wealth: The log of each bet of each key.
        best: For each key, the log of the highest that its part of the stake has been.
        highest: The same for the whole stake.
        contexts: Those of the bare turns in this period.
    """

    wealth: Floats
    best: Floats
    highest: float = 0.0
    log_e_value: float = 0.0
    period: int = 0
    deduplicator: Deduplicator = field(default_factory=Deduplicator)
    contexts: set[bytes] = field(default_factory=set)

    @classmethod
    def on(cls, keys: int) -> "Bets":
        """The bets on so many keys, before any traffic."""
        return cls(np.broadcast_to(_LOG_STAKES, (keys, *SHAPE)).copy(), np.full(keys, -np.inf))

    def add(self, evidence: Evidence, keys: Mapping[str, tuple[int, Key]]) -> None:
        """Bet on the keyed values in `evidence` that no earlier one asked about.

        Args:
            keys: Each key with its number, by fingerprint.
        """
        if len(self.deduplicator) + len(self.contexts) > _MOST_VALUES:
            self.wealth[:], self.log_e_value, self.period = _LOG_STAKES, 0.0, self.period + 1
            self.deduplicator, self.contexts = Deduplicator(), set()
        parts = [
            (own, self.deduplicator.filter(part)) for own, part in evidence.by_fingerprint().items()
        ]
        for fingerprint, new in parts:
            if new.values and fingerprint in keys:
                self._bet_on_named(new, *keys[fingerprint])
            elif new.values:
                self._bet_on_others(new, keys)
        if any(new.values for _, new in parts):
            self._settle()

    def _bet_on_named(self, new: Evidence, number: int, key: Key) -> None:
        for bets, total in zip(self.wealth[number, _NAMED], totals(new), strict=True):
            if total.varies:
                score = total.score(key)
                bets += [score.log_e_value(boldness) for boldness in _BOLDNESS]

    def _bet_on_others(self, new: Evidence, keys: Mapping[str, tuple[int, Key]]) -> None:
        has_views = bool(new.bare_tools or new.bare_calls)
        layers = [self._layers(inputs) for inputs in new.bare()]
        for index, total in enumerate(layered_totals(new, len(_VIEWS[0]), layers)):
            for number, key in keys.values() if total.varies else ():
                score = total.score(key)
                views = map(score.narrowed, _VIEWS) if has_views else [score]
                won = [[view.log_e_value(boldness) for boldness in _BOLDNESS] for view in views]
                self.wealth[number, :_NAMED, index] += won

    def _layers(self, inputs: Mapping[bytes, Use]) -> Ints:
        layers = dict.fromkeys(inputs, 0)
        for (_, position), keyed_input in sorted(
            (use, keyed_input) for keyed_input, use in inputs.items()
        ):
            context = keyed_input[: CONTEXT_SIZE // 4]
            layers[keyed_input] = 2 * (position < _EARLY) + (context not in self.contexts)
            self.contexts.add(context)
        return np.fromiter(layers.values(), np.int64, len(layers))

    def _settle(self) -> None:
        rows = np.logaddexp.reduce(self.wealth, axis=3).sum(axis=2)
        by_key = np.logaddexp.reduce(rows[:, :_NAMED] + _LOG_VIEWS, axis=1) + rows[:, _NAMED]
        by_key -= math.log(len(by_key))
        self.log_e_value = float(np.logaddexp.reduce(by_key))
        share = _LATER / (self.period * (self.period + 1)) if self.period else 1 - _LATER
        self.best = np.maximum(self.best, by_key + math.log(share))
        self.highest = max(self.highest, self.log_e_value + math.log(share))
