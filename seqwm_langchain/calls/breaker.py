"""Keeps a dead scorer from adding its timeout to every step."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from seqwm_langchain.core.errors import MarkingError

_SLOW = 2.0
_FIRST_REST, _LONGEST_REST = 30.0, 600.0


class Breaker:
    """After a slow failure, repeats it at once, and lets one try through at growing intervals."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._fault: tuple[str, str] | None = None
        self._rest = _FIRST_REST
        self._until = 0.0

    @contextmanager
    def guard(self, *, any_failure: bool = False) -> Iterator[None]:
        """Run a block that may raise `MarkingError`, unless it is time to rest."""
        start = time.monotonic()
        with self._lock:
            trying_again = self._fault is not None
            if self._fault:
                if start < self._until:
                    raise MarkingError(*self._fault)
                self._rest = min(2 * self._rest, _LONGEST_REST)
                self._until = start + self._rest
        try:
            yield
        except MarkingError as error:
            if any_failure or error.reason == "timeout" or time.monotonic() - start > _SLOW:
                with self._lock:
                    self._fault = str(error), error.reason
                    self._until = time.monotonic() + self._rest
            raise
        if trying_again:
            with self._lock:
                self._fault, self._rest = None, _FIRST_REST
