"""Plans: logic that is written once and runs sync, async or streaming.

A plan is a generator. It yields an `Effect` for each piece of I/O and gets the result back, and it
yields the chunks that may reach the user. The drivers below do the I/O.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterator, Sequence
from concurrent.futures import wait
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

from langchain_core.outputs import ChatGenerationChunk
from langchain_core.runnables.config import ContextThreadPoolExecutor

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

    def in_threads() -> list[T]:
        pool = ContextThreadPoolExecutor(min(len(plans), _MOST_AT_ONCE))
        try:
            return [future.result() for future in [pool.submit(run, plan) for plan in plans]]
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    async def in_tasks() -> list[T]:
        slots = asyncio.Semaphore(_MOST_AT_ONCE)

        async def limited(plan: Plan[T]) -> T:
            async with slots:
                return await arun(plan)

        tasks = [asyncio.ensure_future(limited(plan)) for plan in plans]
        try:
            return await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    return (yield from perform(in_threads, in_tasks))


def within(seconds: float, plans: Sequence[Plan[T]]) -> Plan[list[T | None]]:
    """Carry out plans all at once. Those that take longer are given up, and give `None`."""

    def in_threads() -> list[T | None]:
        pool = ContextThreadPoolExecutor(len(plans))
        try:
            futures = [pool.submit(run, plan) for plan in plans]
            done = wait(futures, seconds).done
            return [future.result() if future in done else None for future in futures]
        finally:
            pool.shutdown(wait=False)

    async def in_tasks() -> list[T | None]:
        tasks = [asyncio.ensure_future(arun(plan)) for plan in plans]
        try:
            done, _ = await asyncio.wait(tasks, timeout=seconds)
            return [task.result() if task in done else None for task in tasks]
        finally:
            for task in tasks:
                task.cancel()

    return perform(in_threads, in_tasks)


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
    """Iterates a plan, handing it the outcome of each item."""

    def __init__(self, plan: Plan[Any]) -> None:
        self._plan = plan
        self.result: Any = None
        self.error: BaseException | None = None

    def __iter__(self) -> Iterator[Effect | ChatGenerationChunk]:
        try:
            while True:
                result, error, self.result, self.error = self.result, self.error, None, None
                if isinstance(error, GeneratorExit):
                    error = _Abandoned()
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
