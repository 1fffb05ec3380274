"""Extra drafts never make an agent fail, wait or pay for a fault longer than it would unmarked."""

import json
import os
import subprocess
import sys
import threading
from dataclasses import replace

import pytest
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult

from seqwm_langchain import SampledBackbone, Watermark
from seqwm_langchain.backbones.sampled import sampler
from seqwm_langchain.calls import faults, plan
from tests.helpers import TOOLS, warnings_in
from tests.providers.server import Refusal, count_in, usual
from tests.providers.test_limits import refusing

os.environ["LITELLM_LOCAL_MODEL_COST_MAP"] = "True"  # Or importing LiteLLM asks the internet.


def gateway(server, name):
    """The class of a gateway or of another OpenAI-like provider, with its default settings."""
    url = f"{server.url}/chat"
    if name == "openrouter":
        kind = pytest.importorskip("langchain_openrouter").ChatOpenRouter
        return kind(model="a/m", base_url=url, api_key="none")
    if name == "deepseek":
        kind = pytest.importorskip("langchain_deepseek").ChatDeepSeek
        return kind(model="m", api_base=url, api_key="none")
    package, own = pytest.importorskip("langchain_litellm"), {"api_base": url, "api_key": "none"}
    if name == "litellm":
        return package.ChatLiteLLM(model="m", custom_llm_provider="openai", **own)
    route = {"model_name": "m", "litellm_params": {"model": "openai/m", **own}}
    router = pytest.importorskip("litellm").Router(model_list=[route])
    return package.ChatLiteLLMRouter(router=router, model_name="m")


GATEWAYS = ["openrouter", "litellm", "litellm router", "deepseek"]


@pytest.mark.parametrize("name", GATEWAYS)
def test_gateways_are_marked_with_their_default_settings(server, mark, name):
    assert mark.wrap(gateway(server, name)).bind_tools(TOOLS).invoke("Hi").tool_calls
    assert (mark.stats.marked, len(server.answers)) == (1, 4)


def test_a_gateways_own_search_is_never_run_twice(server, lenient):
    model = gateway(server, "openrouter").model_copy(update={"plugins": [{"id": "web"}]})
    lenient.wrap(model).bind_tools(TOOLS).invoke("Hi")
    assert (lenient.stats.unmarked, len(server.requests)) == ({"provider_state": 1}, 1)


@pytest.mark.parametrize("name", [*GATEWAYS, "chat", "anthropic", "bedrock"])
def test_no_sdk_retries_an_extra_draft(server, lenient, name):
    if name == "bedrock":
        model = server.model(name, client=server.bedrock(attempts=3))
    else:
        model = gateway(server, name) if name in GATEWAYS else server.model(name, max_retries=2)
    server.before = refusing(503, lambda body: len(server.requests) > 1)
    assert lenient.wrap(model).bind_tools(TOOLS).invoke("Hi").tool_calls
    assert sum(map(count_in, server.requests)) == 4


def test_a_slow_sample_among_n_meets_the_deadline(server, key):
    mark, release = Watermark(key, backbone=SampledBackbone(timeout=1.5)), threading.Event()
    model = server.model("chat")
    model.invoke("The SDK's first request is slow.")
    server.reset()
    server.before = lambda body: count_in(body) > 1 and release.wait(20)
    mark.wrap(model).bind_tools(TOOLS).batch(["One", "Two"], {"max_concurrency": 1})
    release.set()
    assert mark.stats.unmarked == {"timeout": 2}
    assert [count_in(body) for body in server.requests] == [1, 3, 1]
    assert mark.stats.extra_output_tokens  # A draft that was given up may be billed all the same.


def test_an_outage_costs_the_requests_that_it_costs_unmarked(server, mark):
    model = server.model("chat", max_retries=1)
    mark.wrap(model).bind_tools(TOOLS).invoke("All is well.")
    server.reset()
    server.before = refusing(500, bool, {"retry-after-ms": "1"})
    with pytest.raises(Exception, match="Refused"):
        mark.wrap(model).bind_tools(TOOLS).invoke("Hi")
    assert [count_in(body) for body in server.requests] == [1, 1]


@pytest.mark.parametrize(
    "refusal",
    [
        Refusal(429, message="You exceeded your current quota, please check your plan."),
        Refusal(429, message="Rate limit reached on tokens per day (TPD)."),
        Refusal(429, {"Retry-After": "3600"}),
    ],
    ids=["money", "the day's", "a long wait"],
)
def test_a_spent_quota_reaches_the_agent_at_once(server, mark, monkeypatch, refusal):
    def refuse(body):
        raise refusal

    monkeypatch.setattr(sampler, "sleep", lambda seconds: pytest.fail("It waited."))
    model = mark.wrap(server.model("chat")).bind_tools(TOOLS)
    model.invoke("One")
    server.reset()
    server.before = refuse
    with pytest.raises(Exception, match="429"):
        model.invoke("Two")
    assert len(server.requests) == 1


def test_a_quota_by_the_minute_is_not_taken_for_a_spent_one():
    gemini = "You exceeded your current quota. quotaId: GenerateRequestsPerMinutePerProject"
    assert not faults.is_spent_quota(Exception(gemini))


def test_the_agent_waits_out_a_limit_for_no_longer_than_the_timeout(server, key, monkeypatch):
    waits = []
    monkeypatch.setattr(sampler, "sleep", lambda seconds: plan.sleep(waits.append(seconds) or 0))
    model = Watermark(key, backbone=SampledBackbone(timeout=30)).wrap(server.model("chat"))
    model.bind_tools(TOOLS).invoke("One")
    server.before = refusing(429, bool)
    with pytest.raises(Exception, match="429"):
        model.bind_tools(TOOLS).invoke("Two")
    assert 20 < sum(waits) <= 30


@pytest.mark.parametrize("streaming", [False, True])
def test_a_caching_gateway_is_named_and_no_longer_paid(server, lenient, caplog, streaming):
    server.write = lambda number, body: replace(usual(0, body), call_id="call_x7Kq2mPz9Lw4")
    model = lenient.wrap(server.model("chat", streaming=streaming)).bind_tools(TOOLS)
    model.invoke("One")
    server.requests.clear()
    model.invoke("Two")
    assert (lenient.stats.unmarked, len(server.requests)) == ({"cached_drafts": 2}, 1)
    [warning] = warnings_in(caplog)
    assert "caches" in warning


def test_a_sure_model_with_counted_ids_is_not_taken_for_a_cache(server, mark):
    server.write = lambda number, body: replace(usual(0, body), call_id="call_0")
    mark.wrap(server.model("chat", streaming=True)).bind_tools(TOOLS).invoke("Hi")
    assert mark.stats.sure == 1


class FirstOnly(BaseChatModel):
    """Keeps the reasoning of the first of `n` answers alone, as ChatDeepSeek does."""

    n: int = 1

    @property
    def _llm_type(self):
        return "first-only"

    def _generate(self, messages, stop=None, run_manager=None, **kwargs):
        queries = [os.urandom(4).hex() for _ in range(self.n)]
        calls = [{"name": "search", "args": {"query": query}, "id": query} for query in queries]
        answers = [AIMessage("", tool_calls=[call]) for call in calls]
        answers[0].additional_kwargs["reasoning_content"] = queries[0]
        return ChatResult(generations=[ChatGeneration(message=each) for each in answers])


def test_a_winner_keeps_its_reasoning(mark):
    model = mark.wrap(FirstOnly())
    for request in range(12):
        answer = model.invoke(str(request), tools=[{"name": "search"}])
        assert answer.additional_kwargs["reasoning_content"] == answer.tool_calls[0]["id"]
    assert mark.stats.marked == 12


HANGING = """
import asyncio, itertools, time
from seqwm_langchain import Key, SampledBackbone, Watermark
from seqwm_langchain.testing import FakeToolModel

class Hanging(FakeToolModel):
    def _answer(self, messages, kwargs):
        time.sleep(3600 if next(numbers) else 0)
        return super()._answer(messages, kwargs)

for run in (lambda m: m.invoke("Hi"), lambda m: asyncio.run(m.ainvoke("Hi"))):
    numbers = itertools.count()
    mark = Watermark(Key.generate(), backbone=SampledBackbone(2, timeout=1))
    run(mark.wrap(Hanging()).bind_tools([%s]))
    print(*mark.stats.unmarked)
"""


def test_a_draft_that_hangs_does_not_keep_the_process_from_exiting():
    tool = json.dumps({"name": "search", "description": "", "parameters": {}})
    command = [sys.executable, "-c", HANGING % tool]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert done.stdout.split() == ["timeout"] * 2


def test_a_thread_that_is_given_up_stops_after_its_current_request():
    release, closed, reads = threading.Event(), threading.Event(), []

    def reading():
        try:
            while True:
                yield from plan.blocking(lambda: reads.append(release.wait(20)))
        finally:
            closed.set()

    batch = plan.Background([reading()])
    plan.run(batch.start())
    assert plan.run(batch.results(0.5)) == [None]
    release.set()
    assert closed.wait(20) and reads == [True]


def test_the_agents_repeats_are_not_retried_by_the_sdk_as_well(server, lenient, monkeypatch):
    monkeypatch.setattr(sampler, "_OWN_WAITS", (0, 0))
    model = lenient.wrap(server.model("chat", max_retries=2)).bind_tools(TOOLS)
    model.invoke("One")
    server.reset()
    server.before = refusing(429, bool, {"retry-after-ms": "1"})
    with pytest.raises(Exception, match="429"):
        model.invoke("Two")
    assert len(server.requests) == 3 + 2


def test_an_error_that_quotes_an_extra_draft_is_not_repeated(server, lenient, caplog):
    def quoting(body):
        if len(server.requests) > 1:
            raise Refusal(400, message="failed_generation: a losing draft")

    server.before = quoting
    lenient.wrap(server.model("chat")).bind_tools(TOOLS).invoke("Hi")
    [warning] = warnings_in(caplog)
    assert "HTTP 400" in warning and "losing" not in warning


def test_a_shadows_trials_are_tried_once_and_pause(server, key, trace):
    mark = Watermark(key, backbone=SampledBackbone(), shadow=True, trace=trace)
    model = mark.wrap(server.model("chat", max_retries=2)).bind_tools(TOOLS)
    server.before = refusing(503, lambda body: len(server.requests) == 2, {"Retry-After": "60"})
    for request in "012":
        model.invoke(request)
        mark.flush()
    assert len(server.requests) == 3 + 1
