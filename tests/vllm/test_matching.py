"""A real agent's calls are found after edits, and the same model's unmarked calls are not."""

import random

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import (
    ModelCallLimitMiddleware,
    ModelRetryMiddleware,
    wrap_model_call,
)
from langchain_core.tools import tool

from benchmarks.evaluation.search.task import REQUESTS
from seqwm_langchain import Watermark, WatermarkMiddleware, verify
from seqwm_langchain.cli.demo.agent import edited

pytestmark = pytest.mark.vllm


@tool
def search(query: str) -> str:
    """Search the web."""
    return "Nothing."


@wrap_model_call
async def insist(request, handler):
    """Left to itself, this model answers in text or garbles its call half of the time."""
    settings = {"parallel_tool_calls": False, "strict": True}
    return await handler(request.override(tool_choice="any", model_settings=settings))


async def test_shuffled_renamed_and_edited_calls_are_found(chat, key, trace):
    async def calls(*marking):
        retry = ModelRetryMiddleware(initial_delay=0)
        middleware = [ModelCallLimitMiddleware(run_limit=1), retry, insist, *marking]
        agent = create_agent(chat(temperature=0.9), [search], middleware=middleware)
        inputs = [{"messages": request.text} for request in REQUESTS[::2]]
        states = await agent.abatch(inputs, {"max_concurrency": 24})
        return edited([state["messages"] for state in states], random.Random(0))

    ours = await calls(WatermarkMiddleware(Watermark(key, trace=trace, keep_drafts=True)))
    found, control = (verify(c, key, against=trace, alpha=1e-3) for c in (ours, await calls()))
    print(found.against, control.against)
    assert found.verdict == "detected" != control.verdict
