"""With no tilt, the marked agent makes the calls that the unmarked one makes, under any setting.

CI runs the first two settings. SEQWM_VLLM_CALLS=N runs all, with N calls of each agent.
"""

import asyncio
import os
from collections import Counter

import httpx
import pytest
from langchain_openai import ChatOpenAI
from scipy.stats import chi2_contingency

from benchmarks.cpu_server import cpu_server
from benchmarks.latency import tasks
from seqwm_langchain import Scheme, VLLMBackbone, Watermark
from tests.conftest import seeded_key

pytestmark = pytest.mark.vllm

ALL = "SEQWM_VLLM_CALLS" in os.environ
CALLS = int(os.environ.get("SEQWM_VLLM_CALLS", 24))
TOOLS, STRICT = (
    [tasks.weather(strict=strict).tools[index] for index in (4, 3, 0)] for strict in (False, True)
)
NAMES = ("get_weather", "search", "lookup")
REQUEST = "Find the weather for Oslo."
TEXTS = [
    f'<tool_call>\n{{"name": "{name}", "arguments": {{"city": "{city}"}}}}\n</tool_call><|im_end|>'
    for name in NAMES[:2]
    for city in ("Oslo", "Paris")
]

# The request's extra fields, the arguments of `bind_tools`, `samples`, and the fallback's reason.
SETTINGS = {
    "none": ({}, {}, 4, None),
    "bad_words": ({"bad_words": ["lookup", "look"]}, {}, 4, "unknown_setting"),
    "allowed_token_ids": ({"allowed_token_ids": TEXTS}, {}, 4, "unknown_setting"),
    "repetition_penalty": ({"repetition_penalty": 1.05}, {}, 4, "unknown_setting"),
    "an unknown field": ({"never_heard_of": 1}, {}, 4, "unknown_setting"),
    "no parallel calls": ({}, {"parallel_tool_calls": False}, 4, "grammar"),
    "strict": ({}, {"tools": STRICT}, 4, "grammar"),
    "no parallel calls, names only": ({}, {"parallel_tool_calls": False}, 1, None),
    "strict, names only": ({}, {"tools": STRICT, "tool_choice": "required"}, 1, None),
}
CONFIG = '{"temperature": 0.8, "top_k": 2, "repetition_penalty": 1.05}'


def tokens(url, texts):
    """The tokens of `texts`, if they are given in the place of a list of tokens."""
    body = {"model": "smollm2", "prompt": "".join(texts)}
    return httpx.post(url.removesuffix("/v1") + "/tokenize", json=body).json()["tokens"]


async def assert_alike(model, samples, fallback):
    """Returns the marked agent's calls."""
    backbone = VLLMBackbone(samples=samples, timeout=300)
    marks = [
        Watermark(seeded_key(n), scheme=Scheme(gamma=0), backbone=backbone) for n in range(CALLS)
    ]
    slots = asyncio.Semaphore(16)

    async def first_call(model, seed):
        async with slots:
            calls = (await model.ainvoke(REQUEST, seed=seed)).tool_calls
        if not calls or calls[0]["name"] not in NAMES:
            return "no offered tool", False
        return calls[0]["name"], calls[0]["args"] == {"city": "Oslo"}

    plain = Counter(await asyncio.gather(*(first_call(model, n) for n in range(CALLS))))
    steps = [first_call(mark.wrap(model), CALLS + n) for n, mark in enumerate(marks)]
    marked = Counter(await asyncio.gather(*steps))
    p = chi2_contingency(
        [[each[call] for call in plain | marked] for each in (plain, marked)]
    ).pvalue
    stats = [mark.stats for mark in marks]
    print(f"{p = :.3f}, marked {sum(each.marked for each in stats)}: {plain} {marked}")
    assert p > 0.001
    assert sum(each.marked + each.sure for each in stats) > CALLS / 2
    assert any(each.swapped for each in stats)
    assert {reason for each in stats for reason in each.fallbacks} == {fallback} - {None}
    return marked


@pytest.mark.parametrize("setting", list(SETTINGS)[: None if ALL else 2])
async def test_calls_are_alike_under_a_requests_setting(chat, url, setting):
    fields, binding, samples, fallback = SETTINGS[setting]
    fields = {name: tokens(url, v) if v is TEXTS else v for name, v in fields.items()}
    model = chat(temperature=0.8, extra_body=fields).bind_tools(**{"tools": TOOLS} | binding)
    made = await assert_alike(model, samples, fallback)
    banned = setting in ("bad_words", "allowed_token_ids")
    assert any(name == "lookup" for name, _ in made) != banned


@pytest.mark.skipif(not ALL, reason="it starts a second server")
async def test_calls_are_alike_under_a_generation_config():
    with cpu_server(["--override-generation-config", CONFIG]) as url:
        model = ChatOpenAI(base_url=url, model="smollm2", api_key="none", max_tokens=40)
        await assert_alike(model.bind_tools(TOOLS), 4, "unknown_setting")
        await assert_alike(model.bind_tools(TOOLS, extra_body={"repetition_penalty": 1}), 4, None)
