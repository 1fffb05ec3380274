"""The runs of a LangSmith project, through the SDK's query API."""

import asyncio
import os
import threading
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from typing import Any

from seqwm_langchain.core.errors import InputError

# The API returns only ids unless asked, and only the last day.
_FIELDS = (
    "ID NAME RUN_TYPE START_TIME TRACE_ID THREAD_ID PARENT_RUN_IDS DOTTED_ORDER "
    "INPUTS OUTPUTS EXTRA METADATA"
)
_BEGINNING = datetime(2000, 1, 1, tzinfo=UTC)
_PAGE_SIZE = 100


def project_runs(
    name: str, *, since: datetime | None = None, until: datetime | None = None, client: Any = None
) -> "ProjectRuns":
    """The runs of a LangSmith project, fetched a page at a time as `verify` reads them.

    Args:
        name: The project's name.
        since: The earliest start of a run. By default there is none. Without a zone it is UTC.
        until: The latest start of a run. By default it is now.
        client: A `langsmith.Client`. By default one is set up from the environment.
    """
    start, end = _aware(since or _BEGINNING), _aware(until or datetime.now(UTC))
    if start > end:
        raise InputError(f"The time range starts ({start}) after it ends ({end}). Swap the two.")
    return ProjectRuns(name, start, end, client)


@dataclass(frozen=True)
class ProjectRuns:
    """A query that runs anew each time it is iterated."""

    name: str
    since: datetime
    until: datetime
    client: Any

    @property
    def label(self) -> str:
        """What messages call this input."""
        return f"LangSmith project {self.name!r}"

    def __iter__(self) -> Iterator[Any]:
        import langsmith
        from langsmith.utils import LangSmithError, LangSmithNotFoundError

        count = 0
        try:
            client = self.client or langsmith.Client(auto_batch_tracing=False)
            project = client.read_project(project_name=self.name)
            for page in _blocking(self._pages(client, str(project.id))):
                count += len(page)
                yield from page
        except LangSmithNotFoundError:
            raise InputError(
                f"There is no {self.label}. Check the name and LANGSMITH_WORKSPACE_ID."
            ) from None
        except (LangSmithError, langsmith.APIError) as error:
            # The SDK's own message quotes part of the API key.
            raise InputError(
                f"Cannot read {self.label} ({type(error).__name__}). "
                "Check LANGSMITH_API_KEY, LANGSMITH_ENDPOINT and the connection."
            ) from None
        if not count:
            raise InputError(
                f"{self.label} has no runs from {self.since:%Y-%m-%d %H:%M} to "
                f"{self.until:%Y-%m-%d %H:%M} UTC. Widen the time range."
            )

    async def _pages(self, client: Any, project: str) -> AsyncIterator[list[Any]]:
        first = await client.runs.query(
            project_ids=[project],
            min_start_time=self.since,
            max_start_time=self.until,
            selects=_FIELDS.split(),
            page_size=_PAGE_SIZE,
        )
        async for page in first.iter_pages():
            yield page.items or []


def _blocking(pages: AsyncIterator[list[Any]]) -> Iterator[list[Any]]:
    """The query API is async only. A thread of its own also serves callers inside an event loop."""

    async def fetch() -> list[Any] | None:
        return await anext(pages, None)

    loop = _event_loop(os.getpid())
    while (page := asyncio.run_coroutine_threadsafe(fetch(), loop).result()) is not None:
        yield page


@cache
def _event_loop(process: int) -> asyncio.AbstractEventLoop:
    """One loop for each process, because a client's open connections die with their loop."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="seqwm-langsmith", daemon=True).start()
    return loop


def _aware(time: datetime) -> datetime:
    if not isinstance(time, datetime):
        raise InputError(f"`since` and `until` must be datetimes, not {type(time).__name__}.")
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
