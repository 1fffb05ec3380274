"""Running a shadow's work off the agent's path."""

import atexit
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from contextvars import copy_context
from weakref import WeakSet

from seqwm_langchain.core.locks import Lock

Job = Callable[[], None]
_THREADS, _MOST_WAITING = 8, 256
_POLL, _WAIT_AT_EXIT = 0.005, 3.0
_ALL: "WeakSet[Background]" = WeakSet()


class Background:
    """A few daemon threads, which exist only while there is work, and a bounded queue."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._forget()
        _ALL.add(self)

    def _forget(self) -> None:
        self._waiting: deque[Job] = deque()
        self._threads = 0

    def submit(self, job: Job) -> bool:
        """Have `job` run in the caller's context, unless too many wait. It must not raise."""
        context = copy_context()
        with self._lock:
            if len(self._waiting) >= _MOST_WAITING:
                return False
            if self._threads < _THREADS:
                try:
                    threading.Thread(target=self._work, name="seqwm-shadow", daemon=True).start()
                except RuntimeError:  # The interpreter is shutting down, or has no thread to spare.
                    return False
                self._threads += 1
            self._waiting.append(lambda: context.run(job))
        return True

    def wait(self, timeout: float | None) -> bool:
        """Wait until all jobs are done, and return whether they are."""
        start = time.monotonic()
        while self._threads and (timeout is None or time.monotonic() - start < timeout):
            time.sleep(_POLL)
        return not self._threads

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._threads -= 1
                    return
                job = self._waiting.popleft()
            job()


@atexit.register
def _finish() -> None:
    deadline = time.monotonic() + _WAIT_AT_EXIT
    for each in list(_ALL):
        each.wait(deadline - time.monotonic())


def _leave_to_the_parent() -> None:
    for each in _ALL:
        each._forget()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_to_the_parent)
