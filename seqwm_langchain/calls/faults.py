"""Telling what went wrong with a request."""

from seqwm_langchain.core.errors import MarkingError


def is_refusal(error: Exception) -> bool:
    """Whether a server found fault with the request itself."""
    return getattr(error, "status_code", None) in (400, 422)


def as_fault(error: Exception, doing: str, reason: str) -> MarkingError:
    """Describe any failure while `doing` something."""
    if isinstance(error, MarkingError):
        return error
    if "timeout" in type(error).__name__.lower():
        reason = "timeout"
    fault = MarkingError(
        f"{doing} failed with {type(error).__name__}: {str(error)[:300]!r}. Run `seqwm doctor`.",
        reason,
    )
    fault.__cause__ = error
    return fault
