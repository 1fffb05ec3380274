"""The vLLM backbone through a real ChatOpenAI, against the simulated server."""

import math
import random
from contextlib import nullcontext

import pytest
from langchain_core.messages import HumanMessage
from openai.resources.chat import Completions

from benchmarks.simulated_vllm import SimulatedVLLM
from benchmarks.toy_model import START
from seqwm_langchain import InputError, Scheme, VLLMBackbone, Watermark, verify
from seqwm_langchain.calls import plan
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.core.actions import digest
from seqwm_langchain.core.decision import Decision
from seqwm_langchain.core.history import History
from tests.backbones.helpers import drawn
from tests.helpers import ask, called, lines, make_tools, marked_agent

P = {
    "get_weather": 0.35,
    "get_weather_forecast": 0.3,
    "get_time": 0.2,
    "search": 0.145,
    "rare": 0.005,
}
TOOLS = make_tools(P)
CHAT = "/v1/chat/completions"


def scoring(path, body):
    return path == "/v1/completions" and "logprobs" in body and isinstance(body["prompt"][0], list)


def resuming(path, body):
    return path == "/v1/completions" and "logprobs" not in body


def expected(key, request, probabilities=P):
    """The winner under full knowledge."""
    decision = Decision(key, Scheme(), History(digest(request)), tuple(probabilities))
    return decision.choose(probabilities, max(probabilities, key=probabilities.get)).name


def full_scores(model, tools=TOOLS):
    call = ModelCall(model, [HumanMessage("Hi")], kwargs=model.bind_tools(tools).kwargs)
    return plan.run(VLLMBackbone().probabilities(call, least=0))


@pytest.mark.parametrize(
    ("server_options", "model_options"),
    [
        ({}, {}),
        ({"grammar": True}, {}),
        ({"api_key": "secret", "prefix": "/team/llm"}, {}),
        ({"preamble": "Not get_time. I could search. "}, {}),
        ({}, {"disable_streaming": True}),
        ({}, {"streaming": True}),
        ({}, {"output_version": "v1"}),
        ({}, {"include_response_headers": True}),
    ],
    ids=str,
)
@pytest.mark.parametrize("how", ["invoke", "ainvoke", "stream"])
async def test_the_winner_is_the_one_that_the_true_probabilities_give(
    key, how, server_options, model_options
):
    samples = 1 if "grammar" in server_options else 4
    mark = Watermark(key, backbone=VLLMBackbone(samples=samples), on_error="raise")
    probabilities = {name: p for name, p in P.items() if name != "rare"}
    with SimulatedVLLM(probabilities, **server_options) as server:
        model = mark.wrap(server.model(**model_options)).bind_tools(TOOLS)
        for request in map(str, range(6)):
            if how == "stream":
                first, *others = model.stream(request)
                answer = first + others if others else first
            else:
                answer = model.invoke(request) if how == "invoke" else await model.ainvoke(request)
            assert called([answer]) == [expected(key, request, probabilities)]
            assert answer.tool_calls[0]["args"] == {"query": "Oslo"}
            assert answer.text == server.preamble
            assert not answer.response_metadata.get("logprobs")
            if "output_version" in model_options and how != "stream":
                assert [b["name"] for b in answer.content if "name" in b] == called([answer])
    assert drawn(mark) == 6
    assert mark.stats.swapped and not mark.stats.fallbacks
    assert not any("logprob_token_ids" in body for _, body in server.requests)


def test_an_agent_on_a_plain_chat_openai_is_detected(mark, key, trace):
    with SimulatedVLLM(P, turns=2) as server:
        agent = marked_agent(mark, server.model(), TOOLS)
        for number in range(15):
            agent.invoke(ask(number))
    assert verify(trace, key).verdict == "detected"


def test_a_sure_step_makes_no_extra_request(mark):
    with SimulatedVLLM({"search": 0.996, "get_time": 0.004}) as server:
        model = mark.wrap(server.model(temperature=1.0)).bind_tools(TOOLS)
        model.invoke("The first step also asks what kind of server this is.")
        server.requests.clear()
        for number in range(20):
            model.invoke(str(number))
    assert [path for path, _ in server.requests] == [CHAT] * 20
    assert drawn(mark) == 21


def test_a_swap_goes_on_from_the_drafts_reasoning(mark):
    with SimulatedVLLM(P, preamble="Let me think about this at length. ") as server:
        model = mark.wrap(server.model()).bind_tools(TOOLS)
        while not mark.stats.swapped:
            server.requests.clear()
            answer = model.invoke(str(drawn(mark)))
        path, body = server.requests[-1]
        prompt = server.tokenizer.decode(body["prompt"])
    assert path == "/v1/completions"
    assert prompt.endswith(
        f'{server.preamble}<tool_call>\n{{"name": "{called([answer])[0]}", "arguments":'
    )
    assert [path for path, _ in server.requests].count(CHAT) == 1


@pytest.mark.parametrize("streaming", [False, True])
def test_usage_describes_the_answer_and_the_rest_is_counted_as_spent(mark, streaming):
    masses = {"search": 0.5, "get_weather_forecast": 0.5}
    with SimulatedVLLM(masses) as server:
        plain = server.model(streaming=streaming, stream_usage=True).bind_tools(TOOLS)
        usages = {called([a])[0]: a.usage_metadata for a in plain.batch(["0"] * 10)}
        while not mark.stats.swapped:
            answer = mark.wrap(plain).invoke(str(drawn(mark)))
    assert answer.usage_metadata == usages[called([answer])[0]]
    if not streaming:
        told = answer.response_metadata["token_usage"]
        assert told["total_tokens"] == answer.usage_metadata["total_tokens"]
    assert mark.stats.extra_output_tokens > 0


def test_probabilities_are_exact_for_500_tools():
    rng = random.Random(0)
    verbs = [f"verb{number}" for number in range(25)]
    weights = {f"{verb}_noun{number}": rng.random() for verb in verbs for number in range(20)}
    truth = {name: weight / sum(weights.values()) for name, weight in weights.items()}
    with SimulatedVLLM(truth) as server:
        tools = [{"name": name, "description": "", "parameters": {}} for name in truth]
        assert full_scores(server.model(), tools) == pytest.approx(truth, rel=1e-6)


def test_a_step_among_500_tools_opens_few_nodes(key):
    truth = dict.fromkeys((f"get_item{number}" for number in range(500)), 0.0001)
    truth |= {"get_item1": 0.5, "get_item2": 0.45}
    mark = Watermark(key, on_error="raise")
    with SimulatedVLLM(truth) as server:
        tools = [{"name": name, "description": "", "parameters": {}} for name in truth]
        model = mark.wrap(server.model()).bind_tools(tools)
        for number in range(6):
            model.invoke(str(number))
    scored = [body["prompt"] for path, body in server.requests if scoring(path, body)]
    assert mark.stats.swapped
    assert sum(map(len, scored)) <= 12
    assert sum(path == "/tokenize" for path, _ in server.requests) < 520


@pytest.mark.parametrize(
    ("defaults", "settings", "truth"),
    [
        ({}, {"temperature": 0.5}, [36, 9, 1]),
        ({"temperature": 0.5}, {}, [36, 9, 1]),
        ({}, {"top_p": 0.8}, [6, 3, 0]),
        ({"top_p": 0.8}, {"temperature": 1.0}, [6, 3, 0]),
        ({}, {"extra_body": {"top_k": 2}}, [6, 3, 0]),
        ({"top_k": 2}, {}, [6, 3, 0]),
        ({"top_k": 20}, {}, [6, 3, 1]),
        ({"min_p": 0.5}, {"extra_body": {"min_p": 0.0}}, [6, 3, 1]),
        ({}, {"extra_body": {"min_p": 0.2}}, [6, 3, 0]),
        ({}, {"temperature": 0.5, "top_p": 0.7}, [1, 0, 0]),
    ],
    ids=str,
)
def test_probabilities_follow_the_agents_settings_or_else_the_servers(defaults, settings, truth):
    raw = {"search": 0.6, "lookup": 0.3, "browse": 0.1}
    with SimulatedVLLM(raw) as server:
        server.defaults |= defaults
        scores = full_scores(server.model(**settings), make_tools(raw))
    assert list(scores.values()) == pytest.approx([each / sum(truth) for each in truth], abs=1e-6)


def test_a_temperature_for_the_choice_marks_a_greedy_agent(key, trace):
    raw = {"search": 0.6, "lookup": 0.4}
    mark = Watermark(key, temperature=1.0, trace=trace, on_error="raise")
    with SimulatedVLLM(raw) as server:
        model = mark.wrap(server.model(temperature=0)).bind_tools(make_tools(raw))
        names = [called([model.invoke(str(number))])[0] for number in range(12)]
    assert names == [expected(key, str(number), raw) for number in range(12)]
    assert all(math.isclose(line["probability"], raw[line["calls"][0][0]]) for line in lines(trace))
    writing = [body for path, body in server.requests if path == CHAT or resuming(path, body)]
    assert {body["temperature"] for body in writing} == {0}


def test_scoring_can_go_around_a_gateway(key):
    with SimulatedVLLM(P) as server, SimulatedVLLM(P) as gateway:
        gateway.interfere = lambda path, body: (
            (200, server.answer(path, body)) if path == CHAT else (404, {})
        )
        mark = Watermark(key, backbone=VLLMBackbone(server.url), on_error="raise")
        model = mark.wrap(gateway.model()).bind_tools(TOOLS)
        for number in range(6):
            model.invoke(str(number))
    assert mark.stats.swapped
    assert {path for path, _ in gateway.requests} == {CHAT}


@pytest.mark.parametrize("streaming", [False, True])
def test_the_draft_is_streamed_only_if_the_agent_streams(mark, streaming):
    with SimulatedVLLM(P) as server:
        mark.wrap(server.model(streaming=streaming)).bind_tools(TOOLS).invoke("Hi")
    assert [body["stream"] for path, body in server.requests if path == CHAT] == [streaming]


def test_a_rewrite_has_room_for_long_arguments(mark):
    with SimulatedVLLM(P, arguments={"query": "a long query " * 20}) as server:
        model = mark.wrap(server.model()).bind_tools(TOOLS)
        while not mark.stats.swapped:
            answer = model.invoke(str(drawn(mark)))
    assert answer.tool_calls[0]["args"] == server.arguments
    assert answer.response_metadata["id"].startswith("chatcmpl")


def test_a_rewrite_carries_the_fields_of_the_agents_request(mark):
    carried = {"top_k": 5, "session_id": "s", "cache_salt": "c", "watermarking": True}
    with SimulatedVLLM(P) as server:
        model = server.model(temperature=0.9, stop=["STOP"], extra_body=carried)
        while not mark.stats.swapped:
            mark.wrap(model).bind_tools(TOOLS).invoke(str(drawn(mark)))
    assert resuming(*server.requests[-1])
    assert server.requests[-1][1].items() >= (carried | {"temperature": 0.9}).items()
    assert server.requests[-1][1]["stop"] == ["STOP"]
    assert all(body["cache_salt"] == "c" for _, body in server.requests if body)


@pytest.mark.parametrize(("default", "own", "limit"), [(40, None, 40), (40, 60, 60), (0, 50, 50)])
def test_a_rewrite_has_the_room_that_the_draft_had(mark, default, own, limit):
    with SimulatedVLLM(P) as server:
        server.defaults |= {"max_tokens": default} if default else {}
        while not mark.stats.swapped:
            model = mark.wrap(server.model(max_tokens=own)).bind_tools(TOOLS)
            model.invoke(str(drawn(mark)))
        body = server.requests[-1][1]
        written = server.tokenizer.decode(body["prompt"]).rpartition(START)[2]
        assert body["max_tokens"] == limit - len(server.tokenizer.encode(written))


@pytest.mark.parametrize(
    "binding",
    [{"tool_choice": "required"}, {"strict": True}, {"parallel_tool_calls": False}],
    ids=str,
)
def test_names_alone_are_marked_exactly_under_a_grammar(key, binding):
    mark = Watermark(key, backbone=VLLMBackbone(samples=1), on_error="raise")
    offered = {name: p for name, p in P.items() if name != "rare"}
    with SimulatedVLLM(offered | {"not_offered": 2.0}) as server:
        model = mark.wrap(server.model()).bind_tools(make_tools(offered), **binding)
        answers = [model.invoke(str(number)) for number in range(12)]
    assert called(answers) == [expected(key, str(number), offered) for number in range(12)]
    assert all(answer.tool_calls[0]["args"] == {"query": "Oslo"} for answer in answers)
    grammars = [
        body["structured_outputs"]
        for path, body in server.requests
        if resuming(path, body) and "structured_outputs" in body
    ]
    assert grammars and all("query" in each["structural_tag"] for each in grammars)


@pytest.mark.parametrize("samples", [0, 129, 1.5, True, "4"])
def test_samples_must_be_a_count(samples):
    with pytest.raises(InputError, match="samples"):
        VLLMBackbone(samples=samples)


@pytest.mark.parametrize("streaming", [False, True])
def test_a_tracer_around_the_sdk_sees_the_request_and_breaks_nothing(mark, monkeypatch, streaming):
    create, seen = Completions.create, []

    def traced(self, **arguments):
        seen.append(arguments)
        answer = create(self, **arguments)
        return nullcontext(chunk for chunk in answer if chunk.id) if streaming else answer

    monkeypatch.setattr(Completions, "create", traced)
    with SimulatedVLLM(P) as server:
        assert (
            mark.wrap(server.model(streaming=streaming)).bind_tools(TOOLS).invoke("Hi").tool_calls
        )
    assert drawn(mark) == 1
    assert (seen[0]["messages"][0]["content"], len(seen[0]["tools"])) == ("Hi", len(TOOLS))


@pytest.mark.parametrize("streaming", [False, True])
def test_a_kept_draft_and_its_request_are_the_agents_own(mark, streaming):
    with SimulatedVLLM({"search": 1.0}, preamble="On it. ") as server:
        model = server.model(streaming=streaming, extra_body={"top_k": 5}).bind_tools(TOOLS)
        plain, marked = model.invoke("Hi"), mark.wrap(model).invoke("Hi")
    own, ours = (body for path, body in server.requests if path == CHAT)
    added = {"logprobs", "top_logprobs", "return_token_ids", "return_tokens_as_token_ids"}
    assert own == {name: value for name, value in ours.items() if name not in added}
    for answer in (plain, marked):
        answer.id = answer.tool_calls[0]["id"] = answer.response_metadata["id"] = None
    del marked.response_metadata["seqwm"]
    assert marked == plain
