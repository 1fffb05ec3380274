"""What an audit finds."""

from dataclasses import asdict, dataclass
from typing import Any

from seqwm_langchain.detection.result import Verdict
from seqwm_langchain.logs.log import Input
from seqwm_langchain.verification.auditing.score_v1 import Sum


@dataclass(frozen=True)
class Check:
    """One numbered check. Where `made` is false, it is the auditor's to make."""

    number: int
    made: bool
    text: str


@dataclass(frozen=True, kw_only=True)
class Audit:
    """A verdict that holds if the auditor's own checks do.

    Attributes:
        verdict: `detected` when `p_value` is at most the commitment's `alpha`. Otherwise
            `not_detected`, or `inconclusive` when the log is short or was not all read.
        p_value: An upper bound on the chance that a log made without any committed key looks this
            marked under one of them.
        keys: How many keys the commitment holds. The p-value pays for all of them.
        score: The version of the score.
        sums: The score's twelve sums.
        commitment: The SHA-256 of the commitment's file.
        beacon: The beacon's value, as it was mixed in.
        fingerprint: That of the marking key: the given key with the beacon mixed in.
        stamped_at: When the commitment was time-stamped, in ISO 8601, if that was checked.
        reason: What may lie behind any verdict but `detected`.
    """

    verdict: Verdict
    p_value: float
    alpha: float
    keys: int
    score: int
    sums: tuple[Sum, ...]
    calls: int
    conversations: int
    commitment: str
    beacon: str
    fingerprint: str
    stamped_at: str | None
    reason: str | None
    checks: tuple[Check, ...]
    inputs: tuple[Input, ...]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values."""
        inputs = [vars(each) | {"skipped": dict(each.skipped)} for each in self.inputs]
        sums = [each._asdict() for each in self.sums]
        return vars(self) | {"sums": sums, "checks": [*map(asdict, self.checks)], "inputs": inputs}
