"""Keeping extra drafts out of the way of the agent's own requests."""

import math
import os
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from langchain_core.rate_limiters import BaseRateLimiter, InMemoryRateLimiter

from seqwm_langchain.calls.breaker import Breaker
from seqwm_langchain.calls.faults import is_overload, is_rate_limit, is_spent_quota
from seqwm_langchain.calls.plan import Plan, perform, sleep
from seqwm_langchain.core.errors import MarkingError

_WIDEST = 16
_FIRST_REST = 1.0
_LIMIT_WINDOW = 60.0
_SPARE_WAIT, _POLL = 1.0, 0.02


class Throttle(Breaker):
    """A breaker that also knows how much of a provider's limits our own requests take.

    Attributes:
        width: How many may go at once. It halves at a limit, and grows again slowly.
    """

    def __init__(self) -> None:
        super().__init__(_FIRST_REST)
        self.width = _WIDEST
        self._sending: Counter[int] = Counter()  # By process: a forked child has none in flight.
        self._last_sent = -math.inf

    @property
    def in_flight(self) -> int:
        """How many are being answered now, in all conversations."""
        return self._sending[os.getpid()]

    def caused(self, error: Exception) -> bool:
        """Whether they may have used up a limit that the agent has run into, and that will lift."""
        if is_overload(error):  # vLLM answers so when its queue is full.
            return bool(self.in_flight) and "queue" in str(error).lower()
        recently = bool(self.in_flight) or time.monotonic() - self._last_sent < _LIMIT_WINDOW
        return recently and is_rate_limit(error) and not is_spent_quota(error)

    @contextmanager
    def sending(self) -> Iterator[None]:
        """Count a request of ours while it lasts."""
        process, self._last_sent = os.getpid(), time.monotonic()
        with self._lock:
            self._sending[process] += 1
        try:
            yield
        finally:
            with self._lock:
                self._sending[process] -= 1

    def narrow(self, cause: MarkingError, at_least: float, sent: int | None) -> None:
        """Pause, and from then on send fewer than the `sent` that went at once."""
        if self.back_off(cause, at_least) and sent and sent > 1:
            self.width = max(1, min(self.width, sent // 2))

    def recover(self) -> bool:
        if recovered := super().recover():
            self.width = min(self.width + 1, _WIDEST)
        return recovered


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
