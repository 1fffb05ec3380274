"""On every backbone: whole answers, heated arguments, and a budget's number of drafts."""

import random
from collections import Counter

import pytest
from langchain_core.messages import AIMessage, HumanMessage
from scipy.stats import chisquare

from benchmarks.simulated_vllm import SimulatedVLLM
from benchmarks.toy_model import ToyModel, Turn
from seqwm_langchain import SampledBackbone, Scheme, VLLMBackbone, Watermark
from seqwm_langchain.backbones.local.backbone import DirectBackbone
from seqwm_langchain.calls import plan
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.core.decision import Decision
from seqwm_langchain.core.history import History
from seqwm_langchain.testing import FakeToolModel
from tests.backbones.test_vllm import CHAT
from tests.backbones.test_vllm_calls import QUERIES, answer
from tests.helpers import TOOLS, fake, lines

TEXTS = {"Go left.": 0.6, "Go right.": 0.3, "Stay.": 0.1}


class Talking(SimulatedVLLM):
    def _model(self, names, *, masked=False):
        turns = [Turn(text, chance) for text, chance in TEXTS.items()]
        return self._models.setdefault("", ToyModel(self.tokenizer, turns, masked=False))


class Chatty(FakeToolModel):
    def _answer(self, messages, kwargs):
        return AIMessage(self._rng.choices([*TEXTS], [*TEXTS.values()])[0])


@pytest.mark.parametrize(("how", "tools"), [("invoke", 0), ("invoke", 2), ("stream", 2)])
@pytest.mark.parametrize("backbone", ["direct", "sampled", "vllm"])
async def test_text_answers_are_drawn_and_keep_their_frequencies(key, trace, backbone, how, tools):
    sampled = SampledBackbone() if backbone == "sampled" else None
    mark = Watermark(key, trace=trace, also=["text"], backbone=sampled, on_error="raise")
    with Talking({}) as server:
        model = server.model(**server.in_process()) if backbone == "vllm" else Chatty(seed=0)
        model = mark.wrap(model).bind_tools(TOOLS[:tools]) if tools else mark.wrap(model)
        said = Counter([(await answer(model, str(number), how)).text for number in range(60)])
    assert chisquare([said[text] for text in TEXTS], [60 * p for p in TEXTS.values()])[1] > 1e-4
    assert [sum(line["draws"]["call"].values()) for line in lines(trace)] == [4] * 60
    assert not mark.stats.fallbacks


@pytest.mark.parametrize("backbone", [None, SampledBackbone()], ids=["direct", "sampled"])
def test_a_long_streamed_answer_flows_and_stands(key, backbone):
    mark = Watermark(key, also=["text"], backbone=backbone)
    chunks = list(mark.wrap(fake(answer="word " * 500)).stream("Hi"))
    assert len(chunks) > 500 and not mark.stats.extra_output_tokens


class Telling(FakeToolModel):
    """Writes its temperature into all that it says."""

    def _answer(self, messages, kwargs):
        heat = kwargs.get("temperature", self.temperature)
        first = kwargs.get("tool_choice") or messages[0].text.split()[0]
        queries = [f"{heat} {random.random() if heat else index}" for index in range(2)]
        pairs = zip((first, "search"), queries, strict=True)
        calls = [{"name": name, "args": {"query": query}, "id": query} for name, query in pairs]
        return AIMessage(f"At {heat}", tool_calls=calls)


@pytest.mark.parametrize("how", ["invoke", "stream"])
@pytest.mark.parametrize("backbone", [None, SampledBackbone()], ids=["direct", "sampled"])
async def test_only_the_named_tools_first_arguments_are_heated(key, trace, backbone, how):
    mark = Watermark(key, trace=trace, backbone=backbone, sample_arguments={"search": 0.7})
    model = mark.wrap(Telling(temperature=0)).bind_tools(TOOLS)
    for tool, heat in (("search", "0.7"), ("lookup", "0.0")):
        said = await answer(model, tool, how)
        assert said.text.strip() == "At 0.0" and said.tool_calls[0]["name"] == tool
        assert [call["args"]["query"].split()[0] for call in said.tool_calls] == [heat, "0.0"]
    heated, cold = lines(trace)
    assert (len(heated["draws"]["call"]), cold["unmarked"]) == (4, "temperature_0")


def test_arguments_are_heated_on_vllm(key):
    mark = Watermark(key, sample_arguments={"search": 1.0}, on_error="raise")
    with SimulatedVLLM({"search": 0.6, "lookup": 0.4}, arguments=QUERIES) as server:
        model = mark.wrap(server.model(temperature=0)).bind_tools(TOOLS[:2])
        calls = [model.invoke(str(number)).tool_calls[0] for number in range(8)]
    assert {call["name"] for call in calls} == {"search"} and mark.stats.marked == 8
    assert len({call["args"]["query"] for call in calls}) > 3
    drafts = [body for path, body in server.requests if path == CHAT and body.get("tools")]
    assert [(body["temperature"], body.get("n")) for body in drafts] == [(0, None), (1, 4)] * 8


@pytest.mark.parametrize(
    "backbone", [DirectBackbone(), SampledBackbone(), VLLMBackbone()], ids=type
)
def test_the_number_of_drafts_is_the_decisions(key, backbone):
    with SimulatedVLLM({"search": 1.0}, arguments=QUERIES) as server:
        model = fake() if isinstance(backbone, DirectBackbone) else server.model()
        call = ModelCall(model, [HumanMessage("Hi")], kwargs=model.bind_tools(TOOLS[:1]).kwargs)
        decision = Decision(key, Scheme(), History("Hi"), call.offered, most_drafts=2)
        reply = plan.run(backbone.steer(call, decision))
    assert sum(count for _, count in reply.choice.draws.call) == 2


@pytest.mark.parametrize("backbone", [SampledBackbone(), VLLMBackbone()], ids=type)
def test_cached_input_is_reported_in_what_is_spent(key, backbone):
    with SimulatedVLLM({"search": 1.0}, arguments=QUERIES, tells_cached=True) as server:
        model = server.model()
        call = ModelCall(model, [HumanMessage("Hi")], kwargs=model.bind_tools(TOOLS[:1]).kwargs)
        for _ in range(2):  # The first step also probes the server.
            decision = Decision(key, Scheme(), History("Hi"), call.offered)
            spent = plan.run(backbone.steer(call, decision)).spent
    assert 0.7 < spent["input_token_details"]["cache_read"] / spent["input_tokens"] < 1
