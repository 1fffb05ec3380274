"""What the user is told when extra drafts do not come."""

from seqwm_langchain.calls import faults
from seqwm_langchain.core.errors import MarkingError


def failed(error: Exception) -> MarkingError:
    """An extra draft's request failed."""
    advice = "Extra drafts are asked for again on later turns."
    return faults.as_silent_fault(error, "An extra draft", advice)


def late(timeout: float) -> MarkingError:
    """An extra draft missed the deadline."""
    return MarkingError(
        f"An extra draft did not come within {timeout:g} seconds, so extra drafts are paused. "
        "If the model needs longer, raise the backbone's `timeout`.",
        "timeout",
    )


def limited(cause: str) -> MarkingError:
    """A limit on requests was reached."""
    return MarkingError(
        f"{cause}, so extra drafts are paused. Raise the limit, or lower `samples`.", "rate_limited"
    )


def cached() -> MarkingError:
    """A cache replayed the agent's own answer."""
    return MarkingError(
        "An extra draft was a copy of the agent's own, ids and all, so a gateway or proxy caches "
        "the model's answers. Copies carry no mark, and extra drafts are paused for 10 minutes. "
        "Turn that cache off for this agent, or give the model a `seed`, which each draft varies.",
        "cached_drafts",
    )
