"""Real agents on a real vLLM server."""

import asyncio
import json
import math
import subprocess
import sys
from collections import Counter

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import (
    ModelCallLimitMiddleware,
    ModelRetryMiddleware,
    wrap_model_call,
)
from langchain_core.messages import AIMessageChunk, HumanMessage
from langchain_core.tools import StructuredTool
from scipy.stats import chi2_contingency

from benchmarks.cpu_server import HOME, ROOT
from seqwm_langchain import (
    Scheme,
    VLLMBackbone,
    Watermark,
    WatermarkCallbackHandler,
    WatermarkMiddleware,
)
from seqwm_langchain.calls import plan
from seqwm_langchain.calls.call import ModelCall
from tests.conftest import seeded_key
from tests.helpers import called, lines, traced

pytestmark = pytest.mark.vllm

# The test model invents tools unless a request is close to a description. These leave it in doubt.
DESCRIPTIONS = {
    "get_weather": "Get the weather in Paris.",
    "get_weather_forecast": "Get the weather for Paris.",
    "get_time": "Get the time in Paris.",
    "search": "Find the weather in Paris.",
    "lookup": "Check the weather in Paris.",
}
CITIES = ["Oslo", "Rome", "Lima", "Tokyo", "Cairo", "Berlin", "Madrid", "Sydney", "Dublin", "Seoul"]
WORDINGS = ["Check the weather for {}.", "Find the weather for {}.", "Get the weather in {}."]
REQUESTS = [wording.format(city) for wording in WORDINGS for city in CITIES]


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
    await agent.abatch([inputs(request) for request in REQUESTS[:24]], {"max_concurrency": 12})
    print(mark.stats)
    assert min(len(ran), mark.stats.marked) >= 20
    assert mark.stats.swapped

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


async def test_without_the_tilt_tool_frequencies_are_the_models_own(chat, tools):
    model, backbone = chat(temperature=0.7).bind_tools(tools), VLLMBackbone(timeout=300)
    marks = [
        Watermark(seeded_key(seed), scheme=Scheme(gamma=0), backbone=backbone)
        for seed in range(100)
    ]
    slots = asyncio.Semaphore(25)

    async def first_tool(model, seed):
        async with slots:
            name = [*called([await model.ainvoke(REQUESTS[0], seed=seed)]), None][0]
        return name if name in DESCRIPTIONS else "no offered tool"

    plain = Counter(await asyncio.gather(*(first_tool(model, seed) for seed in range(100))))
    marked = Counter(
        await asyncio.gather(*(first_tool(m.wrap(model), 100 + s) for s, m in enumerate(marks)))
    )
    table = [[counts[name] for name in plain | marked] for counts in (plain, marked)]
    print(plain, marked, chi2_contingency(table).pvalue)
    assert sum(mark.stats.swapped for mark in marks) >= 15
    assert chi2_contingency(table).pvalue > 0.001


def test_the_doctor_finds_the_server_ready(url, key, tmp_path):
    key.save(tmp_path / "key")
    checks = seqwm("doctor", "--base-url", url, "--key-file", tmp_path / "key", "--temperature", 0)[
        "checks"
    ]
    print(checks)
    assert [check["name"] for check in checks][-2:] == ["Probabilities", "Marking"]
