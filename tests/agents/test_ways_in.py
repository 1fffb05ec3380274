"""Every kind of agent, through every way in."""

import warnings

import pytest
from langchain.agents import create_agent
from langchain_core.callbacks import UsageMetadataCallbackHandler
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode, create_react_agent, tools_condition

from seqwm_langchain import (
    InputError,
    Watermark,
    WatermarkCallbackHandler,
    verify,
)
from tests.conftest import seeded_key
from tests.helpers import (
    NAMES,
    TOOLS,
    agent_through,
    ask,
    called,
    fake,
    lines,
    marked_agent,
    traced,
    warnings_in,
)


def react(model):
    with warnings.catch_warnings(action="ignore"):
        return create_react_agent(model, TOOLS)


def hand_written(model):
    bound = model.bind_tools(TOOLS)
    graph = StateGraph(MessagesState)
    graph.add_node("model", lambda state: {"messages": [bound.invoke(state["messages"])]})
    graph.add_node("tools", ToolNode(TOOLS))
    graph.add_edge(START, "model").add_edge("tools", "model")
    return graph.add_conditional_edges("model", tools_condition).compile()


KINDS = {
    "create_agent": lambda model: create_agent(model, TOOLS),
    "create_react_agent": react,
    "StateGraph": hand_written,
    "deep agent": lambda model: pytest.importorskip("deepagents").create_deep_agent(model, TOOLS),
}


@pytest.mark.parametrize("how", ["invoke", "ainvoke"])
@pytest.mark.parametrize("way", ["wrap(graph)", "wrap(model)", "callback"])
@pytest.mark.parametrize("kind", KINDS)
async def test_an_agent_is_detected_from_its_trace_and_its_messages(
    mark, key, trace, kind, way, how
):
    model = fake(probabilities=dict.fromkeys(NAMES, 1.0), turns=8)
    agent = KINDS[kind](mark.wrap(model) if way == "wrap(model)" else model)
    agent = mark.wrap(agent) if way == "wrap(graph)" else agent
    config = {"callbacks": [WatermarkCallbackHandler(mark)]} if way == "callback" else None
    states = [
        agent.invoke(ask(n), config) if how == "invoke" else await agent.ainvoke(ask(n), config)
        for n in range(3)
    ]
    assert traced(trace) == [name for state in states for name in called(state["messages"])]
    assert mark.stats.marked == 24
    from_trace, from_messages = verify(trace, key), verify(states, key)
    assert from_trace.verdict == "detected"
    assert from_messages.p_value == pytest.approx(from_trace.p_value)


def test_messages_without_our_metadata_are_still_detected(mark, key):
    agent = marked_agent(mark, fake(turns=8))
    states = [agent.invoke(ask(number)) for number in range(4)]
    for message in (message for state in states for message in state["messages"]):
        message.response_metadata = {}
    assert verify(states, key).verdict == "detected"


def test_wrapping_a_graph_keeps_its_interface_and_leaves_the_original_unmarked(mark):
    agent = create_agent(fake(), TOOLS, name="helper")
    wrapped = mark.wrap(agent)
    assert isinstance(wrapped, type(agent))
    assert (wrapped.name, wrapped.nodes.keys()) == (agent.name, agent.nodes.keys())
    state = agent.invoke(ask())
    assert mark.stats.marked == 0
    assert not any("seqwm" in message.response_metadata for message in state["messages"])


def test_a_wrapped_graph_is_marked_beside_a_runs_own_callbacks(mark):
    usage = UsageMetadataCallbackHandler()
    mark.wrap(create_agent(fake(), TOOLS)).invoke(ask(), {"callbacks": [usage]})
    assert mark.stats.marked == 4
    assert usage.usage_metadata


def test_all_ways_in_at_once_mark_once(mark, trace):
    agent = mark.wrap(marked_agent(mark, mark.wrap(fake())))
    handlers = [WatermarkCallbackHandler(mark), WatermarkCallbackHandler(mark, steer=False)]
    state = agent.invoke(ask(), {"callbacks": handlers})
    assert traced(trace) == called(state["messages"])
    assert (mark.stats.marked, mark.stats.unmarked) == (4, {})


def test_of_two_watermarks_one_marks_and_the_other_warns(mark, caplog):
    other = Watermark(seeded_key(1))
    marked_agent(other, mark.wrap(fake())).invoke(ask())
    assert (mark.stats.marked, other.stats.marked) == (4, 0)
    assert len(warnings_in(caplog)) == 1


@pytest.mark.parametrize("how", ["invoke", "ainvoke"])
async def test_a_handler_that_does_not_steer_only_records(mark, trace, how):
    config = {"callbacks": [WatermarkCallbackHandler(mark, steer=False)]}
    plain = called(create_agent(fake(), TOOLS).invoke(ask())["messages"])
    agent = create_agent(fake(), TOOLS)
    state = agent.invoke(ask(), config) if how == "invoke" else await agent.ainvoke(ask(), config)
    assert traced(trace) == called(state["messages"]) == plain
    assert len({line["stream"] for line in lines(trace)}) == 1
    assert mark.stats.unmarked == {"only_recorded": 4}


@pytest.mark.parametrize("way", ["middleware", "graph", "model"])
@pytest.mark.parametrize("how", ["invoke", "astream"])
async def test_marking_can_be_turned_off_for_one_run(mark, way, how):
    agent = agent_through(way, mark, fake())
    for config in ({"metadata": {"seqwm": False}}, None):
        if how == "invoke":
            agent.invoke(ask(), config)
        else:
            assert [part async for part in agent.astream(ask(), config, stream_mode="messages")]
    assert (mark.stats.marked, mark.stats.unmarked) == (4, {"disabled": 4})


def test_bound_models_and_fallbacks_can_be_wrapped(mark):
    model = fake().bind_tools(TOOLS).with_fallbacks([fake().bind_tools(TOOLS)])
    assert mark.wrap(model).invoke("Hi").tool_calls
    assert mark.wrap(fake().bind_tools(TOOLS).with_retry()).invoke("Hello").tool_calls
    assert mark.stats.marked == 2


@pytest.mark.parametrize(
    ("target", "advice"), [(StateGraph(MessagesState), "compile"), ("gpt", "itself")]
)
def test_wrapping_something_else_says_what_to_pass(mark, target, advice):
    with pytest.raises(InputError, match=advice):
        mark.wrap(target)


def test_temperature_0_is_recorded_and_warns_once(key, trace, caplog):
    marked_agent(Watermark(key, trace=trace), fake(temperature=0)).invoke(ask())
    assert [line["unmarked"] for line in lines(trace)] == ["temperature_0"] * 4
    [warning] = warnings_in(caplog)
    assert "Watermark(temperature=" in warning


def test_a_temperature_for_the_choice_marks_a_greedy_agent(key, trace):
    mark = Watermark(key, trace=trace, temperature=1.0)
    marked_agent(mark, fake(temperature=0, turns=20)).invoke(ask())
    assert verify(trace, key).verdict == "detected"
