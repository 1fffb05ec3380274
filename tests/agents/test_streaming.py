"""A stream shows the text at once, and of the calls only those that run."""

import json

import pytest
from blockbuster import blockbuster_ctx
from langchain.agents import create_agent
from langchain_core.messages import AIMessageChunk, ToolMessage

from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain import Watermark, verify
from seqwm_langchain.testing import FakeToolModel
from tests.helpers import (
    NAMES,
    TOOLS,
    agent_through,
    ask,
    called,
    fake,
    make_tools,
    marked_agent,
    needs_protocol_events,
    traced,
)

PREAMBLE = "Let me look into it. "
MODES = ["values", "updates", "messages", "custom", "tasks", "debug"]


@pytest.fixture(params=["fake", "vllm"])
def model(request):
    if request.param == "fake":
        yield fake(preamble=PREAMBLE, turns=5)
        return
    with SimulatedVLLM(dict.fromkeys(NAMES, 1.0), preamble=PREAMBLE, turns=5) as server:
        yield server.model()


@pytest.fixture(params=["middleware", "graph"])
def agent(request, mark, model, ran):
    return agent_through(request.param, mark, model, make_tools(ran=ran))


def streamed_names(chunks):
    return [part["name"] for chunk in chunks for part in chunk.tool_call_chunks if part["name"]]


@pytest.mark.parametrize("how", ["stream", "astream"])
async def test_every_stream_mode_shows_only_the_calls_that_run(agent, mark, trace, ran, how):
    parts = getattr(agent, how)(ask(), stream_mode=MODES)
    parts = list(parts) if how == "stream" else [part async for part in parts]
    messages = [data[0] for mode, data in parts if mode == "messages"]
    chunks = [message for message in messages if isinstance(message, AIMessageChunk)]
    final = [data for mode, data in parts if mode == "values"][-1]["messages"]
    assert streamed_names(chunks) == called(final) == traced(trace) == [name for name, _ in ran]
    assert "".join(chunk.text for chunk in chunks).count(PREAMBLE) == 5
    assert sum(bool(chunk.text) for chunk in chunks) > 20
    assert len({chunk.id for chunk in chunks}) == 6
    results = [m.tool_call_id for m in messages if isinstance(m, ToolMessage)]
    assert results == [p["id"] for chunk in chunks for p in chunk.tool_call_chunks if p["id"]]
    assert mark.stats.swapped


async def test_events_show_one_model_run_for_each_turn(agent, mark, trace):
    events = [event async for event in agent.astream_events(ask(), version="v2")]
    ends = [e["data"]["output"] for e in events if e["event"] == "on_chat_model_end"]
    chunks = [e["data"]["chunk"] for e in events if e["event"] == "on_chat_model_stream"]
    assert sum(event["event"] == "on_chat_model_start" for event in events) == len(ends) == 6
    assert streamed_names(chunks) == called(ends) == traced(trace)
    assert mark.stats.swapped


@pytest.mark.filterwarnings("ignore:.*(beta|experimental|deprecated)")
@needs_protocol_events
def test_protocol_events_show_only_the_calls_that_run(agent, mark, trace, ran):
    run = agent.stream_events(ask(), version="v3")
    outputs = [message.output for message in run.messages]
    assert called(outputs) == traced(trace) == [name for name, _ in ran]
    assert len({json.loads(line)["stream"] for line in trace.read_text().splitlines()}) == 1
    assert mark.stats.swapped


@pytest.mark.parametrize("how", ["batch", "abatch"])
async def test_a_batch_keeps_its_conversations_apart(agent, key, trace, how):
    states = getattr(agent, how)([ask(number) for number in range(4)])
    states = await states if how == "abatch" else states
    result = verify(trace, key)
    assert (result.streams, result.calls, result.verdict) == (4, 20, "detected")
    assert verify(states, key).p_value == pytest.approx(result.p_value)


def test_text_is_out_before_any_scoring(mark):
    scored = []

    class Watched(FakeToolModel):
        def tool_probabilities(self, messages, functions):
            scored.append(True)
            return super().tool_probabilities(messages, functions)

    chunks = mark.wrap(Watched(preamble=PREAMBLE)).bind_tools(TOOLS).stream("Hi")
    assert (next(chunks).text, len(scored)) == ("Let ", 1)  # The draft's own sampling.
    assert streamed_names(chunks)
    assert len(scored) == 2


def test_a_stream_that_is_dropped_records_nothing(mark, model, trace):
    chunks = mark.wrap(model).bind_tools(TOOLS).stream("Hi")
    next(chunks)
    chunks.close()
    assert not trace.exists()


async def test_async_marking_never_blocks_the_event_loop(model, key, trace):
    marked = [Watermark(key, trace=trace, on_error="raise") for _ in range(2)]
    await marked_agent(marked[0], model).ainvoke(ask(1))  # Libraries import lazily on first use.
    agent = marked[1].wrap(create_agent(model, TOOLS))
    with blockbuster_ctx():
        await agent.ainvoke(ask())
        assert [part async for part in agent.astream(ask(2), stream_mode="messages")]
    assert marked[1].stats.marked == 10
