"""Tests for a corpus in which only some streams may be marked."""

from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter

import numpy as np

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.detection.novelty import Novelty
from seqwm_langchain.detection.scores.null import Null
from seqwm_langchain.detection.scores.weights import UNITS_PER_NAT, Floats, Table
from seqwm_langchain.detection.statistic import Trial, combined, in_use, rough_z, totals
from seqwm_langchain.detection.tally import Tally
from seqwm_langchain.detection.total import Score, Total

_SHARE = 0.05
# Bins of a stream's log-likelihood ratio, and what each scores if that share of streams is marked.
_EDGES = np.arange(-2, 10, 0.5)
_RATIOS = np.exp([*(_EDGES - 0.25), _EDGES[-1] + 0.25])
_UNITS = np.rint(UNITS_PER_NAT * np.log(1 - _SHARE + _SHARE * _RATIOS)).astype(np.int64)
# A stream with more possible scores, from hundreds of calls, shows a mark on its own.
_WIDEST = 1 << 17


def stream_p_values(
    streams: Sequence[Stream], keys: Mapping[str, Key], scheme: Scheme | None
) -> Iterator[tuple[str, str, float]]:
    """(stream id, key name, p-value times the number of such pairs), where that is under 1."""
    for stream in streams:
        own = in_use(totals(Novelty().filter(Tally.of([stream], scheme))))
        scores = {name: [total.score(key) for total in own] for name, key in keys.items()}
        for z, name in sorted(((rough_z(scores[name]), name) for name in keys), reverse=True):
            # Leaving a pair out counts it as 1, which is never too small.
            if z <= 1:
                break
            p_value = Trial(keys[name], scores[name]).chance[0] * len(streams) * len(keys)
            if p_value >= 1:
                break
            yield stream.id, name, p_value


def share_p_values(
    streams: Sequence[Stream], keys: Mapping[str, Key], scheme: Scheme | None
) -> dict[str, float]:
    """For each key, the p-value for "it marked a small share of these streams", corrected.

    A stream scores the log-likelihood ratio of being marked with a small chance, so an unmarked one
    costs next to nothing. No two streams share a keyed value, so the sum has an exact tail.
    """
    novelty = Novelty()
    tallies = [Tally.of([stream], scheme) for stream in sorted(streams, key=attrgetter("id"))]
    for tally in tallies:
        novelty.hold(tally)
    both = [totals(novelty.filter(tally)) for tally in tallies]
    shares = [share for share in map(_Share, zip(*both, strict=True)) if share.totals]
    found = [share.p_values(keys) for share in shares] or [np.ones(len(keys))]
    p_values = combined(*found) if len(found) == 2 else found[0]
    return dict(zip(keys, np.minimum(1.0, len(keys) * p_values).tolist(), strict=True))


class _Share:
    """The test on one kind of total, of which each stream has its own."""

    def __init__(self, totals: Sequence[Total]) -> None:
        self.totals = [total for total in totals if 0 < total.null.span < _WIDEST]
        self._edges = [
            UNITS_PER_NAT * (_EDGES + total.null.moments(1 / UNITS_PER_NAT)[0])
            for total in self.totals
        ]

    def p_values(self, keys: Mapping[str, Key]) -> Floats:
        """Each key's own p-value, or 1 once they are too high to matter among so many keys."""
        ordered = list(keys.values())
        sums = np.array([self._sum(self._scores(key)) for key in ordered])
        p_values, null = np.ones(len(keys)), None
        for index in np.argsort(-sums, kind="stable"):
            scores = self._scores(ordered[index])
            if null is None or any(score.tilted for score in scores):
                pairs = zip(scores, self._edges, strict=True)
                null = Null((Table(_UNITS, score.null.binned(edges)), 1) for score, edges in pairs)
            p_values[index] = null.tail(int(sums[index])).p_value
            if p_values[index] * len(keys) >= 1:
                break
        return p_values

    def _scores(self, key: Key) -> list[Score]:
        return [total.score(key) for total in self.totals]

    def _sum(self, scores: list[Score]) -> int:
        pairs = zip(scores, self._edges, strict=True)
        return sum(int(_UNITS[edges.searchsorted(score.units)]) for score, edges in pairs)
