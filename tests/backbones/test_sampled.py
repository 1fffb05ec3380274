import itertools
from collections import Counter

import pytest
from scipy.stats import chisquare

from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain import InputError, SampledBackbone, Scheme, Watermark, verify
from seqwm_langchain.testing import FakeToolModel
from tests.helpers import NAMES, TOOLS, ask, called, fake, lines, marked_agent, warnings_in

P = {"search": 0.55, "lookup": 0.3, "browse": 0.15}


def sampled(key, samples=4, **options):
    return Watermark(key, backbone=SampledBackbone(samples=samples), **options)


async def test_an_agent_is_detected_sync_and_async(key, trace):
    agent = marked_agent(sampled(key, 6, trace=trace, on_error="raise"))
    for number in range(12):
        agent.invoke(ask(number))
        await agent.ainvoke(ask(-1 - number))
    assert verify(trace, key, alpha=1e-4).verdict == "detected"


def test_sampling_adds_no_distortion(key):
    model = sampled(key, 3, scheme=Scheme(gamma=0)).wrap(fake(probabilities=P)).bind_tools(TOOLS)
    counts = Counter(called([model.invoke(str(number)) for number in range(1000)]))
    # Threads take the seeded draws in any order, so the threshold allows for chance.
    assert chisquare([counts[name] for name in P], [1000 * p for p in P.values()]).pvalue > 1e-5


def test_usage_is_the_answers_own_and_the_rest_is_in_the_stats(key):
    plain = fake().bind_tools(TOOLS).invoke("Hi").usage_metadata
    model = (mark := sampled(key)).wrap(fake()).bind_tools(TOOLS)
    first, *others = model.stream("Hi")
    for answer in (model.invoke("Hi"), first + others):
        assert answer.usage_metadata == plain
        assert len(answer.tool_calls) == 1
    assert mark.stats.extra_input_tokens == 2 * 3 * plain["input_tokens"]


def test_a_provider_with_n_gets_one_request(key):
    mark = sampled(key, on_error="raise")
    with SimulatedVLLM(P) as server:
        plain = server.model().bind_tools(TOOLS).invoke("0").usage_metadata
        server.requests.clear()
        answers = [mark.wrap(server.model()).bind_tools(TOOLS).invoke(str(n)) for n in range(8)]
    assert [body["n"] for _, body in server.requests] == [4] * 8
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


def test_a_failed_rival_draft_leaves_the_agents_own(key, trace, caplog):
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


def test_an_excluded_tool_is_never_swapped_in_or_out(key):
    firsts = itertools.cycle(NAMES)

    def ordered(path, body):
        answer = server.answer(path, body)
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
