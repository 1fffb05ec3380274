from datetime import UTC, datetime

import pytest

from seqwm_langchain import InputError
from seqwm_langchain.logs.project import project_runs
from seqwm_langchain.logs.read import read
from tests.langsmith_server import LangSmithServer
from tests.logs.logs import ai, human, llm_runs, names


@pytest.fixture
def server():
    """A project whose three runs are far older than the API's default of one day."""
    with LangSmithServer(page_size=2) as server:
        for run in llm_runs([human("hi"), ai("a"), ai("b"), ai("c")]):
            time = run["start_time"].replace("2026", "2025")
            server.runs[run["id"]] = run | {
                "session_name": "p",
                "dotted_order": "",
                "start_time": time,
            }
        yield server


def test_every_page_of_a_project_is_read(server):
    log = read(project_runs("p", client=server.client()))
    assert [stream.names for stream in log.streams] == [["a", "b", "c"]]
    assert (log.inputs[0].name, len(server.queries)) == ("LangSmith project 'p'", 2)


def test_the_time_range_is_kept(server):
    until = datetime(2025, 1, 1, 0, 0, 2)
    assert names(project_runs("p", until=until, client=server.client())) == [["a", "b"]]
    with pytest.raises(InputError, match="Widen the time range"):
        read(project_runs("p", since=datetime(2025, 2, 1, tzinfo=UTC), client=server.client()))


def test_one_client_serves_several_reads(server):
    runs = project_runs("p", client=server.client())
    assert [names(runs) for _ in range(3)] == [[["a", "b", "c"]]] * 3
    assert len(server.queries) == 6


async def test_a_project_can_be_read_inside_an_event_loop(server):
    assert names(project_runs("p", client=server.client())) == [["a", "b", "c"]]


def test_a_wrong_name_or_api_key_says_what_to_check(server):
    with pytest.raises(InputError, match="no LangSmith project 'q'"):
        read(project_runs("q", client=server.client()))
    with pytest.raises(InputError, match="LANGSMITH_API_KEY") as error:
        read(project_runs("p", client=server.client("wrong-secret")))
    assert "wrong" not in str(error.value)
