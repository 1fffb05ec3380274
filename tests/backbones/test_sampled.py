import itertools
import math
import random
from collections import Counter

import pytest
from langchain.agents.middleware import ModelCallLimitMiddleware, wrap_model_call
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from scipy.stats import chisquare

from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain import InputError, SampledBackbone, Scheme, Watermark, verify
from seqwm_langchain.testing import FakeToolModel
from tests.helpers import (
    NAMES,
    TOOLS,
    agent_through,
    ask,
    called,
    fake,
    lines,
    marked_agent,
    warnings_in,
)

P = {"search": 0.55, "lookup": 0.3, "browse": 0.15}


def sampled(key, samples=4, **options):
    return Watermark(key, backbone=SampledBackbone(samples=samples), **options)


async def test_an_agent_is_detected_sync_and_async(key, trace):
    agent = marked_agent(sampled(key, 6, trace=trace, on_error="raise"))
    for number in range(12):
        agent.invoke(ask(number))
        await agent.ainvoke(ask(-1 - number))
    assert verify(trace, key, alpha=1e-4).verdict == "detected"


class Scripted(FakeToolModel):
    """Writes each of its `n` answers independently, from whole calls with set chances."""

    n: int = 1
    chances: dict

    def _generate(self, messages, stop=None, run_manager=None, **kwargs):
        rng = random.Random(f"{self.seed} {self.n} {messages[0].text}")
        picks = rng.choices(list(self.chances), list(self.chances.values()), k=self.n)
        return ChatResult(generations=[ChatGeneration(message=written(*each)) for each in picks])


def written(name, query):
    if name is None:
        return AIMessage("Enough.")
    if query is None:
        return AIMessage("", invalid_tool_calls=[{"name": name, "args": "{", "id": "1"}])
    return AIMessage("", tool_calls=[{"name": name, "args": {"query": query}, "id": "1"}])


def whole_call(message):
    for call in (*message.tool_calls, *message.invalid_tool_calls):
        return call["name"], call["args"]["query"] if message.tool_calls else None
    return None, None


LONG = "a whole file " * 300
CHANCES = {
    "one dominant": {("search", "a"): 0.85, ("search", "b"): 0.1, ("lookup", "a"): 0.05},
    "one very long": {("search", LONG): 0.3, ("search", "b"): 0.45, ("lookup", "a"): 0.25},
    "one malformed": {
        ("search", None): 0.25,
        ("search", "a"): 0.35,
        ("search", "b"): 0.1,
        ("lookup", "a"): 0.15,
        (None, None): 0.15,
    },
}


@pytest.mark.parametrize(
    ("case", "seed", "longest", "exclude"),
    [(case, None, math.inf, []) for case in CHANCES]
    + [("one very long", 7, 1000, []), ("one malformed", 7, math.inf, ["lookup"])],
)
def test_whole_calls_keep_their_frequencies(key, case, seed, longest, exclude):
    chances, requests = CHANCES[case], 2000
    mark = sampled(key, scheme=Scheme(gamma=0), exclude=exclude, on_error="raise")
    mark.backbone.longest = longest
    model = mark.wrap(Scripted(chances=chances, seed=seed)).bind_tools(TOOLS[:2])
    counts = Counter(whole_call(model.invoke(str(number))) for number in range(requests))
    expected = [requests * chance for chance in chances.values()]
    assert chisquare([counts[call] for call in chances], expected).pvalue > 0.001
    assert mark.stats.marked + mark.stats.sure > requests / 3


@pytest.mark.parametrize("tool_choice", [None, "any", "search"])
@pytest.mark.parametrize("way", ["middleware", "model", "graph"])
def test_one_tool_or_a_forced_one_is_marked_by_its_arguments(key, trace, way, tool_choice):
    @wrap_model_call
    def force(request, handler):
        return handler(request.override(tool_choice=tool_choice))

    mark = sampled(key, trace=trace, on_error="raise")
    tools = TOOLS if tool_choice == "search" else TOOLS[:1]
    limit = ModelCallLimitMiddleware(run_limit=16)
    agent_through(way, mark, fake(turns=16), tools, [limit, force]).invoke(ask())
    assert [list(line["draws"]) for line in lines(trace)] == [["call"]] * 16
    assert verify(trace, key, alpha=1e-4).verdict == "detected"


@pytest.mark.parametrize(
    ("options", "settings", "reason"),
    [
        ({"scheme": Scheme.paper()}, {}, "one_tool"),
        ({"exclude": ["search"]}, {}, "one_tool"),
        ({"temperature": 1.0}, {"temperature": 0}, "temperature_0"),
    ],
)
def test_one_tool_is_sampled_only_if_the_key_may_pick_its_arguments(key, options, settings, reason):
    mark = sampled(key, **options)
    mark.wrap(fake(**settings)).bind_tools(TOOLS[:1]).invoke("Hi")
    assert (mark.stats.unmarked, mark.stats.extra_output_tokens) == ({reason: 1}, 0)


def test_an_excluded_call_keeps_its_arguments_wherever_it_stands(key):
    numbers = itertools.count()

    class Paying(FakeToolModel):
        def _answer(self, messages, kwargs):
            args = {"query": str(next(numbers))}
            calls = [{"name": name, "args": args, "id": name} for name in ("search", "lookup")]
            return AIMessage("", tool_calls=calls)

    for excluded in ("search", "lookup"):
        model = sampled(key, exclude=[excluded]).wrap(Paying()).bind_tools(TOOLS)
        for request in range(8):
            own = str(next(numbers) + 1)
            assert model.invoke(str(request)).tool_calls[1]["args"] == {"query": own}


def test_heated_drafts_pick_the_tool_and_cool_ones_the_arguments(key, trace):
    class Telling(FakeToolModel):
        def _arguments(self, messages, function, temperature):
            return {"query": f"{temperature} {self._rng.random()}"}

    model = sampled(key, trace=trace, temperature=2.0).wrap(Telling(temperature=0.5, seed=0))
    calls = [model.bind_tools(TOOLS[:2]).invoke(str(n)).tool_calls[0] for n in range(20)]
    assert {call["args"]["query"].split()[0] for call in calls} == {"0.5"}
    assert sum(len(line["draws"].get("call", ())) > 1 for line in lines(trace)) > 5


def test_usage_is_the_answers_own_and_the_rest_is_in_the_stats(key):
    plain = fake().bind_tools(TOOLS).invoke("Hi").usage_metadata
    model = (mark := sampled(key)).wrap(fake()).bind_tools(TOOLS)
    first, *others = model.stream("Hi")
    for answer in (model.invoke("Hi"), first + others):
        assert answer.usage_metadata == plain
        assert len(answer.tool_calls) == 1
        assert (
            answer.response_metadata["seqwm"]["spent"]["input_tokens"] == 3 * plain["input_tokens"]
        )
    assert mark.stats.extra_input_tokens == 2 * 3 * plain["input_tokens"]


def test_a_provider_with_n_gets_one_request_for_the_extra_drafts(key):
    mark = sampled(key, on_error="raise")
    with SimulatedVLLM(P) as server:
        plain = server.model().bind_tools(TOOLS).invoke("0").usage_metadata
        server.requests.clear()
        answers = [mark.wrap(server.model()).bind_tools(TOOLS).invoke(str(n)) for n in range(8)]
    assert [body.get("n") for _, body in server.requests] == [None, 3] * 8
    assert {answer.usage_metadata["input_tokens"] for answer in answers} == {plain["input_tokens"]}
    assert mark.stats.swapped


@pytest.mark.parametrize("refuses", [True, False])
def test_a_provider_that_refuses_or_ignores_n_gets_parallel_requests(key, refuses):
    def without_n(path, body):
        return (400, {}) if refuses and "n" in body else (200, server.answer(path, body | {"n": 1}))

    mark = sampled(key, on_error="raise")
    with SimulatedVLLM(P, interfere=without_n) as server:
        model = mark.wrap(server.model()).bind_tools(TOOLS)
        model.invoke("0")
        server.requests.clear()
        model.invoke("1")
    assert ["n" in body for _, body in server.requests] == [False] * 4
    assert mark.stats.marked == 2


class Greedy(FakeToolModel):
    """Fails whenever it is sampled at a temperature."""

    def _answer(self, messages, kwargs):
        if self.temperature:
            raise TimeoutError
        return super()._answer(messages, kwargs)


def test_a_failed_extra_draft_leaves_the_agents_own(key, trace, caplog):
    mark = sampled(key, trace=trace, temperature=1.0)
    model = mark.wrap(Greedy(probabilities=P, temperature=0)).bind_tools(TOOLS)
    assert called([model.invoke("0"), model.invoke("1")]) == ["search", "search"]
    assert [line["unmarked"] for line in lines(trace)] == ["timeout"] * 2
    assert len(warnings_in(caplog)) == 1


def test_a_temperature_for_the_choice_marks_a_greedy_agent(key):
    model = sampled(key, temperature=1.0).wrap(fake(probabilities=P, temperature=0))
    assert len(set(called([model.bind_tools(TOOLS).invoke(str(n)) for n in range(30)]))) > 1


def test_the_first_draft_decides_whether_to_stop(key):
    def stop_first(path, body):
        answer = server.answer(path, body)
        answer["choices"][0]["message"] = {"role": "assistant", "content": "Enough."}
        return 200, answer

    with SimulatedVLLM(P, interfere=stop_first) as server:
        answer = sampled(key).wrap(server.model()).bind_tools(TOOLS).invoke("Hi")
    assert (answer.text, answer.tool_calls) == ("Enough.", [])
    assert [body.get("n") for _, body in server.requests] == [None]  # No copy of it is paid for.


def test_an_excluded_tool_is_never_swapped_in_or_out(key):
    firsts = itertools.cycle(NAMES)

    def ordered(path, body):
        answer = server.answer(path, body)
        if "n" not in body:
            answer["choices"][0]["message"]["tool_calls"][0]["function"]["name"] = next(firsts)
        return 200, answer

    with SimulatedVLLM(P, interfere=ordered) as server:
        model = sampled(key, exclude=["search"]).wrap(server.model()).bind_tools(TOOLS)
        names = called([model.invoke(str(number)) for number in range(12)])
    assert [name == "search" for name in names] == [name == "search" for name in NAMES * 2]


@pytest.mark.parametrize("samples", [1, 0, 2.5, True, "4"])
def test_too_few_samples_are_refused(samples):
    with pytest.raises(InputError, match="samples"):
        SampledBackbone(samples=samples)
