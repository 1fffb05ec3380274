"""Our extra requests never hurt the agent's own."""

import asyncio
import itertools
import threading

import pytest
from langchain_core.rate_limiters import InMemoryRateLimiter

from seqwm_langchain import SampledBackbone, Watermark
from seqwm_langchain.backbones.sampled import sampler, throttle
from seqwm_langchain.calls import plan
from tests.helpers import TOOLS, warnings_in
from tests.providers.server import PROVIDERS, Refusal, count_in

HOW = pytest.mark.parametrize("how", ["invoke", "ainvoke"])


async def answer(model, how, request="Hi"):
    return model.invoke(request) if how == "invoke" else await model.ainvoke(request)


def refusing(status, when, headers=()):
    def before(body):
        if when(body):
            raise Refusal(status, headers)

    return before


@pytest.mark.parametrize("status", [400, 403, 429, 500])
@pytest.mark.parametrize("provider", ["chat", "gemini"])
def test_a_refusal_of_n_is_learnt_whatever_its_error(server, mark, monkeypatch, provider, status):
    monkeypatch.setattr(throttle, "_FIRST_REST", 0)
    server.before = refusing(status, lambda body: count_in(body) > 1)
    model = mark.wrap(server.model(provider)).bind_tools(TOOLS)
    model.invoke("One"), model.invoke("Two")
    assert [count_in(body) for body in server.requests] == [1, 3] + [1] * 7
    assert mark.stats.marked == 2


@pytest.mark.parametrize("status", [400, 429, 500])
@pytest.mark.parametrize("provider", PROVIDERS)
def test_the_models_own_error_reaches_the_agent_unchanged(server, mark, provider, status):
    server.before, model, errors = refusing(status, bool), server.model(provider), []
    for each in (model, mark.wrap(model)):
        with pytest.raises(Exception) as caught:
            each.bind_tools(TOOLS).invoke("Hi")
        errors.append((caught.type, str(caught.value)))
    assert errors[0] == errors[1]


@HOW
@pytest.mark.parametrize("provider", ["responses", "anthropic", "gemini", "ollama", "bedrock"])
async def test_extra_drafts_that_meet_a_429_are_not_retried_and_rest(
    server, lenient, caplog, provider, how
):
    retries = {} if provider in ("ollama", "bedrock") else {"max_retries": 3}
    model = lenient.wrap(server.model(provider, **retries)).bind_tools(TOOLS)
    server.before = refusing(429, lambda body: len(server.requests) > 1, {"Retry-After": "60"})
    assert (await answer(model, how)).tool_calls[0]["args"] == {"query": "000000"}
    assert len(server.requests) <= 4
    server.reset()
    await answer(model, how)
    assert len(server.requests) == 1
    assert lenient.stats.unmarked == {"rate_limited": 2}
    assert len(warnings_in(caplog)) == 1


def test_fewer_extra_drafts_go_at_once_after_a_429(server, mark, monkeypatch):
    monkeypatch.setattr(throttle, "_FIRST_REST", 0)
    turns = itertools.count()
    server.before = refusing(429, lambda body: next(turns) == 1)
    model = mark.wrap(server.model("anthropic")).bind_tools(TOOLS)
    model.invoke("One")
    server.reset()
    alone = threading.Lock()

    def one_at_a_time(body):
        if not alone.acquire(blocking=False):
            raise Refusal(429)
        threading.Event().wait(0.02)
        alone.release()

    server.before = one_at_a_time
    model.invoke("Two")
    assert (mark.stats.marked, len(server.answers)) == (2, 4)


@HOW
async def test_the_agent_does_not_fail_on_a_limit_that_extra_drafts_used_up(
    server, lenient, monkeypatch, how
):
    monkeypatch.setattr(sampler, "_OWN_WAITS", (0.01,))
    server.before = refusing(429, lambda body: len(server.requests) == 5)
    model = lenient.wrap(server.model("anthropic")).bind_tools(TOOLS)
    for request in ("One", "Two", "Three"):
        assert (await answer(model, how, request)).tool_calls
    assert (len(server.requests), lenient.stats.unmarked) == (7, {"rate_limited": 2})


@HOW
@pytest.mark.parametrize("then", ["tools", "text", "structured"])
async def test_any_call_of_the_agent_outlasts_a_limit_by_the_minute(
    server, lenient, monkeypatch, how, then
):
    waits = []

    def sleep(seconds):
        waits.append(seconds)
        return plan.sleep(0)

    monkeypatch.setattr(sampler, "sleep", sleep)
    server.before = refusing(429, lambda body: len(server.requests) > 4 and sum(waits) < 50)
    model = lenient.wrap(server.model("anthropic"))
    await answer(model.bind_tools(TOOLS), how)
    schema = {"title": "Answer", "description": "The answer.", "type": "object", "properties": {}}
    later = {
        "tools": model.bind_tools(TOOLS),
        "text": model,
        "structured": model.with_structured_output(schema),
    }
    await answer(later[then], how)
    assert len(server.answers) == 5 and 50 <= sum(waits) <= 60


@pytest.mark.parametrize("status", [503, 529])
def test_extra_drafts_rest_when_the_provider_is_overloaded(server, lenient, status):
    server.before = refusing(status, lambda body: 1 < len(server.requests) < 5, {"Retry-After": 60})
    model = lenient.wrap(server.model("anthropic")).bind_tools(TOOLS)
    model.invoke("One"), model.invoke("Two")
    assert len(server.requests) == 5


def test_a_model_that_refuses_another_temperature_is_marked_at_its_own(server, key, caplog):
    server.before = refusing(400, lambda body: "temperature" in body)
    mark = Watermark(key, backbone=SampledBackbone(), temperature=0.7)
    mark.wrap(server.model("anthropic")).bind_tools(TOOLS).invoke("Hi")
    assert (mark.stats.marked, mark.stats.fallbacks) == (1, {"scoring_failed": 1})
    assert "at the agent's own" in warnings_in(caplog)[0]


@HOW
async def test_extra_drafts_take_only_what_a_rate_limiter_can_spare(server, lenient, how):
    limiter = InMemoryRateLimiter(requests_per_second=0.001, max_bucket_size=10)
    limiter.available_tokens = 10
    model = lenient.wrap(server.model("anthropic", rate_limiter=limiter)).bind_tools(TOOLS)
    for request in range(7):
        await answer(model, how, str(request))
    assert (len(server.requests), round(limiter.available_tokens)) == (10, 0)
    assert (lenient.stats.marked, lenient.stats.unmarked) == (1, {"rate_limited": 6})


def test_a_generous_rate_limiter_admits_every_draft(server, mark):
    limiter = InMemoryRateLimiter(requests_per_second=100, check_every_n_seconds=0.005)
    model = mark.wrap(server.model("anthropic", rate_limiter=limiter)).bind_tools(TOOLS)
    assert list(model.stream("Hi"))
    assert (len(server.requests), mark.stats.marked) == (4, 1)


@HOW
async def test_extra_drafts_that_hang_are_given_up_and_not_asked_for_again(server, key, how):
    mark, release = Watermark(key, backbone=SampledBackbone(timeout=1.5)), threading.Event()
    model = server.model("anthropic")
    await answer(model, how)  # The SDK's first request is slow.
    server.reset()
    server.before = lambda body: 1 < len(server.requests) < 5 and release.wait(10)
    for request in ("One", "Two"):
        await answer(mark.wrap(model).bind_tools(TOOLS), how, request)
    release.set()
    assert (mark.stats.unmarked, len(server.requests)) == ({"timeout": 2}, 5)


async def test_cancelling_the_agent_cancels_its_extra_drafts_and_records_nothing(
    server, mark, trace
):
    release, before = threading.Event(), asyncio.all_tasks()
    server.before = lambda body: len(server.requests) > 1 and release.wait(10)
    task = asyncio.create_task(mark.wrap(server.model("anthropic")).bind_tools(TOOLS).ainvoke("Hi"))
    while len(server.requests) < 4:
        await asyncio.sleep(0.01)
    task.cancel()
    await asyncio.wait(asyncio.all_tasks() - before, timeout=5)
    assert task.cancelled() and asyncio.all_tasks() == before and not trace.exists()
    release.set()
