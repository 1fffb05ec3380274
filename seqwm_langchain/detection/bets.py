"""A test that may be read at any time: bets on the mark, which only its key can win."""

import math
from collections.abc import Sequence

import numpy as np

from seqwm_langchain.core.key import Key
from seqwm_langchain.detection.novelty import Novelty
from seqwm_langchain.detection.statistic import totals
from seqwm_langchain.detection.tally import Tally

# A bold bet wins fastest on intact traffic, and a timid one still wins when little of it is marked.
# What is not bet at all lets either total win where the other was never drawn.
_BOLDNESS = (1.0, 0.5, 0.2, 0.05, 0.0)
_LOG_STAKES = np.log([[0.2, 0.2, 0.2, 0.2, 0.2], [0.2, 0.1, 0.1, 0.1, 0.5]])


class Bets:
    """A stake of 1, spread over the keys. What the first total wins rides on the second.

    Attributes:
        log_e_value: The log of what it has become.
        highest: The highest that this has been.
    """

    def __init__(self, keys: Sequence[Key]) -> None:
        self._keys = keys
        self._novelty = Novelty()
        self._bets = np.tile(_LOG_STAKES, (len(keys), 1, 1))
        self.log_e_value = self.highest = 0.0

    def add(self, tally: Tally) -> None:
        """Bet on the keyed values in `tally` that no earlier one asked about."""
        new = self._novelty.filter(tally)
        if not new.values:
            return
        for index, total in enumerate(totals(new)):
            for bets, key in zip(self._bets, self._keys, strict=True) if total.varies else ():
                score = total.score(key)
                bets[index] += [score.log_e_value(boldness) for boldness in _BOLDNESS]
        by_key = np.logaddexp.reduce(self._bets, axis=2).sum(axis=1)
        self.log_e_value = float(np.logaddexp.reduce(by_key)) - math.log(len(self._keys))
        self.highest = max(self.highest, self.log_e_value)
