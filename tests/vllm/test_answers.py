"""Agents that act through structured output or text, on a real vLLM server."""

from typing import Literal

import pytest
from langchain_core.messages import HumanMessage
from langgraph.graph import START, MessagesState, StateGraph
from pydantic import BaseModel

from benchmarks.latency import tasks
from seqwm_langchain import Watermark, verify
from tests.helpers import lines

pytestmark = pytest.mark.vllm

_ENOUGH = 16  # Nats, about twice what a p-value of 0.01 takes.
_AT_ONCE = 4


class Route(BaseModel):
    """Who should answer."""

    team: Literal["news", "books", "travel", "history"]


def run(mark, node, requests):
    """Play conversations through a graph of one node, until the trace has enough evidence."""
    graph = StateGraph(MessagesState).add_node("agent", node).add_edge(START, "agent").compile()
    states = []
    while mark.stats.evidence < _ENOUGH and len(states) < len(requests):
        batch = requests[len(states) : len(states) + _AT_ONCE]
        states += mark.wrap(graph).batch([{"messages": [("user", each)]} for each in batch])
    print(len(states), mark.stats)
    return states


@pytest.fixture
def acting(key, trace):
    return Watermark(key, trace=trace, also=["structured", "text"], keep_drafts=True)


def test_a_router_on_structured_output_is_detected(chat, acting, key, trace):
    router = chat(temperature=1.5, max_tokens=30).with_structured_output(Route).with_retry()

    def node(state):
        return {"messages": [("ai", router.invoke(state["messages"]).team)]}

    states = run(acting, node, tasks.search().requests)
    assert {line["kind"] for line in lines(trace)} == {"structured"}
    assert len({state["messages"][-1].text for state in states}) > 1
    assert verify(trace, key).p_value < 0.01


def test_a_react_agent_that_acts_in_text_is_found_by_its_actions(chat, acting, key, trace):
    model = chat(temperature=1.0, max_tokens=30).bind(stop=["\n", "]"])
    examples = [
        *(("user", "Question: Who built the Eiffel Tower?"), ("ai", "search[Eiffel Tower builder")),
        *(("user", "Question: Is it cold in Oslo?"), ("ai", "search[Oslo temperature today")),
    ]

    def node(state):
        action = model.invoke([*examples, ("user", f"Question: {state['messages'][0].text}")])
        return {"messages": [action, HumanMessage("Observation: nothing found.")]}

    states = run(acting, node, tasks.search().requests)
    actions = [{"action": state["messages"][1].text} for state in states]
    assert verify(trace, key).p_value < 0.01
    assert verify(actions, key, against=trace).p_value < 0.01


def test_a_code_agent_is_found_by_the_files_that_it_wrote(chat, acting, key, trace, tmp_path):
    (folder := tmp_path / "repository").mkdir()
    model = chat(temperature=1.0, max_tokens=30).bind(stop=["\n"])
    example = [
        ("user", "One line of Python that greets Paris."),
        ("ai", "print('Hello', city)"),
        ("user", "One line of Python that counts shops in Rome."),
        ("ai", "total = len(rome_shops)"),
    ]

    def node(state):
        answer = model.invoke([*example, *state["messages"]])
        (folder / f"{state['messages'][0].id}.py").write_text(f"import os\n\n\n{answer.text}\n")
        return {"messages": [answer]}

    topics = [request.removeprefix("Search the web for ") for request in tasks.search().requests]
    run(acting, node, [f"One line of Python that counts {topic}" for topic in topics])
    assert verify(trace, key).p_value < 0.01
    assert verify(folder, key, against=trace).p_value < 0.01
