"""Whatever goes wrong in scoring or rewriting, the agent goes on with its own draft."""

import json
import math
import time

import openai
import pytest
from langchain_core.language_models import GenericFakeChatModel
from langchain_core.messages import AIMessage
from langchain_openai import ChatOpenAI

from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain import MarkingError, VLLMBackbone, Watermark
from seqwm_langchain.calls import breaker
from seqwm_langchain.calls.call import ModelCall
from tests.backbones.test_vllm import CHAT, resuming, scoring
from tests.helpers import NAMES, TOOLS, called, lines, warnings_in

P = dict.fromkeys(NAMES, 1 / len(NAMES))


def forcing(path, body):
    return isinstance(body.get("tool_choice"), dict)


def hang(server, path, body):
    time.sleep(1.5)


def logprobs(value):
    def answer(server, path, body):
        result = server.answer(path, body)
        for choice in result["choices"]:
            choice["logprobs"]["top_logprobs"] = [value]
        return 200, result

    return answer


def status(code, answer=None):
    return lambda server, path, body: (code, answer or {"error": {"message": "No."}})


def other_tool(server, path, body):
    wanted = body["tool_choice"]["function"]["name"]
    other = {"function": {"name": next(name for name in NAMES if name != wanted)}}
    return 200, server.answer(path, body | {"tool_choice": other})


def xml(name, arguments):
    parameter = f"<parameter=query>\n{arguments['query']}\n</parameter>"
    return f"<tool_call>\n<function={name}>\n{parameter}\n</function>"


FAULTS = {
    "scoring times out": (scoring, hang, "timeout"),
    "scoring is refused": (scoring, status(400), "refused"),
    "scoring crashes": (scoring, status(500), "refused"),
    "scoring is not JSON": (scoring, status(200, "<html>"), "bad_logprobs"),
    "scoring is empty": (scoring, status(200, {"choices": []}), "bad_logprobs"),
    "logprobs are NaN": (scoring, logprobs({"token_id:1": math.nan}), "bad_logprobs"),
    "logprobs are logits": (scoring, logprobs({"token_id:1": 17.0}), "bad_logprobs"),
    "logprobs lack ids": (scoring, logprobs({"search": -0.1}), "bad_logprobs"),
    "tokenizing is refused": (lambda _, body: "add_special_tokens" in body, status(404), "refused"),
    "the rewrite times out": (resuming, hang, "timeout"),
    "the rewrite is refused": (resuming, status(400), "refused"),
    "the rewrite is nonsense": (resuming, status(200, {"choices": [{}]}), "bad_logprobs"),
    "forcing times out": (forcing, hang, "timeout"),
    "forcing is refused": (forcing, status(400), "rewrite_failed"),
}


def faulty(fault):
    when, what, _ = FAULTS[fault]
    server = SimulatedVLLM(
        P, preamble="On it. ", drafts=[], **{"write": xml} if when is forcing else {}
    )

    def interfere(path, body):
        outcome = (what(server, path, body) if when(path, body) else None) or (
            200,
            server.answer(path, body),
        )
        if path == CHAT and outcome[0] == 200 and not forcing(path, body):
            server.drafts += [
                name for name in NAMES if f'"name": "{name}"' in json.dumps(outcome[1])
            ]
        return outcome

    server.interfere = interfere
    return server


@pytest.mark.parametrize("how", ["invoke", "astream"])
@pytest.mark.parametrize("fault", FAULTS)
async def test_a_fault_keeps_the_draft_and_warns_once(key, trace, caplog, fault, how):
    # A stream's own timeout is for each chunk, so only the backbone's limits our requests.
    timeout = 1 if how == "astream" and "times out" in fault else 120
    mark = Watermark(key, trace=trace, backbone=VLLMBackbone(samples=1, timeout=timeout))
    with faulty(fault) as server:
        model = mark.wrap(server.model(timeout=1 if "times out" in fault else 30)).bind_tools(TOOLS)
        answers = []
        for request in map(str, range(5)):
            if how == "invoke":
                answers.append(model.invoke(request))
            else:
                first, *others = [chunk async for chunk in model.astream(request)]
                answers.append(first + others)
    assert called(answers) == server.drafts
    assert all(
        a.text == "On it. " and a.tool_calls[0]["args"] == {"query": "Oslo"} for a in answers
    )
    reason = FAULTS[fault][2]
    assert {line["unmarked"] for line in lines(trace)} - {None} <= {reason}
    assert set(mark.stats.unmarked) == {reason}
    assert len(warnings_in(caplog)) == 1


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_raised_on_request(key, fault):
    mark = Watermark(key, backbone=VLLMBackbone(samples=1), on_error="raise")
    with faulty(fault) as server, pytest.raises(MarkingError) as raised:
        model = mark.wrap(server.model(timeout=1 if "times out" in fault else 30)).bind_tools(TOOLS)
        for number in range(5):
            model.invoke(str(number))
    assert raised.value.reason == FAULTS[fault][2]


def test_the_draft_stands_if_the_model_writes_no_call_to_the_winner(key):
    mark = Watermark(key, backbone=VLLMBackbone(samples=1), on_error="raise")
    with SimulatedVLLM(P, write=xml) as server:
        server.interfere = lambda path, body: forcing(path, body) and other_tool(server, path, body)
        answers = mark.wrap(server.model()).bind_tools(TOOLS).batch(list("012345"))
    assert len(called(answers)) == 6
    assert set(mark.stats.unmarked) == {"rewrite_ignored"} and not mark.stats.swapped


def test_a_dead_scorer_is_asked_once_and_again_after_a_rest(key, monkeypatch):
    mark = Watermark(key, backbone=VLLMBackbone(timeout=1))
    with faulty("scoring times out") as server:
        model = mark.wrap(server.model()).bind_tools(TOOLS)
        for number in range(10):
            model.invoke(str(number))
        assert sum(scoring(*request) for request in server.requests) == 1
        assert not mark.stats.swapped

        server.interfere = lambda path, body: None
        later = time.monotonic() + 31
        monkeypatch.setattr(breaker, "time", type("Clock", (), {"monotonic": lambda: later}))
        for number in range(10):
            model.invoke(str(number))
    assert mark.stats.swapped >= 2


def test_an_unreachable_scorer_leaves_the_agent_running(key):
    with SimulatedVLLM(P) as gone:
        mark = Watermark(key, backbone=VLLMBackbone(gone.url))
    with SimulatedVLLM(P) as server:
        assert mark.wrap(server.model()).bind_tools(TOOLS).invoke("Hi").tool_calls
    assert mark.stats.fallbacks == {"unreachable": 1}


@pytest.mark.parametrize("code", [400, 500])
def test_the_models_own_failure_reaches_the_agent_as_it_is(key, code):
    mark = Watermark(key)
    with SimulatedVLLM(P) as server, pytest.raises(openai.APIStatusError) as raised:
        server.interfere = lambda path, body: (code, {}) if path == CHAT else None
        mark.wrap(server.model()).bind_tools(TOOLS).invoke("Hi")
    assert raised.value.status_code == code


def test_a_model_without_probabilities_is_pointed_to_the_sampled_backbone(key, caplog):
    answer = AIMessage("", tool_calls=[{"name": "search", "args": {}, "id": "1"}])
    mark = Watermark(key)
    model = mark.wrap(GenericFakeChatModel(messages=iter([answer])))
    assert called([model.invoke("Hi", tools=[{"name": name} for name in NAMES])]) == ["search"]
    assert mark.stats.unmarked == {"no_backbone": 1}
    assert "SampledBackbone" in warnings_in(caplog)[0]
    assert not answer.response_metadata


def test_a_hosted_api_is_sent_no_scoring_request():
    with pytest.raises(MarkingError, match="not a vLLM server"):
        next(VLLMBackbone().probabilities(ModelCall(ChatOpenAI(api_key="none"), [])))
