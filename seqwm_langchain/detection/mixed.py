"""Tests for a corpus in which only some streams may be marked."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter
from statistics import NormalDist

import numpy as np

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.detection.deduplicator import Deduplicator
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.scores.null import Null
from seqwm_langchain.detection.scores.scorer import Scorer
from seqwm_langchain.detection.scores.weights import UNITS_PER_NAT, Floats, Ints, Table
from seqwm_langchain.detection.statistic import Trial, combined, in_use, totals
from seqwm_langchain.detection.total import Total

_SHARE = 0.05
# Bins of a stream's log-likelihood ratio, and what each scores if that share of streams is marked.
_EDGES = np.arange(-2, 10, 0.5)
_RATIOS = np.exp([*(_EDGES - 0.25), _EDGES[-1] + 0.25])
_UNITS = np.rint(UNITS_PER_NAT * np.log(1 - _SHARE + _SHARE * _RATIOS)).astype(np.int64)
# A stream with more possible scores, from hundreds of calls, shows a mark on its own.
_WIDEST = 1 << 17
# A z that falls this far short of the normal quantile is not worth an exact tail.
_ROUGH = 0.7


def stream_p_values(
    streams: Sequence[Stream], keys: Mapping[str, Key], scheme: Scheme | None
) -> Iterator[tuple[str, str, float]]:
    """(stream id, key name, p-value times the number of such pairs), where that is under 1."""
    own = [
        in_use(totals(Deduplicator().filter(Evidence.of([stream], scheme)))) for stream in streams
    ]
    flat = [total for pair in own for total in pair]
    if not flat:
        return
    sizes = np.array([len(pair) for pair in own])
    starts, scorer, pairs = sizes.cumsum() - sizes, _Batch(flat), len(streams) * len(keys)
    means = np.array([total.null.mean for total in flat])
    deviations = np.array([total.null.deviation or np.inf for total in flat])
    # Leaving a pair out counts it as 1, which is never too small.
    least = max(1.0, -_ROUGH * NormalDist().inv_cdf(1 / (pairs + 1)))
    promising = defaultdict(list)
    for name, key in keys.items():
        each = (scorer.units(key) - means) / deviations
        z = np.maximum(
            np.maximum.reduceat(each, starts), np.add.reduceat(each, starts) / sizes**0.5
        )
        for index in np.flatnonzero(z > least).tolist():
            promising[index].append((z[index], name))
    for index, found in sorted(promising.items()):
        for _, name in sorted(found, reverse=True):
            scores = [total.score(keys[name]) for total in own[index]]
            p_value = Trial(keys[name], scores).chance[0] * pairs
            if p_value >= 1:
                break
            yield streams[index].id, name, p_value


def share_p_values(
    streams: Sequence[Stream], keys: Mapping[str, Key], scheme: Scheme | None
) -> dict[str, float]:
    """For each key, the p-value for "it marked a small share of these streams", corrected.

    A stream scores the log-likelihood ratio of being marked with a small chance, so an unmarked one
    costs next to nothing. No two streams share a keyed value, so the sum has an exact tail.
    """
    deduplicator = Deduplicator()
    pieces = [Evidence.of([stream], scheme) for stream in sorted(streams, key=attrgetter("id"))]
    for evidence in pieces:
        deduplicator.hold(evidence)
    both = [totals(deduplicator.filter(evidence)) for evidence in pieces]
    shares = [share for share in map(_Share, zip(*both, strict=True)) if share.totals]
    found = [share.p_values(keys) for share in shares] or [np.ones(len(keys))]
    p_values = combined(*found) if len(found) == 2 else found[0]
    return dict(zip(keys, np.minimum(1.0, len(keys) * p_values).tolist(), strict=True))


class _Batch:
    """Many totals, scored in one pass for each key."""

    def __init__(self, totals: Sequence[Total]) -> None:
        sizes = np.array([len(total.groups) for total in totals], dtype=np.int64)
        self._starts = sizes.cumsum() - sizes
        self._scorer = Scorer([group for total in totals for group in total.groups])

    def units(self, key: Key) -> Ints:
        return np.add.reduceat(self._scorer.score(key)[0], self._starts)


class _Share:
    """The test on one kind of total, of which each stream has its own."""

    def __init__(self, totals: Sequence[Total]) -> None:
        self.totals = [total for total in totals if 0 < total.null.span < _WIDEST]
        offsets = np.array([total.null.log_mean(1 / UNITS_PER_NAT) for total in self.totals])
        self._edges = UNITS_PER_NAT * (_EDGES + offsets[:, None])

    def p_values(self, keys: Mapping[str, Key]) -> Floats:
        """Each key's own p-value, or 1 once they are too high to matter among so many keys."""
        ordered, scorer = list(keys.values()), _Batch(self.totals)
        bins = ((self._edges < scorer.units(key)[:, None]).sum(axis=1) for key in ordered)
        sums = np.array([_UNITS[each].sum() for each in bins])
        p_values, null = np.ones(len(keys)), None
        for index in np.argsort(-sums, kind="stable"):
            if null is None or any(total.tilted for total in self.totals):
                null = self._null(ordered[index])
            p_values[index] = null.tail(int(sums[index])).p_value
            if p_values[index] * len(keys) >= 1:
                break
        return p_values

    def _null(self, key: Key) -> Null:
        nulls = (total.score(key).null if total.tilted else total.null for total in self.totals)
        pairs = zip(nulls, self._edges, strict=True)
        return Null((Table(_UNITS, null.binned(edges)), 1) for null, edges in pairs)
