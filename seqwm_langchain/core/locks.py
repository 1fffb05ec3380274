"""A lock that survives a fork."""

import os
import threading
from weakref import WeakSet

_ALL: "WeakSet[Lock]" = WeakSet()


class Lock:
    """A lock for `with`. It is free in a forked child, where the thread that held it is gone."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        _ALL.add(self)

    def __enter__(self) -> None:
        self._lock.__enter__()

    def __exit__(self, *error: object) -> None:
        self._lock.release()


def _renew() -> None:
    for each in _ALL:
        each._lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)
