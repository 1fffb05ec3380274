"""Keeping rival drafts out of the way of the agent's own requests."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from langchain_core.rate_limiters import BaseRateLimiter, InMemoryRateLimiter

from seqwm_langchain.calls.plan import Plan, perform, sleep
from seqwm_langchain.core.errors import MarkingError

_WIDEST = 16
_FIRST_REST, _LONGEST_REST = 1.0, 300.0
_CALM_TURNS = 20
_LIMIT_WINDOW = 60.0
_SPARE_WAIT, _POLL = 1.0, 0.02


class Throttle:
    """How many rivals one model may be asked for at once, and when for none.

    Attributes:
        width: How many at once. It halves at a rate limit, and grows again slowly.
        in_flight: How many are being written now, in all conversations.
    """

    def __init__(self) -> None:
        self.width = _WIDEST
        self.in_flight = 0
        self._lock = threading.Lock()
        self._cause: tuple[str, str] | None = None
        self._until = self._last_sent = -math.inf
        self._rest = _FIRST_REST
        self._calm = 0

    @property
    def resting(self) -> MarkingError | None:
        """Why no rival may be asked for now."""
        cause = self._cause
        return MarkingError(*cause) if cause and time.monotonic() < self._until else None

    @property
    def was_busy(self) -> bool:
        """Whether rivals may have used up a limit that the agent has now run into."""
        return bool(self.in_flight) or time.monotonic() - self._last_sent < _LIMIT_WINDOW

    def note_sent(self) -> None:
        """Note that rivals have drawn on the provider's limits."""
        self._last_sent = time.monotonic()

    @contextmanager
    def sending(self) -> Iterator[None]:
        """Count a request for rivals while it lasts."""
        self.note_sent()
        with self._lock:
            self.in_flight += 1
        try:
            yield
        finally:
            with self._lock:
                self.in_flight -= 1

    def back_off(
        self, cause: MarkingError, at_least: float = 0.0, *, sent: int | None = None
    ) -> None:
        """Rest, for longer each time that the trouble comes back. `sent` at once were too many."""
        with self._lock:
            now = time.monotonic()
            if now >= self._until:  # Many requests report the same trouble.
                self.width = max(1, min(self.width, sent // 2)) if sent else self.width
                self._until, self._rest = now + self._rest, min(2 * self._rest, _LONGEST_REST)
            self._until = max(self._until, now + min(at_least, _LONGEST_REST))
            self._cause, self._calm = (str(cause), cause.reason), 0

    def recover(self) -> None:
        """Note a turn on which every rival came."""
        with self._lock:
            self._calm += 1
            if self._calm >= _CALM_TURNS:
                self.width, self._rest, self._calm = min(self.width + 1, _WIDEST), _FIRST_REST, 0


def spare_requests(limiter: BaseRateLimiter | None, wanted: int) -> Plan[int]:
    """Take up to `wanted` requests from the model's rate limiter, of those that it has to spare."""
    if limiter is None:
        return wanted
    if isinstance(limiter, InMemoryRateLimiter):
        # A bucket that fills slowly is the agent's savings, so half of it is left alone.
        refill = limiter.requests_per_second * _SPARE_WAIT - 1
        wanted = min(
            wanted, int(max(refill, limiter.available_tokens - limiter.max_bucket_size / 2))
        )
    taken, deadline = 0, time.monotonic() + _SPARE_WAIT
    while taken < wanted and time.monotonic() < deadline:
        if (
            yield from perform(
                lambda: limiter.acquire(blocking=False), lambda: limiter.aacquire(blocking=False)
            )
        ):
            taken += 1
        else:
            yield from sleep(_POLL)
    return taken
