"""How the evidence grows as a log goes on."""

from collections.abc import Iterator, Sequence

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.detection.evidence import Evidence, steps
from seqwm_langchain.detection.verdict import judge

_MOST_CHECKPOINTS = 10
# The difference between two published scores is the sum of the keyed values between them.
_FEWEST_VALUES = 20


def growth(
    streams: Sequence[Stream], key: Key, scheme: Scheme | None
) -> Iterator[tuple[int, float]]:
    """(calls so far, their p-value) at checkpoints too coarse to give a keyed value away."""
    whole, evidence = Evidence.of(streams, scheme), Evidence()
    checked_calls = checked_values = 0
    for stream in streams:
        for step in steps(stream, scheme):
            evidence.add(step)
            if (
                evidence.calls - checked_calls >= whole.calls / _MOST_CHECKPOINTS
                and checked_values + _FEWEST_VALUES <= evidence.values
                and evidence.values + _FEWEST_VALUES <= whole.values
            ):
                checked_calls, checked_values = evidence.calls, evidence.values
                yield evidence.calls, _p_value(evidence, key)
    yield whole.calls, _p_value(whole, key)


def _p_value(evidence: Evidence, key: Key) -> float:
    return judge(evidence, {"": key}, calibration_keys=0).p_value
