"""A test that may be read at any time: bets on the mark, which only its key can win."""

import math
from collections.abc import Sequence

import numpy as np

from seqwm_langchain.core.key import Key
from seqwm_langchain.detection.statistic import Statistic
from seqwm_langchain.detection.tally import Novelty, Tally

# A bold bet wins fastest on intact traffic, and a timid one still wins when little of it is marked.
_BOLDNESS = (1.0, 0.5, 0.2, 0.05)


class Bets:
    """A stake of 1, spread over the keys.

    Attributes:
        log_e_value: The log of what it has become.
        highest: The highest that this has been.
    """

    def __init__(self, keys: Sequence[Key]) -> None:
        self._keys = keys
        self._novelty = Novelty()
        self._bets = np.zeros((len(keys), len(_BOLDNESS)))
        self.log_e_value = self.highest = 0.0

    def add(self, tally: Tally) -> None:
        """Bet on the keyed values in `tally` that no earlier one asked about."""
        new = self._novelty.filter(tally)
        if not (new.draws or new.tilts or new.subsets):
            return
        statistic = Statistic(new)
        for bets, key in zip(self._bets, self._keys, strict=True):
            score = statistic.score(key)
            bets += [statistic.log_e_value(score, boldness) for boldness in _BOLDNESS]
        total = float(np.logaddexp.reduce(self._bets.ravel()))
        self.log_e_value = total - math.log(self._bets.size)
        self.highest = max(self.highest, self.log_e_value)
