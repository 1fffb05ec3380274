"""What a verification finds."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from seqwm_langchain.core.scheme import Scheme

Verdict = Literal["detected", "not_detected", "inconclusive"]
Method = Literal["exact", "bound", "random_keys"]
Evidence = Literal[
    "probabilities", "arguments", "names", "mixed", "drafts", "digests", "losses", "answers"
]


@dataclass(frozen=True)
class Calibration:
    """The same log scored under random keys: the paper's Algorithm 3.

    Attributes:
        keys: How many random keys were tried.
        as_high: How many of them scored at least as high as the tested key.
        p_value: (1 + as_high) / (1 + keys), times the number of tested keys.
    """

    keys: int
    as_high: int
    p_value: float
    mean: float
    deviation: float
    scores: tuple[float, ...] = field(repr=False)


@dataclass(frozen=True)
class Match:
    """A key's label or a stream's id, with a p-value corrected for how many were tested."""

    name: str
    p_value: float


@dataclass(frozen=True)
class Example:
    """A piece of the suspect's material, beside the drafts of the turn that it matches.

    Attributes:
        turn: The turn's id in our trace.
        where: The file and the line, row or item.
        found: The start of the piece's text.
        drafts: Each distinct draft as text, or its digest if the trace did not keep it.
        served: The index of the draft that we served.
        nearest: The indices of those that the piece is nearest to.
    """

    turn: str
    where: str
    found: str
    drafts: tuple[str, ...]
    served: int
    nearest: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """How a suspect's material, or model, compares with the drafts in our trace.

    Attributes:
        turns: Our turns at which a draw picked among drafts that differ.
        matched: Those at which the suspect favours some of the drafts over the others.
        served: Those of `matched` at which we served a favoured draft.
        expected: What `served` would be on average, by chance alone.
        p_value: That of this comparison alone.
        keyed_p_value: That of the keyed test alone, if the material is a log that can be read.
        examples: On request, the clearest matches, whichever draft we served.
    """

    turns: int
    matched: int
    served: int
    expected: float
    p_value: float
    keyed_p_value: float | None = None
    examples: tuple[Example, ...] = field(default=(), repr=False)


@dataclass(frozen=True, kw_only=True)
class Result:
    """A verdict, and the figures behind it.

    Attributes:
        verdict: `detected` when `p_value` is at most `alpha`. Otherwise `not_detected`, or
            `inconclusive` when a marked log with this much evidence would often be missed.
        p_value: The chance that a log made without the key looks at least this marked.
        method: Whether `p_value` is exact, a proven upper bound, or the random-key value.
        z: How many standard deviations `score` lies above that of random keys.
        score: The statistic: evidence in nats, or the paper's sum S. Where the log does not say
            which draws marked it, the two draws' evidence is joined on the scale of `z`.
        calls: The tool calls read.
        streams: The streams they form.
        scored: The turns that could carry the mark.
        unmarked: The turns known to carry none, by reason.
        evidence: What the scored turns come with.
        power: An estimate of the chance that a marked log like this one is detected. Where
            probabilities are missing, it assumes a model in doubt of its tool on one call in three,
            or, if the log keeps to one tool, of its arguments on about every other call.
        reason: Why the verdict is `inconclusive`.
        calls_needed: For `inconclusive`, an estimate of how many more such calls it takes.
        calibration: Random-key calibration, unless it was skipped.
        schemes: The schemes that the turns were scored with, the most common first.
        fingerprint: That of the tested key. Of several, the one with the lowest p-value.
        keys_tested: How many keys were tested. Every p-value is corrected for it.
        source: With labels or several keys, the label or fingerprint of the one detected.
        matches: All such keys, the strongest first.
        marked_streams: With `each=True`, the streams that carry the mark on their own.
        hint: What else to try after a miss.
        warnings: What was skipped or fell short in reading.
        against: With our trace at hand, how the suspect compares with our drafts.
    """

    verdict: Verdict
    p_value: float
    method: Method
    alpha: float
    z: float
    score: float
    calls: int
    streams: int
    scored: int
    unmarked: dict[str, int]
    evidence: Evidence
    power: float
    reason: str | None = None
    calls_needed: int | None = None
    calibration: Calibration | None
    schemes: tuple[Scheme, ...]
    fingerprint: str
    keys_tested: int = 1
    source: str | None = None
    matches: tuple[Match, ...] = ()
    marked_streams: tuple[Match, ...] | None = None
    hint: str | None = None
    warnings: tuple[str, ...] = ()
    against: Comparison | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values, without the score of every random key."""
        fields = asdict(self)
        if self.calibration:
            del fields["calibration"]["scores"]
        return fields
