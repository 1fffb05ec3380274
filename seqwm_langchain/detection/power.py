"""Whether a log holds enough to tell, estimated without the key."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Self

from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.scores.null import SMALLEST_P, Null
from seqwm_langchain.detection.scores.weights import UNITS_PER_NAT, UNKNOWN, draw_table
from seqwm_langchain.detection.statistic import PRICES, Statistic
from seqwm_langchain.detection.total import Score, Total

ENOUGH = 0.8
"""Under this chance of detecting a marked log, a miss is inconclusive."""

_MOSTLY = 0.9
_LEANS = 1.3  # One random key in ten has a z this high.
_ADVICE = {
    "shadow": "A shadow trace is never evidence. Give it to `seqwm assess`.",
    "repeated_context": "Only a context's first use is keyed. Add varied requests.",
    "budget": "Add calls, or raise the budget.",
}
_NORMAL = NormalDist()


@dataclass(frozen=True)
class Outlook:
    """How a marked log with some evidence would score, in units.

    Attributes:
        gap: By how much its score is expected to exceed the mean of random keys.
        spread: The standard deviation of its score.
        deviation: That of random keys.
        log_least_p: The log of the p-value of a perfect score.
    """

    gap: float
    spread: float
    deviation: float
    log_least_p: float

    @classmethod
    def of(cls, weighted: Null, subset_gap: float, deviation: float) -> Self:
        """The outlook of a statistic with this `weighted` part and this `deviation` in all."""
        # Weights are log-likelihood ratios, so reweighting by them gives a marked log's scores.
        _, mean, spread = weighted.moments(1 / UNITS_PER_NAT)
        subset_variance = max(0.0, deviation**2 - weighted.deviation**2)
        spread = math.sqrt(spread**2 + subset_variance)
        log_least_p = -math.inf if subset_gap else weighted.log_least_p
        return cls(mean - weighted.mean + subset_gap, spread, deviation, log_least_p)

    def power(self, alpha: float) -> float:
        """The chance that it is detected."""
        if self.is_empty or self.log_least_p > math.log(max(alpha, SMALLEST_P)):
            return 0.0
        return _NORMAL.cdf((self.gap - self._threshold(alpha)) / self.spread)

    def calls_needed(self, calls: int, alpha: float) -> int:
        """How many more calls like these bring the power to `ENOUGH`, rounded up to two digits."""
        if self.is_empty:  # Nothing to go by, so assume a typical agent.
            typical = Null([(draw_table(UNKNOWN), 1)])
            return self.of(typical, 0, typical.deviation).calls_needed(1, alpha)
        needed_gap = self._threshold(alpha) + _NORMAL.inv_cdf(ENOUGH) * self.spread
        perfect = math.log(max(alpha, SMALLEST_P)) / min(self.log_least_p, -1e-9)
        more = max(1, math.ceil(calls * (max((needed_gap / self.gap) ** 2, perfect) - 1)))
        unit: int = 10 ** max(0, len(str(more)) - 2)
        return -(-more // unit) * unit

    @property
    def is_empty(self) -> bool:
        """Whether every key gets the same score, so that such calls tell nothing."""
        return min(self.gap, self.spread) < 1e-9

    def _threshold(self, alpha: float) -> float:
        return -_NORMAL.inv_cdf(max(alpha, SMALLEST_P)) * self.deviation


def outlook(
    evidence: Evidence, totals: tuple[Total, Total], deviation: float | None
) -> tuple[Outlook, float]:
    """The outlook of a log, and the factor by which it pays for not saying which draws marked it.

    Such a log may have had one draw only. So its tools must be enough on their own, unless it all
    but always calls the same one, which leaves doubt only in the arguments.

    Args:
        deviation: That of the first total under random keys, if its `null` does not give it.
    """
    known, calls = totals
    if calls.varies and (_keeps_to_one_tool(evidence) or not known.varies):
        return Outlook.of(calls.null, 0, calls.null.deviation), PRICES[1] if known.varies else 1
    found = Outlook.of(known.weighted, evidence.subset_gap, deviation or known.null.deviation)
    return found, PRICES[0] if calls.varies else 1


def leaning(statistic: Statistic, scores: Sequence[Score]) -> tuple[Outlook, float] | None:
    """The outlook and price of a bare log whose `scores` already lean towards the key.

    `outlook` has to assume the weaker draw, and a typical agent. A lean shows which draw marked the
    log and about how strongly. It is partly luck, so the gap is put halfway to the typical one.
    """
    score = max(scores, key=lambda score: score.rough_z)
    if statistic.evidence.with_probability or score.total.entangled or score.rough_z < _LEANS:
        return None
    null = score.total.null
    typical = Outlook.of(score.total.weighted, statistic.evidence.subset_gap, null.deviation)
    gap = max(typical.gap, (typical.gap + score.units - null.mean) / 2)
    return replace(typical, gap=gap), PRICES[scores.index(score)] if len(scores) > 1 else 1


def shortfall(evidence: Evidence) -> str:
    """Why this log says so little, and what would help."""
    scored = evidence.schemes.total()
    if evidence.unmarked.total() > scored:
        reason, count = min(evidence.unmarked.items(), key=lambda item: (-item[1], item[0]))
        advice = _ADVICE.get(reason, "Run `seqwm doctor` on the agent.")
        return (
            f"{evidence.unmarked.total()} of {evidence.unmarked.total() + scored} turns were left "
            f"unmarked, {count} of them for the reason {reason!r}. {advice}"
        )
    if not evidence.with_arguments and any(
        s.draw_window and not s.name_window for s in evidence.schemes
    ):
        return "The log has tool names alone, which carry little of the mark. Add the arguments."
    if 2 * evidence.cut > scored and any(s.draw_window for s in evidence.schemes):
        return (
            f"{evidence.cut:,} of {scored:,} turns lack the request or the calls just before them, "
            "which the mark is keyed on. Verify whole conversations, or give your own trace with "
            "--against."
        )
    if scored >= 20 and evidence.values - len(evidence.tilts) < scored / 10:
        return "Nearly every call is a repeat or one the model was sure of. Add varied requests."
    if _keeps_to_one_tool(evidence) and evidence.bare_calls:
        return "Too few calls whose arguments the model could have doubted. Add calls."
    without_losers = evidence.draws or evidence.followers or evidence.bare_tools
    if without_losers and evidence.with_arguments and not evidence.with_probability:
        return "Too few calls for a log without probabilities. Add calls, or use --rescore."
    return "Too few calls on which the model had a choice. Add calls."


def _keeps_to_one_tool(evidence: Evidence) -> bool:
    return max(evidence.tools.values(), default=0) >= _MOSTLY * evidence.tools.total()
