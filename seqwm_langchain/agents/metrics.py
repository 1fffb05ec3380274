"""Metrics through the OpenTelemetry API, which does nothing until an SDK is set up.

No attribute holds a label or a thread, because each value would start a time series of its own.
"""

from opentelemetry import metrics

from seqwm_langchain.agents.stats import Tokens
from seqwm_langchain.logs.trace.line import present

_SECONDS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
_meter = metrics.get_meter("seqwm_langchain")
_steps = _meter.create_counter("seqwm.steps", "{call}", "Model calls, by outcome and reason")
_evidence = _meter.create_counter("seqwm.evidence", "{nat}", "Evidence that the draws gathered")
_own = _meter.create_counter("seqwm.own_tokens", "{token}", "Tokens of the agent's own answers")
_extra = _meter.create_counter("seqwm.extra_tokens", "{token}", "Tokens that marking used")
_added = _meter.create_histogram(
    "seqwm.added_time",
    "s",
    "The wait after the agent's own draft was written",
    explicit_bucket_boundaries_advisory=_SECONDS,
)


def step(outcome: str, reason: str | None, node: str | None, evidence: float = 0.0) -> None:
    """Count one model call."""
    _steps.add(1, present(outcome=outcome, reason=reason, node=node))
    if evidence:
        _evidence.add(evidence, present(node=node))


def cost(own: Tokens, extra: Tokens, seconds: float | None, node: str | None) -> None:
    """Count what one model call took."""
    for counter, tokens in ((_own, own), (_extra, extra)):
        counts = tokens._replace(input=tokens.input - tokens.cached)
        for kind, count in counts._asdict().items():
            if count > 0:
                counter.add(count, present(type=kind, node=node))
    if seconds is not None:
        _added.record(seconds, present(node=node))
