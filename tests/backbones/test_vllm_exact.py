"""The agent gets turns that the model writes, and what is recorded never depends on who won."""

import json
import re
import threading
from collections import Counter

import openai
import pytest
from scipy.stats import chisquare

from benchmarks.simulated_vllm import SimulatedVLLM, hermes
from benchmarks.toy_model import ToyModel, Turn
from seqwm_langchain import Scheme, VLLMBackbone, Watermark, verify
from seqwm_langchain.calls.breaker import Breaker
from tests.backbones.helpers import drawn
from tests.backbones.test_faults import xml
from tests.backbones.test_vllm import CHAT, expected, resuming, scoring
from tests.backbones.test_vllm_calls import answer
from tests.helpers import called, lines, make_tools

P = {"search": 0.5, "lookup": 0.5}
TOOLS = make_tools(P)
PLANS = [("debit", "credit"), ("transfer",), ("refund",)]


class Planning(SimulatedVLLM):
    """Writes one of `PLANS`, and parses all the calls of a turn."""

    def _model(self, names, *, masked=False):
        texts = ["\n".join(self.write(name, {"query": "A"}) for name in plan) for plan in PLANS]
        turns = [Turn(text, 1 / 3, plan[0], "{}") for text, plan in zip(texts, PLANS, strict=True)]
        turns = [turn for turn in turns if turn.name in names]
        return self._models.setdefault(
            (masked, *names), ToyModel(self.tokenizer, turns, masked=masked)
        )

    def _chat(self, body):
        whole = super()._chat(body | {"return_token_ids": True})
        for choice in whole["choices"]:
            text = self.tokenizer.decode(choice["token_ids"])
            names = re.findall("debit|credit|transfer|refund", text)
            names = names[:1] if isinstance(body.get("tool_choice"), dict) else names
            functions = [{"name": name, "arguments": '{"query": "A"}'} for name in names]
            calls = [{"id": f["name"], "type": "function", "function": f} for f in functions]
            choice["message"]["tool_calls"] = calls
        return whole


@pytest.mark.parametrize("samples", [1, 4])
@pytest.mark.parametrize("options", [{"grammar": True}, {"write": xml}], ids=["grammar", "xml"])
def test_a_swap_never_splices_two_turns(key, options, samples):
    names = [name for plan in PLANS for name in plan]
    mark = Watermark(key, scheme=Scheme(gamma=0), backbone=VLLMBackbone(samples=samples))
    with Planning(dict.fromkeys(names, 1.0), **options) as server:
        server._chat = lambda body: Planning._chat(server, body) if body.get("tools") else {}
        model = mark.wrap(server.model(**server.in_process())).bind_tools(make_tools(names))
        turns = Counter(tuple(called([model.invoke(str(number))])) for number in range(90))
    assert turns.keys() == set(PLANS) and chisquare([*turns.values()]).pvalue > 0.001
    assert mark.stats.swapped


@pytest.mark.parametrize("how", ["invoke", "stream"])
async def test_a_draft_that_the_key_could_not_change_is_never_recorded_as_drawn(key, trace, how):
    mark = Watermark(key, trace=trace)
    with SimulatedVLLM(P, write=lambda *call: hermes(*call) + " Wait.") as server:
        model = mark.wrap(server.model()).bind_tools(TOOLS)
        for number in range(10):
            await answer(model, str(number), how)
    assert [line["unmarked"] for line in lines(trace)] == ["odd_spelling"] * 4 + [None] * 6
    assert mark.stats.fallbacks == {"unknown_format": 6}  # Whole drafts mark such a model.


@pytest.mark.parametrize("failing", [scoring, resuming])
def test_draws_that_could_not_be_served_show_no_mark(key, trace, monkeypatch, failing):
    monkeypatch.setattr(Breaker, "resting", None)
    masses = {"get_weather": 0.4, "get_time": 0.3, "find_weather": 0.2, "find_time": 0.1}
    mark = Watermark(key, trace=trace, backbone=VLLMBackbone(samples=1))
    with SimulatedVLLM(masses) as server:
        model = mark.wrap(server.model()).bind_tools(make_tools(masses))
        model.invoke("The first step probes the server.")
        server.interfere = lambda *request: (failing(*request) or resuming(*request)) and (400, {})
        for number in range(80):
            model.invoke(str(number))
    assert all(line["draws"]["tool"] for line in lines(trace))
    assert verify(lines(trace)[1:], key).verdict != "detected"  # The first step was marked.


@pytest.mark.parametrize("how", ["invoke", "astream"])
async def test_an_error_that_only_our_fields_cause_never_reaches_the_agent(key, how):
    error = {"error": {"message": "list index out of range", "code": 500}}

    def breaks(path, body):
        if path == CHAT and body.get("return_token_ids"):
            return (200, [error]) if body["stream"] else (500, error)
        return None

    mark = Watermark(key)
    with SimulatedVLLM(P, interfere=breaks) as server:
        model = mark.wrap(server.model()).bind_tools(TOOLS)
        assert len(called([await answer(model, str(number), how) for number in range(4)])) == 4
    assert (mark.stats.unmarked, mark.stats.fallbacks) == ({"refused": 2}, {"refused": 2})


def test_after_such_an_error_the_model_goes_on_from_the_text_that_has_gone_out(key):
    def breaks(path, body):
        if path == CHAT and body.get("return_token_ids"):
            return 200, [*server.answer(path, body)[:3], {"error": {"message": "No logprobs."}}]
        if body.get("continue_final_message"):
            assert body["messages"][-1] == {"role": "assistant", "content": "Let me"}
            server.preamble = " see. "
        return None

    with SimulatedVLLM(P, preamble="Let me see. ", interfere=breaks) as server:
        first, *rest = Watermark(key).wrap(server.model()).bind_tools(TOOLS).stream("Hi")
    assert (first + rest).text == "Let me see. " and len((first + rest).tool_calls) == 1


def test_an_answer_that_the_models_class_rejects_is_not_asked_for_again(key):
    with SimulatedVLLM(P, arguments=[("no object", 1.0)]) as server:
        for model in (plain := server.model().bind_tools(TOOLS), Watermark(key).wrap(plain)):
            with pytest.raises(ValueError, match="valid dictionary"):
                model.invoke("Hi")
    assert sum(path == CHAT for path, _ in server.requests) == 2


@pytest.mark.parametrize(("status", "requests"), [(503, 2), (429, 2), (500, 3)])
def test_an_outage_is_not_waited_for_twice(key, status, requests):
    error = {"error": {"message": "You exceeded your current quota."}}
    with SimulatedVLLM(P) as server, pytest.raises(openai.APIStatusError):
        server.interfere = lambda path, body: path == CHAT and (status, error)
        Watermark(key).wrap(server.model(max_retries=1)).bind_tools(TOOLS).invoke("Hi")
    assert sum(path == CHAT for path, _ in server.requests) == requests


def test_the_timeout_covers_the_other_candidates(key):
    mark, release = Watermark(key, backbone=VLLMBackbone(timeout=2)), threading.Event()
    queries = [({"query": str(number)}, 1.0) for number in range(9)]
    with SimulatedVLLM({"search": 1.0}, arguments=queries) as server:
        server.interfere = lambda *request: resuming(*request) and release.wait(60) and None
        mark.wrap(server.model()).bind_tools(TOOLS[:1]).batch(["0", "1"], {"max_concurrency": 1})
        release.set()
    assert mark.stats.unmarked == {"timeout": 2}
    assert sum(resuming(*request) for request in server.requests) <= 1


def test_probes_fit_a_short_queue(mark):
    full = 503, {"error": {"message": "The request queue is full."}}
    with SimulatedVLLM(P, interfere=lambda path, body: body.get("n", 1) > 4 and full) as server:
        mark.wrap(server.model()).bind_tools(TOOLS).batch(list("012"), {"max_concurrency": 1})
    assert (drawn(mark), mark.stats.fallbacks) == (3, {})


def test_probes_that_keep_failing_are_paused(mark, monkeypatch):
    monkeypatch.setattr(Breaker.__init__, "__defaults__", (600.0,))
    with SimulatedVLLM(P, interfere=lambda path, body: path == "/tokenize" and (500, {})) as server:
        mark.wrap(server.model()).bind_tools(TOOLS).batch(list("01234"), {"max_concurrency": 1})
    assert sum(path == "/tokenize" for path, _ in server.requests) == 2
    assert mark.stats.fallbacks == {"refused": 5}


@pytest.mark.parametrize("how", ["invoke", "stream"])
@pytest.mark.parametrize(
    "write",
    [
        lambda name, arguments: f"[TOOL_CALLS]{name}[ARGS]{json.dumps(arguments)}",
        lambda name, arguments: (
            f"[TOOL_CALLS]{json.dumps([{'name': name, 'arguments': arguments}])}"
        ),
    ],
    ids=["newer", "older"],
)
async def test_mistrals_control_tokens_are_taken_from_the_draft(mark, key, write, how):
    def as_plain_text(path, body):
        if path == "/tokenize":
            parts = re.split(r"(?<=\[)(?=[A-Z])", body["prompt"])
            tokens = [token for part in parts for token in server.tokenizer.encode(part)]
            return 200, {"tokens": tokens, "max_model_len": 4096}
        return None

    with SimulatedVLLM(P, write=write, interfere=as_plain_text) as server:
        model = mark.wrap(server.model()).bind_tools(TOOLS)
        answers = [await answer(model, str(number), how) for number in range(8)]
    assert called(answers) == [expected(key, str(number), P) for number in range(8)]
    assert mark.stats.swapped and not mark.stats.fallbacks
