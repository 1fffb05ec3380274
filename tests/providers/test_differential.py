"""The provider gets the unmarked agent's request, and the agent gets an answer as it was given."""

import json
import re
from dataclasses import replace

import pytest
from langchain.agents import create_agent
from langchain_core.callbacks import UsageMetadataCallbackHandler

from seqwm_langchain import SampledBackbone, Watermark, WatermarkCallbackHandler
from tests.helpers import TOOLS, agent_through, ask, lines, warnings_in
from tests.providers.server import PROVIDERS, usual
from tests.providers.wire import ANSWER_TOKENS

WAYS = ["middleware", "model", "graph", "callback"]
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def comparable(value):
    """`value` without the stamp, and without the ids that LangChain makes up for each run."""

    def plain(part):
        return part.model_dump() if hasattr(part, "model_dump") else repr(part)

    def unstamped(fields):
        return {name: each for name, each in fields.items() if name != "seqwm"}

    return json.loads(_UUID.sub("id", json.dumps(value, default=plain)), object_hook=unstamped)


def without_n(body):
    body = comparable(body)
    body.pop("n", None)
    body.get("generationConfig", {}).pop("candidateCount", None)
    return body


async def observed(agent, how, callbacks=()):
    """The messages, the chunks and the usage that a caller gets to see."""
    usage = UsageMetadataCallbackHandler()
    config = {"callbacks": [usage, *callbacks]}
    if "invoke" in how:
        state = (
            agent.invoke(ask(), config) if how == "invoke" else await agent.ainvoke(ask(), config)
        )
        return state["messages"], [], usage.usage_metadata
    parts = getattr(agent, how)(ask(), config, stream_mode=["messages", "values"])
    parts = list(parts) if how == "stream" else [part async for part in parts]
    chunks = [data[0] for mode, data in parts if mode == "messages"]
    return parts[-1][1]["messages"], chunks, usage.usage_metadata


def replay(server, messages):
    """Have the server give the answers behind `messages` again, to an unmarked agent."""
    given = iter([server.answers[int(re.search(r"\d{6}", m.text)[0])] for m in messages[1::2]])
    server.reset()
    server.write = lambda number, body: next(given)


@pytest.mark.parametrize("how", ["invoke", "ainvoke", "stream", "astream"])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("provider", PROVIDERS)
async def test_requests_and_answers_are_the_unmarked_agents(server, mark, provider, way, how):
    model = server.model(provider)
    agent = agent_through(way, mark, model)
    handlers = [WatermarkCallbackHandler(mark)] * (way == "callback")
    marked = await observed(agent, how, handlers)
    requests = [without_n(body) for body in server.requests]
    assert server.answers[0].text != marked[0][1].text  # Under this key, a extra draft wins.
    assert (mark.stats.marked, mark.stats.unmarked) == (1, {})
    assert mark.stats.extra_output_tokens == ANSWER_TOKENS * (len(server.answers) - 2)

    replay(server, marked[0])
    assert comparable(marked) == comparable(await observed(create_agent(model, TOOLS), how))
    first, second = map(without_n, server.requests)
    assert requests == [first] * (len(requests) - 1) + [second]


@pytest.mark.parametrize("how", ["invoke", "stream"])
@pytest.mark.parametrize("provider", PROVIDERS)
async def test_standard_content_blocks_are_the_unmarked_agents(server, mark, provider, how):
    model = server.model(provider, output_version="v1")
    marked = await observed(agent_through("model", mark, model), how)
    replay(server, marked[0])
    assert comparable(marked) == comparable(await observed(create_agent(model, TOOLS), how))
    assert mark.stats.marked == 1


@pytest.mark.parametrize("how", ["invoke", "stream"])
@pytest.mark.parametrize("provider", PROVIDERS)
async def test_a_hosted_model_with_no_backbone_is_left_alone_with_advice(
    server, key, caplog, provider, how
):
    model, mark = server.model(provider), Watermark(key)
    marked = await observed(agent_through("graph", mark, model), how)
    requests = comparable(server.requests)
    server.reset()
    assert comparable(marked) == comparable(await observed(create_agent(model, TOOLS), how))
    assert requests == comparable(server.requests)
    [warning] = warnings_in(caplog)
    assert "SampledBackbone" in warning


@pytest.mark.parametrize("provider", ["chat", "gemini", "ollama"])
def test_a_fixed_seed_stays_on_the_agents_request_and_is_shared_by_no_other(server, mark, provider):
    def seeds(request):
        server.reset()
        model.invoke(request)
        places = [
            body.get("options") or body.get("generationConfig") or body for body in server.requests
        ]
        assert len(server.answers) == 4
        assert places[0]["seed"] == 7
        return {place["seed"] for place in places[1:]}

    model = mark.wrap(server.model(provider, seed=7)).bind_tools(TOOLS)
    one, other = seeds("One"), seeds("Other")
    assert len(one | other | {7}) == 2 * (len(server.requests) - 1) + 1
    assert seeds("One") == one


@pytest.mark.parametrize("provider", PROVIDERS)
def test_a_temperature_for_the_choice_heats_no_arguments_where_a_tool_can_be_forced(
    server, key, trace, provider
):
    def write(number, body):
        text = json.dumps(body)
        hot = '"temperature": 0.9' in text
        tool = "lookup" if hot or text.count('"lookup"') > 1 else "search"
        return replace(usual(number, body), tool=tool, arguments=json.dumps({"hot": hot}))

    server.write = write
    mark = Watermark(key, backbone=SampledBackbone(), trace=trace, temperature=0.9)
    [call] = (
        mark.wrap(server.model(provider, temperature=0)).bind_tools(TOOLS).invoke("Hi").tool_calls
    )
    assert (call["name"], call["args"]) == ("lookup", {"hot": provider == "ollama"})
    assert list(lines(trace)[0]["draws"]) == ["tool"]


@pytest.mark.parametrize("how", ["invoke", "stream"])
@pytest.mark.parametrize("provider", PROVIDERS)
async def test_heated_arguments_are_all_that_changes_for_the_provider(server, key, provider, how):
    def write(number, body):
        return replace(usual(number, body), tool="search") if number < 5 else usual(number, body)

    server.write, model = write, server.model(provider, temperature=0)
    mark = Watermark(key, backbone=SampledBackbone(), sample_arguments={"search": 0.7})
    messages, _, _ = await observed(agent_through("model", mark, model), how)
    arguments, sent = messages[1].tool_calls[0]["args"], comparable(server.requests[-1])
    assert arguments != {"query": "000000"} and mark.stats.marked == 1

    own = replace(server.answers[0], arguments=json.dumps(arguments))
    server.reset()
    server.write = lambda number, body: usual(number, body) if number else own
    await observed(create_agent(model, TOOLS), how)
    assert sent == comparable(server.requests[-1])
