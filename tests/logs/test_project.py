from datetime import UTC, datetime, timedelta
from itertools import pairwise
from uuid import UUID, uuid4

import pytest

from seqwm_langchain import InputError, project_runs, verify
from seqwm_langchain.logs.read import read
from seqwm_langchain.logs.sources import langsmith_project
from tests.langsmith_server import LangSmithServer
from tests.logs.logs import ai, human, llm_runs, names

NOW = datetime.now(UTC)


def store(server, messages, days_ago):
    runs = llm_runs(messages, trace=str(days_ago))
    for second, run in enumerate(runs):
        start = NOW - timedelta(days=days_ago) + timedelta(seconds=second)
        place = {"session_name": "p", "dotted_order": "", "start_time": start.isoformat()}
        server.runs[run["id"]] = run | place


@pytest.fixture
def server():
    """A project whose three runs are far older than the API's default of one day."""
    with LangSmithServer(page_size=2) as server:
        store(server, [human("hi"), ai("a"), ai("b"), ai("c")], 300)
        yield server


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """The reader's time, which passes only while it waits."""

    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    monkeypatch.setattr(langsmith_project, "time", clock := Clock())
    return clock


def impatient(server):
    """A client without the SDK's own retries, which wait in real time."""
    client = server.client()
    client.runs._client.max_retries = 0
    return client


def test_every_page_of_a_project_is_read(server):
    log = read(project_runs("p", client=server.client()))
    assert [stream.names for stream in log.streams] == [["a", "b", "c"]]
    assert log.inputs[0].name == "LangSmith project 'p'"
    assert {query["page_size"] for query in server.queries} == {1000}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_server_without_the_new_route_is_read_by_the_old_one(server):
    server.is_old = True
    for run in server.runs.values():
        run["id"], run["trace_id"] = str(uuid4()), str(UUID(int=1))
    until = NOW - timedelta(days=300, seconds=-1)
    assert names(project_runs("p", client=server.client())) == [["a", "b", "c"]]
    assert names(project_runs("p", until=until, client=server.client())) == [["a", "b"]]


def test_the_time_range_is_kept(server):
    until = NOW - timedelta(days=300, seconds=-1)
    assert names(project_runs("p", until=until, client=server.client())) == [["a", "b"]]
    with pytest.raises(InputError, match="Widen the time range"):
        read(project_runs("p", since=NOW - timedelta(days=7), client=server.client()))


def test_an_old_project_is_read_in_windows_that_leave_no_hole(server):
    store(server, [human("long ago"), ai("d")], 900)
    assert names(project_runs("p", client=server.client())) == [["d"], ["a", "b", "c"]]
    edges = {(query["min_start_time"], query["max_start_time"]) for query in server.queries}
    windows = sorted(tuple(map(datetime.fromisoformat, each)) for each in edges)
    assert {b[0] - a[1] for a, b in pairwise(windows)} == {timedelta(microseconds=1)}
    assert windows[0][0] == datetime(2023, 1, 1, tzinfo=UTC)


def test_a_range_that_ends_in_the_far_future_takes_no_more_queries(server, clock):
    since, until = NOW - timedelta(days=301), datetime(2999, 1, 1)
    runs = project_runs("p", since=since, until=until, client=server.client())
    assert names(runs) == [["a", "b", "c"]]
    assert (len(server.queries), clock.now) == (2, 0)


@pytest.mark.parametrize(("days", "waited"), [(7, 10), (8, 50)])
def test_queries_keep_within_the_rate_limit(server, clock, days, waited):
    store(server, [human("today"), *(ai(f"a:{n}") for n in range(32))], 1)
    since = NOW - timedelta(days=days)
    read(project_runs("p", since=since, until=NOW, client=server.client()))
    assert (len(server.queries), clock.now) == (16, waited)


def test_a_429_is_waited_out_and_loses_nothing(server, clock, caplog):
    server.refusals = 2
    since = NOW - timedelta(days=301)
    assert names(project_runs("p", since=since, client=impatient(server))) == [["a", "b", "c"]]
    assert clock.now == 30
    assert "rate limit" in caplog.text


def test_endless_429s_do_not_blame_the_api_key(server):
    server.refusals = 100
    with pytest.raises(InputError, match="limiting the rate") as error:
        read(project_runs("p", client=impatient(server)))
    assert "API_KEY" not in str(error.value)


def test_progress_counts_the_runs(server, key):
    server.page_size, reports = 1000, []
    for days_ago in range(1, 101):
        store(server, [human("hi"), ai("a"), ai("b")], days_ago)
    source = project_runs("p", client=server.client())
    verify(source, key, calibration_keys=0, on_progress=lambda *report: reports.append(report))
    assert reports[:2] == [("reading", 100, None), ("reading", 200, None)]


def test_one_client_serves_several_reads(server):
    runs = project_runs("p", client=server.client())
    assert [names(runs) for _ in range(3)] == [[["a", "b", "c"]]] * 3


async def test_a_project_can_be_read_inside_an_event_loop(server):
    assert names(project_runs("p", client=server.client())) == [["a", "b", "c"]]


def test_a_wrong_name_or_api_key_says_what_to_check(server):
    with pytest.raises(InputError, match="no LangSmith project 'q'"):
        read(project_runs("q", client=server.client()))
    with pytest.raises(InputError, match="LANGSMITH_API_KEY") as error:
        read(project_runs("p", client=server.client("wrong-secret")))
    assert "wrong" not in str(error.value)
