"""Real agents on a real vLLM server."""

import json
import math
import subprocess
import sys
from itertools import islice

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import (
    ModelCallLimitMiddleware,
    ModelRetryMiddleware,
    wrap_model_call,
)
from langchain_core.messages import AIMessageChunk, HumanMessage, convert_to_openai_messages
from langchain_core.tools import StructuredTool

from benchmarks.cpu_server import HOME, ROOT
from benchmarks.latency import tasks
from seqwm_langchain import (
    VLLMBackbone,
    Watermark,
    WatermarkCallbackHandler,
    WatermarkMiddleware,
    verify,
)
from seqwm_langchain.backbones.vllm.server.client import Link, Server
from seqwm_langchain.backbones.vllm.server.survey import Knowledge
from seqwm_langchain.calls import plan
from seqwm_langchain.calls.call import ModelCall
from tests.backbones.helpers import drawn
from tests.helpers import called, lines, traced

pytestmark = pytest.mark.vllm

WEATHER = tasks.weather()
DESCRIPTIONS = {tool["function"]["name"]: tool["function"]["description"] for tool in WEATHER.tools}
REQUESTS = WEATHER.requests


@pytest.fixture
def tools(ran):
    def make(name):
        def run(city: str) -> str:
            ran.append(name)
            return f"No luck. Check the weather for {city}."

        return StructuredTool.from_function(run, name=name, description=DESCRIPTIONS[name])

    return [make(name) for name in DESCRIPTIONS]


def seqwm(*arguments):
    command = [sys.executable, "-m", "seqwm_langchain", *map(str, arguments), "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout)


def inputs(request):
    return {"messages": [("user", request)]}


@wrap_model_call
async def insist(request, handler):
    """Require a second call. The server then writes it under a grammar, and the first without."""
    return await handler(request.override(tool_choice="any") if request.messages[1:] else request)


async def test_an_agent_with_the_middleware_is_detected(chat, tools, ran, key, trace, tmp_path):
    mark = Watermark(key, trace=trace)
    # Now and then this model writes arguments on which ChatOpenAI itself fails.
    retry = ModelRetryMiddleware(initial_delay=0)
    middleware = [ModelCallLimitMiddleware(run_limit=2), retry, insist, WatermarkMiddleware(mark)]
    agent = create_agent(chat(temperature=0.8), tools, middleware=middleware)
    await agent.abatch([inputs(request) for request in REQUESTS[:12]], {"max_concurrency": 12})
    print(mark.stats)
    assert min(len(ran), drawn(mark)) >= 12
    assert mark.stats.swapped and set(mark.stats.fallbacks) == {"grammar"}

    key.save(tmp_path / "key")
    result = seqwm("verify", trace, "--key-file", tmp_path / "key", "--alpha", 0.01)
    print(result)
    assert result["verdict"] == "detected"


@pytest.mark.parametrize("way", ["graph", "model", "callback, streaming"])
def test_each_way_in_marks(chat, tools, mark, trace, way):
    model = chat(temperature=0.7, seed=0)
    limit = ModelCallLimitMiddleware(run_limit=1)
    agent = create_agent(mark.wrap(model) if way == "model" else model, tools, middleware=[limit])
    agent = mark.wrap(agent) if way == "graph" else agent
    made = []
    for request in REQUESTS[:12]:
        if way.startswith("callback"):
            config = {"callbacks": [WatermarkCallbackHandler(mark)]}
            parts = agent.stream(inputs(request), config, stream_mode="messages")
            chunks = [chunk for chunk, _ in parts if isinstance(chunk, AIMessageChunk)]
            made += [p["name"] for chunk in chunks for p in chunk.tool_call_chunks if p["name"]]
        else:
            made += called(agent.invoke(inputs(request))["messages"])
        if mark.stats.swapped:
            break
    assert mark.stats.swapped
    assert made == traced(trace)
    assert 0 < lines(trace)[-1]["probability"] < 1


@pytest.mark.parametrize("temperature", [1.0, 0.7])
def test_probabilities_match_transformers(chat, tools, temperature):
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    model = chat(temperature=0)
    kwargs = model.bind_tools(tools).kwargs
    call = ModelCall(model, [HumanMessage(REQUESTS[0])], None, kwargs, False, temperature)
    served = plan.run(VLLMBackbone().probabilities(call, least=0))

    tokenizer = AutoTokenizer.from_pretrained(HOME / "model")
    network = AutoModelForCausalLM.from_pretrained(HOME / "model", dtype="float32")
    prompt = tokenizer.apply_chat_template(
        [{"role": "user", "content": REQUESTS[0]}],
        tools=kwargs["tools"],
        chat_template=(ROOT / "integrations/vllm/cpu_template.jinja").read_text(),
        add_generation_prompt=True,
        tokenize=False,
    )
    prompt += '<tool_call>\n{"name": "'
    start = len(tokenizer.encode(prompt, add_special_tokens=False))
    masses = {}
    for name in DESCRIPTIONS:
        ids = torch.tensor(tokenizer.encode(f'{prompt}{name}",', add_special_tokens=False))
        with torch.inference_mode():
            logprobs = (network(ids[None]).logits[0, start - 1 : -1] / temperature).log_softmax(-1)
        masses[name] = logprobs.gather(1, ids[start:, None]).sum().exp().item()
    errors = [abs(math.log(served[n] * sum(masses.values()) / masses[n])) for n in masses]
    print(served, max(errors))
    assert max(errors) < 1e-3


async def test_one_search_tool_is_detected_from_bare_transcripts(chat, key):
    """At the server's own temperature, where the model now and then fails to write a call."""
    task = tasks.search()
    model = Watermark(key).wrap(chat(seed=0)).bind_tools(task.tools)
    requests, transcripts = iter(task.requests), []
    while batch := [[HumanMessage(text)] for text in islice(requests, 48 - len(transcripts))]:
        answers = await model.abatch(batch, {"max_concurrency": 16}, return_exceptions=True)
        transcripts += [
            {"messages": convert_to_openai_messages([*request, answer])}
            for request, answer in zip(batch, answers, strict=True)
            if getattr(answer, "tool_calls", None)
        ]
    result = verify(transcripts, key)
    print(result.calls, result.p_value)
    assert result.calls == 48 and result.p_value < 0.01


async def test_names_alone_are_marked_under_a_grammar(chat, key):
    mark = Watermark(key, backbone=VLLMBackbone(samples=1), on_error="raise")
    model = mark.wrap(chat(temperature=0.7, seed=0))
    tools = tasks.weather(strict=True).tools
    answers = await model.bind_tools(tools, tool_choice="any").abatch(REQUESTS[:8])
    assert all(answer.tool_calls[0]["args"].keys() == {"city"} for answer in answers)
    assert drawn(mark) == 8 and mark.stats.swapped


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"extra_body": {"include_reasoning": False}}, "unknown_setting"),
        ({"use_responses_api": True}, "responses_api"),
    ],
)
async def test_steps_without_logprobs_are_marked_from_drafts(chat, mark, settings, reason):
    await (
        mark.wrap(chat(temperature=0.5, **settings)).bind_tools(WEATHER.tools).abatch(REQUESTS[:3])
    )
    assert mark.stats.fallbacks == {reason: drawn(mark)}


@pytest.mark.parametrize(
    ("hidden", "found"),
    [
        ({}, {"top_k": 0, "min_p": 0.0, "repetition_penalty": 1}),
        ({"top_k": 3, "min_p": 0.05}, {"top_k": 3, "min_p": None, "repetition_penalty": 1}),
        ({"repetition_penalty": 1.05}, {"top_k": 0, "min_p": 0.0, "repetition_penalty": None}),
    ],
)
def test_defaults_that_the_server_does_not_tell_show_in_its_samples(chat, hidden, found):
    """A field that every request has unless it says otherwise acts as a server's default does."""
    model = chat()
    clients = model.root_client, model.root_async_client
    server = Server(clients, {"model": "smollm2", **hidden}, {"timeout": 300}, Link())
    defaults = plan.run(Knowledge().defaults(server))
    assert defaults.settings.items() >= found.items()
    assert (defaults.length, defaults.context) == (64, 4096)


def test_the_doctor_finds_the_server_ready(url, key, tmp_path):
    key.save(tmp_path / "key")
    options = "--base-url", url, "--key-file", tmp_path / "key", "--temperature", 0.5
    checks = seqwm("doctor", *options)["checks"]
    print(checks)
    assert [check["name"] for check in checks][-3:] == ["Arguments", "Calls needed", "Marking"]
