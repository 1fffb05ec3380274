"""Tools, agents and checks that several test files share."""

import json
import logging

import pytest
from langchain.agents import create_agent
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.tools import StructuredTool

from seqwm_langchain import WatermarkMiddleware
from seqwm_langchain.core.decision import Decision
from seqwm_langchain.core.history import History
from seqwm_langchain.logs.read import read
from seqwm_langchain.testing import FakeToolModel

needs_protocol_events = pytest.mark.skipif(
    not hasattr(BaseChatModel, "stream_events"), reason="this LangChain has no protocol events"
)
NAMES = ["search", "lookup", "browse", "recall", "compute", "translate"]


def make_tools(names=NAMES, ran=None):
    """Working tools that note each execution in `ran`."""

    def make(name):
        def run(query: str) -> str:
            if ran is not None:
                ran.append((name, query))
            return f"{name} gave an answer"

        return StructuredTool.from_function(run, name=name, description=f"Do a {name}.")

    return [make(name) for name in names]


TOOLS = make_tools()


def fake(**settings):
    return FakeToolModel(**{"seed": 0, "turns": 4} | settings)


def marked_agent(mark, model=None, tools=TOOLS, middleware=(), **options):
    middleware = [*middleware, WatermarkMiddleware(mark)]
    return create_agent(model or fake(), tools, middleware=middleware, **options)


def agent_through(way, mark, model, tools=TOOLS, middleware=(), **options):
    """An agent marked through the `middleware`, a wrapped `model` or `graph`, or else plain."""
    if way == "middleware":
        return marked_agent(mark, model, tools, middleware, **options)
    model = mark.wrap(model) if way == "model" else model
    agent = create_agent(model, tools, middleware=middleware, **options)
    return mark.wrap(agent) if way == "graph" else agent


def ask(number=0):
    return {"messages": [("user", f"Request number {number}")]}


def thread(name="one"):
    return {"configurable": {"thread_id": str(name)}}


def called(messages):
    return [call["name"] for m in messages if isinstance(m, AIMessage) for call in m.tool_calls]


def lines(trace):
    return [json.loads(line) for line in trace.read_text().splitlines()]


def traced(trace):
    return [name for line in lines(trace) for name, _ in line["calls"]]


def warnings_in(caplog):
    ours = [record for record in caplog.records if record.name == "seqwm_langchain"]
    return [record.getMessage() for record in ours if record.levelno >= logging.WARNING]


def assert_keyed(trace, key, *, streams):
    """Each call is the very one that the key picks after the calls before it, among equal tools."""
    found = read(trace).streams
    assert len(found) == streams
    for stream in found:
        history = History(stream.request)
        for turn in stream.turns:
            decision = Decision(key, turn.scheme, history, turn.offered)
            masses, name = dict.fromkeys(turn.offered, 1.0), turn.calls[0].name
            assert not turn.unmarked and not turn.after_gap
            assert decision.choose(masses, name).name == name
            history = history.after("turn", turn.calls, turn.scheme)
