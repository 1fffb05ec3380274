"""Pausing our own requests to a server that is in trouble, so that the agent is spared it."""

import math
import time

from seqwm_langchain.core.errors import MarkingError
from seqwm_langchain.core.locks import Lock

AFTER_TIMEOUT = 30.0
"""The shortest pause after a failure that kept the agent waiting."""

_LONGEST_REST = 600.0
_CALM_TURNS = 20


class Breaker:
    """A pause that doubles each time the trouble comes back, and resets after 20 good turns.

    Args:
        first: The seconds of the first pause.
    """

    def __init__(self, first: float = 1.0) -> None:
        self._lock = Lock()
        self._cause: tuple[str, str] | None = None
        self._first = self._rest = first
        self._until = -math.inf
        self._calm = 0

    @property
    def resting(self) -> MarkingError | None:
        """Why no request may be sent now."""
        cause = self._cause
        return MarkingError(*cause) if cause and time.monotonic() < self._until else None

    def back_off(self, cause: MarkingError, at_least: float = 0.0) -> bool:
        """Pause. Returns whether this is news: many requests report the same trouble."""
        with self._lock:
            now = time.monotonic()
            rest = min(max(at_least, self._rest * (is_news := now >= self._until)), _LONGEST_REST)
            if is_news:
                self._rest = 2 * rest
            self._until = max(self._until, now + rest)
            self._cause, self._calm = (str(cause), cause.reason), 0
            return is_news

    def recover(self) -> bool:
        """Note a turn without trouble. Returns whether that completes a run of them."""
        with self._lock:
            self._calm = (self._calm + 1) % _CALM_TURNS
            if not self._calm:
                self._rest = self._first
            return not self._calm
