"""Telling what went wrong with a request, whichever SDK sent it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from seqwm_langchain.core.errors import MarkingError

_LONGEST_CHAIN = 8
_SPENT = re.compile(
    r"insufficient.(quota|funds|balance)|current quota|credit|budget|spend|billing|usage limit"
    r"|per.?(day|month)|daily|monthly|quota.?exceeded",
    re.IGNORECASE,
)
_BRIEF = re.compile(r"per.?(min|sec)", re.IGNORECASE)


def status_of(error: BaseException) -> int | None:
    """The HTTP status behind an error, if there is one."""
    for each in _chain(error):
        response = getattr(each, "response", None)
        found = [getattr(each, name, None) for name in ("status_code", "code")]
        found += [getattr(response, "status_code", None), _boto(response).get("HTTPStatusCode")]
        if status := next((s for s in found if isinstance(s, int) and 400 <= s < 600), None):
            return int(status)
    return None


def is_refusal(error: Exception) -> bool:
    """Whether a server found fault with the request itself."""
    return status_of(error) in (400, 422)


def is_rate_limit(error: Exception) -> bool:
    """Whether a server asks for fewer requests."""
    names = " ".join(type(each).__name__ for each in _chain(error))
    return status_of(error) == 429 or "RateLimit" in names or "Throttling" in names


def is_spent_quota(error: Exception) -> bool:
    """Whether a limit is on money or on the day's use, so that a short wait will not lift it."""
    text = " ".join(f"{each} {getattr(each, 'body', '')}" for each in _chain(error))
    return bool(_SPENT.search(text)) and not _BRIEF.search(text)


def is_timeout(error: Exception) -> bool:
    """Whether an SDK gave up waiting."""
    return any("timeout" in type(each).__name__.lower() for each in _chain(error))


def is_outage(error: Exception) -> bool:
    """Whether a request failed for a reason that has nothing to do with what it asked."""
    cut_off = any("Connect" in type(each).__name__ for each in _chain(error))
    return cut_off or is_timeout(error) or status_of(error) in (429, 502, 503, 504, 529)


def is_overload(error: Exception) -> bool:
    """Whether a server says that it is too busy for anyone."""
    return status_of(error) in (503, 529)


def retry_after(error: Exception) -> float:
    """The seconds that a server asks a client to wait, or 0."""
    for each in _chain(error):
        response = getattr(each, "response", None)
        headers = getattr(response, "headers", None) or _boto(response).get("HTTPHeaders") or {}
        try:
            return max(0.0, float(headers["retry-after"]))
        except (KeyError, TypeError, ValueError):
            continue
    return 0.0


def as_fault(error: Exception, doing: str, reason: str) -> MarkingError:
    """Describe any failure while `doing` something."""
    if isinstance(error, MarkingError):
        return error
    if is_timeout(error):
        reason = "timeout"
    fault = MarkingError(
        f"{doing} failed with {type(error).__name__}: {str(error)[:300]!r}. Run `seqwm doctor`.",
        reason,
    )
    fault.__cause__ = error
    return fault


def as_silent_fault(error: Exception, doing: str, advice: str) -> MarkingError:
    """`as_fault` for a draft that nobody may see. An error can quote it, so its text is dropped."""
    if isinstance(error, MarkingError):
        return error
    kind, status = type(error), status_of(error)
    named = f"{kind.__name__} (HTTP {status})" if status else kind.__name__
    reason = "timeout" if is_timeout(error) else "scoring_failed"
    fault = MarkingError(f"{doing} failed with {named}. {advice}", reason)
    if kind.__module__ == "builtins" and not isinstance(error, OSError):  # It may be a bug.
        fault.__cause__ = RuntimeError(kind.__name__).with_traceback(error.__traceback__)
    return fault


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(_LONGEST_CHAIN):
        if error is not None:
            yield error
            error = error.__cause__


def _boto(response: Any) -> Mapping[str, Any]:
    return response.get("ResponseMetadata") or {} if isinstance(response, Mapping) else {}
