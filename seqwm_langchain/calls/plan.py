"""Plans: logic that is written once and runs sync, async or streaming.

A plan is a generator. It yields an `Effect` for each piece of I/O and gets the result back, and it
yields the chunks that may reach the user. The drivers below do the I/O.
"""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextvars import copy_context
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar, cast

from langchain_core.outputs import ChatGenerationChunk

T = TypeVar("T")
_MOST_AT_ONCE = 16


class Effect(NamedTuple):
    """One piece of I/O, in its two forms."""

    run: Callable[[], Any]
    arun: Callable[[], Awaitable[Any]]


Plan = Generator[Effect | ChatGenerationChunk, Any, T]


def perform(run: Callable[[], T], arun: Callable[[], Awaitable[T]]) -> Plan[T]:
    """Do whichever form suits the driver."""
    return cast(T, (yield Effect(run, arun)))


def blocking(run: Callable[[], T]) -> Plan[T]:
    """Call `run`, off the event loop if there is one."""
    return perform(run, partial(asyncio.to_thread, run))


def together(plans: Sequence[Plan[T]]) -> Plan[list[T]]:
    """Carry out plans concurrently. The first failure is raised, and the rest are given up."""
    if len(plans) < 2:
        return [(yield from plans[0])] if plans else []
    batch = Background(plans)
    yield from batch.start()
    return cast(list[T], (yield from batch.results()))


class Background(Generic[T]):
    """Plans that run beside the one that started them, in tasks or in threads.

    A task that is given up ends at once, and a thread after its current piece of I/O. The threads
    are daemons, so that a request which hangs never keeps the process from exiting.
    """

    def __init__(self, plans: Sequence[Plan[T]]) -> None:
        self._plans = plans
        self._futures: list[Any] = []
        self._given_up = False

    def start(self, *, in_threads: bool = False) -> Plan[None]:
        """Set them going. `in_threads` keeps blocking work out of an event loop's executor."""

        async def astart() -> None:
            if in_threads:
                self._start_threads()
                self._futures = [asyncio.wrap_future(each) for each in self._futures]
                return
            slots = asyncio.Semaphore(_MOST_AT_ONCE)

            async def limited(plan: Plan[T]) -> T:
                async with slots:
                    return await arun(plan)

            self._futures = [asyncio.ensure_future(limited(plan)) for plan in self._plans]

        return perform(self._start_threads, astart)

    def results(self, seconds: float | None = None) -> Plan[list[T | None]]:
        """Wait for them, and give up those that are late, as `None`. A failure is raised."""
        how: Any = {"timeout": seconds and max(seconds, 0), "return_when": futures.FIRST_EXCEPTION}
        try:
            waits: Any = [partial(kind.wait, self._futures, **how) for kind in (futures, asyncio)]
            done, _ = yield from perform(*waits)
            for each in done:
                each.exception()  # Or asyncio would log every failure but the one that is raised.
            return [each.result() if each in done else None for each in self._futures]
        finally:
            self.cancel()

    def cancel(self) -> None:
        """Give up those that have not finished."""
        self._given_up = True
        for each in self._futures:
            each.cancel()

    def _start_threads(self) -> None:
        self._futures = [futures.Future() for _ in self._plans]
        jobs = iter([*zip(self._plans, self._futures, strict=True)])
        for _ in self._plans[:_MOST_AT_ONCE]:
            work = partial(copy_context().run, self._work, jobs)
            threading.Thread(target=work, name="seqwm-request", daemon=True).start()

    def _work(self, jobs: Iterator[tuple[Plan[T], "futures.Future[T]"]]) -> None:
        for plan, future in jobs:
            if future.set_running_or_notify_cancel():
                progress = _Progress(plan, lambda: self._given_up)
                try:
                    for _ in _drive(progress):
                        pass
                    future.set_result(progress.result)
                except BaseException as error:
                    future.set_exception(error)


def sleep(seconds: float) -> Plan[None]:
    """Wait, without blocking an event loop."""
    return perform(partial(time.sleep, seconds), partial(asyncio.sleep, seconds))


def run(plan: Plan[T]) -> T:
    """Carry out a plan and return its result."""
    progress = _Progress(plan)
    for _ in _drive(progress):
        pass
    return cast(T, progress.result)


async def arun(plan: Plan[T]) -> T:
    """`run`, on the event loop."""
    progress = _Progress(plan)
    async for _ in _adrive(progress):
        pass
    return cast(T, progress.result)


def stream(plan: Plan[Any]) -> Iterator[ChatGenerationChunk]:
    """Carry out a plan and yield its chunks."""
    return _drive(_Progress(plan))


def astream(plan: Plan[Any]) -> AsyncIterator[ChatGenerationChunk]:
    """`stream`, on the event loop."""
    return _adrive(_Progress(plan))


class _Abandoned(BaseException):
    """Stands in for `GeneratorExit`, under which a plan could not yield its clean-up."""


class _Progress:
    """Iterates a plan, handing it the outcome of each item, until it is `given_up`."""

    def __init__(self, plan: Plan[Any], given_up: Callable[[], bool] = bool) -> None:
        self._plan, self._given_up = plan, given_up
        self.result: Any = None
        self.error: BaseException | None = None

    def __iter__(self) -> Iterator[Effect | ChatGenerationChunk]:
        try:
            while True:
                result, error, self.result, self.error = self.result, self.error, None, None
                if isinstance(error, GeneratorExit) or self._given_up():
                    error, self._given_up = _Abandoned(), bool
                yield self._plan.send(result) if error is None else self._plan.throw(error)
        except StopIteration as stop:
            self.result = stop.value
        except _Abandoned:
            pass


def _drive(progress: _Progress) -> Iterator[ChatGenerationChunk]:
    for item in progress:
        try:
            if isinstance(item, Effect):
                progress.result = item.run()
            else:
                yield item
        except BaseException as error:
            progress.error = error


async def _adrive(progress: _Progress) -> AsyncIterator[ChatGenerationChunk]:
    for item in progress:
        try:
            if isinstance(item, Effect):
                progress.result = await item.arun()
            else:
                yield item
        except BaseException as error:
            progress.error = error
