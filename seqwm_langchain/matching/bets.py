"""From pairs to bets: which drafts each rule favours at each turn, and how much it stakes.

The numbers here only decide how soon a copy is found. The p-value holds for any.
"""

from typing import NamedTuple

import numpy as np

from seqwm_langchain.matching.arrays import Hashes, Indices, is_first
from seqwm_langchain.matching.material import mixed
from seqwm_langchain.matching.pairs import Drafts, Pairs
from seqwm_langchain.matching.wealth import Floats, log_factors


class Rule(NamedTuple):
    """One idea of what became of our calls. A score counts in features that nothing else has.

    Attributes:
        name: That idea.
        share: Its share of the first stake.
        bar: The score from which a piece is worth a bet.
        missing: What each feature costs that the draft has and the piece lacks.
        extra: What each costs that only the piece has. At 0, a piece may hold many calls.
        spare: How many features a cut may spoil for free: the piece's, or if it may hold many
            calls, the draft's.
        most: The highest stake.
        placed: Whether only pieces at the turn's own place count.
        unique: Whether only shared features that nothing else has add to the score.
    """

    name: str
    share: float
    bar: float
    missing: float
    extra: float
    spare: int = 0
    most: float = 0.98
    placed: bool = False
    unique: bool = False


# The rules with small shares are for material that also holds many calls much like ours.
RULES: tuple[Rule, ...] = (
    Rule("whole", 3, bar=1.3, missing=2.5, extra=1),
    Rule("whole", 1, bar=2.5, missing=2, extra=2, most=0.9, unique=True),
    Rule("whole", 0.5, bar=0, missing=2, extra=2, most=0.3),
    Rule("reworded", 3, bar=-0.8, missing=0.11, extra=0.3, spare=3, most=0.97),
    Rule("reworded", 0.5, bar=2.5, missing=0.15, extra=0.02, most=0.6),
    Rule("reworded", 0.3, bar=2.5, missing=0.04, extra=0.04, most=0.9, unique=True),
    Rule("cut short", 3, bar=1.4, missing=0.06, extra=6, spare=3, most=0.99),
    Rule("cut short", 0.5, bar=1, missing=0.01, extra=10, spare=3, most=0.9),
    Rule("cut short", 0.3, bar=2.5, missing=0, extra=6, spare=3, most=0.9, unique=True),
    Rule("inside other text", 1, bar=3, missing=0.6, extra=0),
    Rule("inside other text", 0.3, bar=2.5, missing=0.3, extra=0, most=0.9, unique=True),
    Rule("the start of a longer text", 0.5, bar=1, missing=1.5, extra=0, spare=3),
    Rule("at its place", 2, bar=0, missing=0.3, extra=0.3, placed=True),
)
_SAME, _PLACED, _DIGEST_ALONE = 0.8, 10.0, 6.0  # What each adds to a score.
_STOCK, _COPIED, _MOST_COPIES = 4.5, 2.4, 3  # What a call loses for being common.
_RARE = 2.5  # How much more a missing feature costs if nothing else has it.
_MARGIN = 0.5  # By how much a turn must be nearer to a piece than the calls served before it.
_RAMP, _SHARPNESS = 3.4, 0.8  # How fast the stake, and a draft's part of it, grow with the score.
_NOTHING = -1e4


class Bets(NamedTuple):
    """One rule's bets.

    Attributes:
        factors: For each turn, the log of what its bet multiplies the wealth by.
        stakes: For each turn, the share of the wealth that is bet.
        nearest: For each draft that is about the nearest of its turn, the piece that backs it.
            For any other, 0.
    """

    factors: Floats
    stakes: Floats
    nearest: Hashes


class PairTable:
    """The pairs, in an order in which each piece's turns follow one another."""

    def __init__(self, drafts: Drafts, pairs: Pairs, winners: Indices) -> None:
        self._drafts, self._pairs, self._winners = drafts, pairs, drafts.starts + winners
        turns, pieces = drafts.turns[pairs.draft], mixed(pairs.piece, pairs.place)
        self._order = np.lexsort((turns, pieces))
        first = is_first(pieces[self._order])
        self._group = np.cumsum(first)
        new_turn = first | is_first(turns[self._order])
        self._start = np.maximum.accumulate(np.where(new_turn, np.arange(len(first)), 0))
        self._won = (pairs.draft == self._winners[turns])[self._order]

    def bets(self, rule: Rule) -> Bets:
        """Bet on the drafts that the material favours, the more the nearer it is to them."""
        drafts, pairs = self._drafts, self._pairs
        scores = _scores(pairs, rule)
        leads = scores - rule.bar
        if rule.extra:  # A piece is a copy of one call, which may have been served already.
            leads = np.minimum(leads, scores - self._served_before(scores) - _MARGIN)
        best = np.full(len(drafts.turns), _NOTHING)
        np.maximum.at(best, pairs.draft, leads)
        top = np.maximum.reduceat(best, drafts.starts)
        favour = np.exp(np.maximum(_SHARPNESS * (best - top[drafts.turns]), -50))
        expected = np.add.reduceat(favour * drafts.chances, drafts.starts)
        stakes = rule.most * -np.expm1(-np.maximum(top, 0) / _RAMP)
        nearest = np.zeros(len(best), np.uint64)
        [backing] = np.nonzero((leads == best[pairs.draft]) & (favour[pairs.draft] >= 0.5))
        nearest[pairs.draft[backing]] = np.maximum(pairs.piece[backing], np.uint64(1))
        return Bets(log_factors(stakes, favour[self._winners], expected), stakes, nearest)

    def _served_before(self, scores: Floats) -> Floats:
        """Each piece's best score for a call that we served at a strictly earlier turn."""
        lift = self._group * -4 * _NOTHING  # So that no maximum runs on into the next piece.
        served = np.where(self._won, scores[self._order], _NOTHING)
        so_far = np.concatenate([[0], np.maximum.accumulate(np.floor(served * 16) / 16 + lift)])
        before = np.empty(len(scores))
        before[self._order] = so_far[self._start] - lift
        return before


def _scores(pairs: Pairs, rule: Rule) -> Floats:
    unseen = _DIGEST_ALONE - _COPIED * np.log(np.minimum(pairs.copies, _MOST_COPIES))
    shared = np.where(pairs.shared < 0, unseen, pairs.unique if rule.unique else pairs.shared)
    missing = pairs.missing_count + _RARE * pairs.missing
    if not rule.extra:
        missing = missing * np.maximum(1 - rule.spare / np.maximum(pairs.missing_count, 1), 0)
    scores = (
        (shared * (pairs.copies == 1) if rule.unique else shared)
        + _SAME * np.sqrt(pairs.same)
        + _PLACED * pairs.is_placed
        - _STOCK * np.log1p(pairs.earlier)
        - rule.missing * missing
        - rule.extra * np.maximum(pairs.extra_count - rule.spare, 0)
    )
    counted = pairs.is_placed if rule.placed else True
    return np.where(counted, np.clip(scores, _NOTHING, -_NOTHING), _NOTHING)
