"""A marked agent, the real tracer, a loopback LangSmith, and the real SDK."""

import asyncio
from types import SimpleNamespace

import pytest
from langchain.agents import create_agent
from langchain_core.tools import StructuredTool
from langchain_core.tracers import LangChainTracer
from langgraph.checkpoint.memory import InMemorySaver
from langsmith import utils

from seqwm_langchain import Watermark, WatermarkCallbackHandler, WatermarkMiddleware, verify
from seqwm_langchain.logs.sources.langsmith_project import project_runs
from seqwm_langchain.testing import FakeToolModel
from tests.conftest import seeded_key
from tests.langsmith_server import LangSmithServer
from tests.logs.logs import TOOLS, read_lines, run_recipe, summary

KEY = seeded_key(0)


def look_up(query: str) -> str:
    """Find something."""
    return "found"


def stripped(value):
    if isinstance(value, dict):
        return {name: stripped(inner) for name, inner in value.items() if "seqwm" not in name}
    return [stripped(inner) for inner in value] if isinstance(value, list) else value


@pytest.fixture(scope="module", params=["middleware", "model", "graph", "callback"])
def traced(request, tmp_path_factory):
    """Three threads of two exchanges each, marked through one of the ways in.

    One is called, one streamed and one awaited.
    """
    way, trace = request.param, tmp_path_factory.mktemp("traced") / "trace.jsonl"
    mark, model = Watermark(KEY, trace=trace, on_error="raise"), FakeToolModel(turns=6, seed=0)
    agent = create_agent(
        mark.wrap(model) if way == "model" else model,
        [StructuredTool.from_function(look_up, name=name) for name in TOOLS],
        middleware=[WatermarkMiddleware(mark)] if way == "middleware" else [],
        checkpointer=InMemorySaver(),
    )
    agent = mark.wrap(agent) if way == "graph" else agent
    with LangSmithServer(page_size=50) as server:
        callbacks = [LangChainTracer(client=server.client(), project_name="p")]
        callbacks += [WatermarkCallbackHandler(mark)] if way == "callback" else []
        states = []
        for thread in "abc":
            config = {"callbacks": callbacks, "configurable": {"thread_id": thread}}
            first = {"messages": [("user", f"Request {thread}")]}
            if thread == "a":
                agent.invoke(first, config)
            elif thread == "b":
                list(agent.stream(first, config, stream_mode="messages"))
            else:
                asyncio.run(agent.ainvoke(first, config))
            states.append(agent.invoke({"messages": [("user", "More")]}, config))
        server.flush()
        yield SimpleNamespace(server=server, trace=trace, states=states, own=verify(trace, KEY))


def test_an_export_is_as_strong_as_the_trace(traced):
    assert (traced.own.verdict, traced.own.calls, traced.own.streams) == ("detected", 36, 3)
    exported = list(project_runs("p", client=traced.server.client()))
    both = [*exported, *read_lines(traced.trace)]
    for source in (exported, traced.server.operations, traced.states, both):
        assert verify(source, KEY) == traced.own


def test_an_export_without_stamps_is_still_detected(traced):
    result = verify(stripped(list(traced.server.runs.values())), KEY)
    assert (result.verdict, result.evidence) == ("detected", "arguments")
    assert (result.calls, result.streams) == (36, 3)


def test_rescoring_recovers_the_probabilities(traced):
    runs = stripped(list(traced.server.runs.values()))
    result = verify(runs, KEY, rescore=FakeToolModel(turns=6))
    # The losers of the call draws are in the trace alone.
    assert result.evidence == "probabilities"
    assert traced.own.p_value < result.p_value < verify(runs, KEY).p_value / 1000


@pytest.mark.parametrize("save", [True, False])
def test_the_recipe_verifies_a_project_and_can_keep_its_runs(traced, tmp_path, monkeypatch, save):
    for name, value in traced.server.environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(utils, "get_env_var", utils.get_env_var.__wrapped__)  # It caches.
    assert utils.get_api_url(None) == traced.server.url
    KEY.save(tmp_path / "key")
    arguments = ["p", "--key-file", tmp_path / "key", *["--save", tmp_path / "runs"] * save]
    assert run_recipe("langsmith/verify_project.py", *arguments) == summary(traced.own)
    assert not save or verify(tmp_path / "runs", KEY) == traced.own
