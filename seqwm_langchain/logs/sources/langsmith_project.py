"""The runs of a LangSmith project, through the SDK's query API."""

import logging
import os
import threading
import time
from asyncio import AbstractEventLoop, new_event_loop, run_coroutine_threadsafe
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from http import HTTPStatus
from typing import Any

from seqwm_langchain.core.errors import InputError

# The API returns only ids unless asked, and only the last day.
_FIELDS = (
    "ID NAME RUN_TYPE START_TIME TRACE_ID THREAD_ID PARENT_RUN_IDS DOTTED_ORDER "
    "INPUTS OUTPUTS EXTRA METADATA ERROR"
)
_BEGINNING = datetime(2023, 1, 1, tzinfo=UTC)  # No run is older than LangSmith.
_CLOCK_ERROR = timedelta(days=1)  # A run's time comes from the clock of whoever traced it.
# The service's limits. A query spans at most 401 days, and one of over 7 has a lower rate.
_PAGE_SIZE = 1000
_WIDEST_WINDOW, _NARROW_WINDOW = timedelta(days=400), timedelta(days=7)
_PERIOD = 10.0
_QUERIES_A_PERIOD = {False: 15, True: 3}
_ATTEMPTS = 6
_log = logging.getLogger("seqwm_langchain")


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
    end = _aware(until or datetime.now(UTC))
    start = _aware(since or min(_BEGINNING, end))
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
            if not hasattr(client, "runs"):
                raise InputError(
                    f"Reading a project needs a newer LangSmith SDK than {langsmith.__version__}."
                    '\nRun: pip install "langsmith>=0.18"'
                )
            project = _patiently(lambda: client.read_project(project_name=self.name))
            for count, run in enumerate(self._runs(client, str(project.id)), 1):
                if not count % _PAGE_SIZE:
                    _log.info("%s: read %s runs.", self.label, f"{count:,}")
                yield run
        except LangSmithNotFoundError:
            raise InputError(
                f"There is no {self.label}. Check the name and LANGSMITH_WORKSPACE_ID."
            ) from None
        except (LangSmithError, getattr(langsmith, "APIError", LangSmithError)) as error:
            # The SDK's own message quotes part of the API key.
            cause = f"Cannot read {self.label} ({type(error).__name__})"
            raise InputError(f"{cause}. {_advice(error)}") from None
        if not count:
            raise InputError(
                f"{self.label} has no runs from {self.since:%Y-%m-%d %H:%M} to "
                f"{self.until:%Y-%m-%d %H:%M} UTC. Widen the time range."
            )

    def _runs(self, client: Any, project: str) -> Iterator[Any]:
        """The project's own age sets no bound, because a migration puts old runs in a new one."""
        since, end = max(self.since, _BEGINNING), min(self.until, datetime.now(UTC) + _CLOCK_ERROR)
        answered: deque[float] = deque(maxlen=max(_QUERIES_A_PERIOD.values()))
        try:
            while end >= since:
                start = max(since, end - _WIDEST_WINDOW)
                yield from _query(client, project, start, end, answered)
                end = start - timedelta(microseconds=1)
        except Exception as error:
            if answered or _status(error) != HTTPStatus.NOT_FOUND:
                raise
            if not hasattr(client, "list_runs"):
                raise InputError(
                    "This SDK reads projects from LangSmith 0.16 on. Upgrade the server."
                ) from None
            # A self-hosted server before 0.16 has only the older route.
            latest = f'lte(start_time, "{end.isoformat()}")'
            yield from client.list_runs(project_id=project, start_time=since, filter=latest)


def _query(
    client: Any, project: str, start: datetime, end: datetime, answered: deque[float]
) -> Iterator[Any]:
    """The runs of one time range. `answered` holds the times that the rate limit counts."""
    page: Any = None
    most = _QUERIES_A_PERIOD[end - start > _NARROW_WINDOW]

    async def fetch() -> Any:
        if page is not None:
            return await page.get_next_page()
        window = {"min_start_time": start, "max_start_time": end, "page_size": _PAGE_SIZE}
        return await client.runs.query(project_ids=[project], selects=_FIELDS.split(), **window)

    while page is None or page.has_next_page():
        if len(answered) >= most:
            time.sleep(max(0, answered[-most] + _PERIOD - time.monotonic()))
        # The API is async only. A thread of its own also serves callers inside an event loop.
        page = _patiently(lambda: run_coroutine_threadsafe(fetch(), _loop(os.getpid())).result())
        answered.append(time.monotonic())
        yield from page.items or ()


def _patiently(send: Callable[[], Any]) -> Any:
    """The answer to a request, which is sent again after a 429."""
    for attempt in range(1, _ATTEMPTS):
        try:
            return send()
        except Exception as error:
            if _status(error) != HTTPStatus.TOO_MANY_REQUESTS:
                raise
            asked = getattr(getattr(error, "response", None), "headers", {}).get("retry-after")
            wait = min(int(str(asked)) if str(asked).isdecimal() else _PERIOD * attempt, 60)
            _log.warning("LangSmith's rate limit was reached. Waiting %.0f s.", wait)
            time.sleep(wait)
    return send()


def _status(error: Exception) -> int | None:
    from langsmith.utils import LangSmithRateLimitError

    is_limit = isinstance(error, LangSmithRateLimitError)
    return HTTPStatus.TOO_MANY_REQUESTS if is_limit else getattr(error, "status_code", None)


def _advice(error: Exception) -> str:
    status = _status(error)
    if status == HTTPStatus.TOO_MANY_REQUESTS:
        return "LangSmith keeps limiting the rate. Try again later, or narrow the time range."
    if status and status not in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        return f"LangSmith answered with status {status}. Try again, or narrow the time range."
    return "Check LANGSMITH_API_KEY, LANGSMITH_ENDPOINT and the connection."


@cache
def _loop(process: int) -> AbstractEventLoop:
    """One loop for each process, because a client's open connections die with their loop."""
    loop = new_event_loop()
    threading.Thread(target=loop.run_forever, name="seqwm-langsmith", daemon=True).start()
    return loop


def _aware(moment: datetime) -> datetime:
    if not isinstance(moment, datetime):
        raise InputError(f"`since` and `until` must be datetimes, not {type(moment).__name__}.")
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
