"""The history follows a conversation through whatever LangGraph does to it."""

import subprocess
import sys
from functools import partial

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import (
    HumanInTheLoopMiddleware,
    SummarizationMiddleware,
    before_model,
    wrap_model_call,
)
from langchain_core.messages import RemoveMessage
from langchain_core.tools import tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.types import Command

from seqwm_langchain import Watermark, verify
from seqwm_langchain.logs.read import read
from tests.helpers import (
    NAMES,
    TOOLS,
    agent_through,
    ask,
    assert_keyed,
    called,
    fake,
    lines,
    make_tools,
    marked_agent,
    thread,
    traced,
)


@pytest.fixture(params=["middleware", "model", "graph"])
def build(request, mark):
    return partial(agent_through, request.param, mark)


def test_a_thread_is_one_stream_over_several_requests(build, key, trace):
    agent = build(fake(), checkpointer=InMemorySaver())
    for number in range(3):
        agent.invoke(ask(number), thread())
    assert [line["position"] for line in lines(trace)] == list(range(12))
    assert_keyed(trace, key, streams=1)


def test_a_sqlite_checkpoint_resumes_in_a_new_process(mark, key, trace, tmp_path):
    script = """
import sys
from langgraph.checkpoint.sqlite import SqliteSaver
from seqwm_langchain import Watermark
from tests.conftest import seeded_key
from tests.helpers import *
with SqliteSaver.from_conn_string(sys.argv[1]) as saver:
    mark = Watermark(seeded_key(0), trace=sys.argv[2], on_error="raise")
    marked_agent(mark, fake(turns=6, seed=1), checkpointer=saver).invoke(None, thread())
"""
    with SqliteSaver.from_conn_string(database := str(tmp_path / "state.db")) as saver:
        agent = marked_agent(mark, fake(turns=6), checkpointer=saver, interrupt_after=["tools"])
        agent.invoke(ask(), thread())
        agent.invoke(None, thread())
        subprocess.run([sys.executable, "-c", script, database, trace], check=True)
        assert called(agent.get_state(thread()).values["messages"]) == traced(trace)
    assert len(traced(trace)) == 6
    assert_keyed(trace, key, streams=1)


@pytest.mark.parametrize(
    "decision",
    [
        {"type": "approve"},
        {"type": "reject", "message": "No."},
        {"type": "edit", "edited_action": {"name": "search", "args": {"query": "edited"}}},
    ],
    ids=lambda decision: decision["type"],
)
def test_a_human_in_the_loop_neither_repeats_nor_breaks_a_step(build, key, trace, decision):
    review = HumanInTheLoopMiddleware(dict.fromkeys(NAMES, True))
    tools = make_tools(ran=(ran := []))
    agent = build(fake(turns=10), tools, [review], checkpointer=InMemorySaver())
    state = agent.invoke(ask(), thread())
    while "__interrupt__" in state:
        state = agent.invoke(Command(resume={"decisions": [decision]}), thread())
    assert len(lines(trace)) == 10
    expected = {"approve": traced(trace), "reject": [], "edit": ["search"] * 10}
    assert [name for name, _ in ran] == expected[decision["type"]]
    assert_keyed(trace, key, streams=1)
    assert verify(state, key).p_value == pytest.approx(verify(trace, key).p_value)


def test_time_travel_forks_the_stream(build, key, trace):
    agent = build(fake(turns=6), checkpointer=InMemorySaver())
    agent.invoke(ask(), thread())
    past = [s for s in agent.get_state_history(thread()) if s.next == ("model",)][3]
    fork = agent.invoke(None, past.config)
    assert called(fork["messages"]) in [stream.names for stream in read(trace).streams]
    assert verify(trace, key).calls == 9
    # The fork's first turn repeats a context, so it is free to go another way.
    assert ["fresh" in line for line in lines(trace)] == [False] * 6 + [True, False, False]


def test_summarization_keeps_the_history(build, key, trace):
    summarize = SummarizationMiddleware(
        fake(turns=0), trigger=("messages", 5), keep=("messages", 2)
    )
    model = fake(turns=100, probabilities=dict.fromkeys(NAMES, 1.0))
    agent = build(model, middleware=[summarize], checkpointer=InMemorySaver())
    for _ in agent.stream(ask(), thread()):
        if trace.exists() and len(lines(trace)) == 10:
            break
    assert len(called(agent.get_state(thread()).values["messages"])) < 4
    assert_keyed(trace, key, streams=1)


@before_model
def trim_the_state(state, runtime):
    return {"messages": [RemoveMessage(m.id) for m in state["messages"][:-2]]}


@wrap_model_call
def trim_the_prompt(request, handler):
    return handler(request.override(messages=request.messages[-2:]))


@pytest.mark.parametrize("trim", [trim_the_state, trim_the_prompt], ids=["state", "prompt"])
def test_trimming_keeps_the_history(build, key, trace, trim):
    for _ in build(fake(), middleware=[trim]).stream(ask()):
        if trace.exists() and len(lines(trace)) == 10:
            break
    assert_keyed(trace, key, streams=1)


def test_a_client_that_drops_the_stamps_continues_the_same_stream(build, key, trace):
    agent, messages = build(fake()), []
    for number in range(3):
        messages = agent.invoke({"messages": messages + ask(number)["messages"]})["messages"]
        for message in messages:
            message.response_metadata = {}
    assert_keyed(trace, key, streams=1)


@pytest.mark.parametrize("stamp", [None, 7, {"state": []}, {"state": {"recent": 3}}], ids=str)
def test_a_garbled_stamp_does_not_stop_the_agent(mark, stamp):
    agent = marked_agent(mark)
    messages = agent.invoke(ask())["messages"]
    messages[-1].response_metadata["seqwm"] = stamp
    agent.invoke({"messages": messages + ask(1)["messages"]})
    assert mark.stats.marked == 8


@pytest.mark.parametrize("way", ["model", "graph"])
def test_a_subagent_has_a_stream_of_its_own(key, trace, way):
    mark = Watermark(key, trace=trace, on_error="raise")
    own = mark.wrap if way == "model" else lambda model: model
    inner = create_agent(own(fake(seed=1)), TOOLS)

    @tool
    def delegate(query: str) -> str:
        """Hand a task to a subagent."""
        return inner.invoke({"messages": [("user", query)]})["messages"][-1].text

    outer = create_agent(own(fake(probabilities={"delegate": 1.0}, turns=3)), [delegate, *TOOLS])
    (mark.wrap(outer) if way == "graph" else outer).invoke(ask())
    assert sorted(len(stream.names) for stream in read(trace).streams) == [3, 4, 4, 4]
    assert verify(trace, key).verdict == "detected"
