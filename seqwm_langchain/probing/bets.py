"""From a model's losses, or its answer, to bets on one turn's winner. See docs/probing.md.

Nothing here is shown the winner before the bets stand. The numbers only decide how soon a student
is found: the p-value holds for any.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqwm_langchain.matching.wealth import Floats, log_factors

Losses = Sequence[Sequence[float]]
"""For each draft, the loss of each of its tokens."""

_STAKE = 0.97  # So that one surprise cannot ruin a rule.
_DOUBLINGS = 2.0 ** np.arange(7)
# Tuning lowers the loss of a likely draft least, so a part of the reference often does best.
_REFERENCE_WEIGHTS = (0.5, 0.75, 1.0)


class Bets(NamedTuple):
    """How far each rule favours each draft of a turn.

    Attributes:
        scores: A row for each rule, which bets on a draft in proportion to exp(score).
        plain: One score for each draft, by which the result is explained.
    """

    scores: Floats
    plain: Floats

    @property
    def favoured(self) -> list[int]:
        """The drafts with the highest plain score."""
        return [int(at) for at in np.flatnonzero(self.plain >= self.plain.max() - 1e-9)]

    def settle(self, chances: Sequence[float], winner: int) -> Floats:
        """The log of what each rule's wealth is multiplied by."""
        favour = np.exp(np.maximum(self.scores - self.scores.max(axis=1, keepdims=True), -50))
        return log_factors(np.array(_STAKE), favour[:, winner], favour @ np.array(chances))


def on_losses(suspect: Losses, reference: Losses | None) -> Bets:
    """Favour the drafts whose loss is low, for what the reference or their length would suggest."""
    total, tokens = _sums(suspect)
    usual, usual_tokens = tokens * total.sum() / tokens.sum(), tokens
    if reference is not None:
        usual, usual_tokens = _sums(reference)
    rows = []
    for weight in _REFERENCE_WEIGHTS:
        gain, mean_gain = weight * usual - total, weight * usual / usual_tokens - total / tokens
        rows += [np.outer(0.02 * _DOUBLINGS, gain), np.outer(0.5 * _DOUBLINGS, mean_gain)]
    return Bets(np.concatenate(rows), usual / usual_tokens - total / tokens)


def on_nearness(nearness: Floats) -> Bets:
    """Favour the drafts that are near the model's answer, on a scale from 0 to 1."""
    # High powers bet only on an answer that all but repeats a draft.
    return Bets(np.concatenate([np.outer(_DOUBLINGS / 2, nearness**n) for n in (1, 4)]), nearness)


def _sums(losses: Losses) -> tuple[Floats, Floats]:
    return np.array([sum(each) for each in losses]), np.array([float(len(e)) for e in losses])
