"""LangGraph's SQLite checkpoints, as its real saver writes them."""

import gzip
import io
import pickle
import sqlite3
from contextlib import closing
from typing import Annotated

import pytest
from langchain.agents import AgentState, create_agent
from langchain.agents.middleware import SummarizationMiddleware
from langchain_core.tools import StructuredTool
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.graph.message import add_messages

from seqwm_langchain import InputError, Watermark, WatermarkMiddleware, verify
from seqwm_langchain.logs.read import read
from tests.helpers import TOOLS, ask, fake
from tests.logs.conftest import TOOLS as ABC
from tests.logs.conftest import scripted
from tests.logs.logs import names


def thread(name):
    return {"configurable": {"thread_id": name}}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "checkpoints #1.db"


def run(path, model, tools=ABC, threads="t", **options):
    with SqliteSaver.from_conn_string(str(path)) as saver:
        agent = create_agent(model, tools, checkpointer=saver, **options)
        for number, name in enumerate(threads):
            agent.invoke(ask(number), thread(name))


def test_checkpoints_are_as_strong_as_the_trace_and_stay_untouched(key, path, tmp_path_factory):
    trace = tmp_path_factory.mktemp("trace") / "trace.jsonl"
    run(
        path,
        fake(turns=4),
        TOOLS,
        "abcab",
        middleware=[WatermarkMiddleware(Watermark(key, trace=trace))],
    )
    stored = path.read_bytes()
    for source in (path, io.BytesIO(gzip.compress(stored))):
        result, expected = verify(source, key), verify(trace, key)
        assert (result.calls, result.p_value, result.warnings) == (
            expected.calls,
            expected.p_value,
            (),
        )
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], stored)


def test_a_database_in_use_is_read_with_its_latest_turns_and_a_fork(path):
    with SqliteSaver.from_conn_string(str(path)) as saver:
        agent = create_agent(scripted("f", "a", "b", "", "c", ""), ABC, checkpointer=saver)
        agent.invoke(ask(), thread("t"))
        earlier = [s for s in agent.get_state_history(thread("t")) if s.next == ("model",)][1]
        agent.invoke(None, earlier.config)
        streams = read(path).streams
    assert sorted(each.names for each in streams) == [["a", "b"], ["a", "c"]]
    assert [each.inherited for each in streams] == [0, 1]


def test_a_subagent_has_its_own_stream(path):
    def task(query: str) -> str:
        """Hand a task to a subagent."""
        create_agent(scripted("sub", "b", "c", ""), ABC).invoke(ask("of a subagent"))
        return "Done."

    run(path, scripted("s", "a", "task", ""), [*ABC, StructuredTool.from_function(task)])
    assert names(path) == [["a", "task"], ["b", "c"]]


def test_calls_that_a_summary_replaced_are_read(path):
    summary = SummarizationMiddleware(
        scripted("", *[""] * 9), trigger=("messages", 5), keep=("messages", 2)
    )
    run(path, scripted("s", *"abcab", ""), middleware=[summary])
    assert names(path) == [list("abcab")]


@pytest.mark.parametrize("every", [2, 1000])
def test_messages_that_are_stored_only_as_writes_are_read(path, every):
    delta = pytest.importorskip("langgraph.channels.delta")

    def reduce(state, writes):
        return add_messages(state, [message for each in writes for message in each])

    class State(AgentState):
        messages: Annotated[list, delta.DeltaChannel(reduce, snapshot_frequency=every)]

    run(path, scripted("d", "a", "b c", "", "a", ""), threads="tt", state_schema=State)
    [stream] = read(path).streams
    assert (stream.names, bool(stream.request)) == (list("abca"), True)


def test_a_pickle_is_refused_and_never_loaded(path):
    run(path, scripted("p", "a", ""))
    with closing(sqlite3.connect(path)) as database, database:
        stored = pickle.dumps(PickleThatFails())
        database.execute("UPDATE checkpoints SET type = 'pickle', checkpoint = ?", (stored,))
    with pytest.raises(InputError, match="checkpoint 1: this checkpoint is pickled"):
        read(path)


class PickleThatFails:
    def __reduce__(self):
        return pytest.fail, ("It was unpickled.",)


def test_another_or_a_damaged_database_says_so(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE notes (text)")
    with pytest.raises(InputError, match="without LangGraph's checkpoints"):
        read(path)
    with pytest.raises(InputError, match="SQLite cannot read"):
        read(io.BytesIO(path.read_bytes()[:50]))
