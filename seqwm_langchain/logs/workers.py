"""Running calls here, on this machine's cores, or on the caller's executor."""

import gc
import multiprocessing
import os
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Self, TypeVar

from seqwm_langchain.core.errors import InputError

LARGE = 32 << 20
"""From this many bytes on, starting processes pays."""
MOST_PROCESSES = 8  # One process reads and hashes, and it keeps no more than these busy.
_QUEUED = 16
# Reading makes many objects and no cycles, so the collector can run far less often meanwhile.
_GC_THRESHOLD = 100_000
_Label = TypeVar("_Label")


class Workers:
    """Runs calls in this process until `expect` hears of a large input.

    Attributes:
        local: Whether the workers see this machine's files.
    """

    def __init__(self, executor: Any = None) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError("`executor` must be a concurrent.futures.Executor or a Dask Client.")
        self.local = executor is None
        # Dask's own `submit` hashes its arguments to name a task; its executor need not.
        is_dask = hasattr(executor, "get_executor")
        self._executor = executor.get_executor(pure=False) if is_dask else executor
        self._thresholds: tuple[int, ...] = ()
        self._may_start = self.local and not multiprocessing.current_process().daemon

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._thresholds:
            gc.set_threshold(*self._thresholds)
        if self.local and self._executor:
            self._executor.shutdown()

    def expect(self, size: int) -> None:
        """Start a process on each core if the input has at least `size` bytes and that is large."""
        if size < LARGE:
            return
        if 0 < gc.get_threshold()[0] < _GC_THRESHOLD:
            self._thresholds = gc.get_threshold()
            gc.set_threshold(_GC_THRESHOLD)
        if not self._may_start:
            return
        # Unlike multiprocessing, loky neither imports the user's script again nor forks its memory.
        import loky  # type: ignore[import-untyped, unused-ignore]

        self._may_start = False
        if (cores := min(loky.cpu_count(), MOST_PROCESSES)) > 1:
            quiet = {"SEQWM_KEY": "", "OPENBLAS_NUM_THREADS": "1"}
            self._executor = loky.ProcessPoolExecutor(
                cores, env=quiet, initializer=_start_worker, initargs=(os.getpid(),)
            )

    def run(
        self, jobs: Iterable[tuple[_Label, Callable[[], Any] | Any]]
    ) -> Iterator[tuple[_Label, Any]]:
        """Each job's label and result, in order. A job that is not callable is its own result."""
        queue: deque[tuple[_Label, Any, Any]] = deque()
        try:
            for label, job in jobs:
                if callable(job) and self._executor:
                    queue.append((label, self._executor.submit(partial(_pickled, job)), None))
                else:
                    queue.append((label, None, job() if callable(job) else job))
                while queue and (len(queue) > _QUEUED or not queue[0][1] or queue[0][1].done()):
                    yield _result(*queue.popleft())
            while queue:
                yield _result(*queue.popleft())
        finally:
            for _, future, _ in queue:
                if future:
                    future.cancel()


def _start_worker(parent: int) -> None:
    def end_with_parent() -> None:  # A signal that kills it leaves it no time to stop its workers.
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    gc.set_threshold(_GC_THRESHOLD)
    if os.name == "posix":
        threading.Thread(target=end_with_parent, daemon=True).start()


def _pickled(job: Callable[[], Any]) -> bytes:
    # Executors use cloudpickle, which calls back into Python for each of the many small objects.
    return pickle.dumps(job(), pickle.HIGHEST_PROTOCOL)


def _result(label: _Label, future: Any, value: Any) -> tuple[_Label, Any]:
    return label, pickle.loads(future.result()) if future else value
