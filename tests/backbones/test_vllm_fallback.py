"""Where probabilities cannot be computed, the server's own sampler speaks."""

import time

import pytest

from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain import VLLMBackbone, Watermark
from seqwm_langchain.backbones.vllm.server import survey
from tests.backbones.helpers import drawn, new_request
from tests.backbones.test_faults import xml
from tests.backbones.test_vllm import CHAT, resuming, scoring
from tests.helpers import called, make_tools, warnings_in

P = {"search": 0.4, "lookup": 0.3, "delete": 0.3}
TOOLS = make_tools(P)
USUAL = {"temperature": 1.0, "top_p": 1.0}
IMAGE = {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}


def gateway(server):
    return lambda path, body: None if path == CHAT else (404, {})


def few_logprobs(server):
    return lambda path, body: (
        (body.get("top_logprobs") or body.get("logprobs", 0)) > 5 and (400, {})
    )


def changing(**fields):
    return lambda server: (
        lambda path, body: path == CHAT and (200, server.answer(path, body | fields))
    )


def strict_gateway(server):
    return lambda path, body: path == CHAT and "return_token_ids" in body and (400, {})


CASES = {
    "bad words": ("unknown_setting", {}, {"extra_body": {"bad_words": ["delete"]}}),
    "a field of next year": ("unknown_setting", {}, {"extra_body": {"dry_multiplier": 0.8}}),
    "a custom logits processor": ("unknown_setting", {}, {"extra_body": {"vllm_xargs": {"a": 1}}}),
    "a penalty": ("unknown_setting", {}, {"presence_penalty": 1.5}),
    "hidden reasoning": ("unknown_setting", {}, {"extra_body": {"include_reasoning": False}}),
    "the agent's own logprobs": ("unknown_setting", {}, {"logprobs": True}),
    "a default min_p": ("unknown_setting", {"defaults": USUAL | {"min_p": 0.05}}, {}),
    "a default penalty": (
        "unknown_setting",
        {"defaults": USUAL | {"repetition_penalty": 1.05}},
        {},
    ),
    "a told penalty": ("unknown_setting", {"defaults": USUAL | {"presence_penalty": 1}}, {}),
    "an image": ("multimodal", {}, {}),
    "processed logprobs": ("bad_logprobs", {"processed": True}, {}),
    "dropped logprobs": ("bad_logprobs", {"interfere": changing(logprobs=False)}, {}),
    "dropped tokens": ("bad_logprobs", {"interfere": changing(return_token_ids=False)}, {}),
    "a low --max-logprobs": ("refused", {"interfere": few_logprobs}, {}),
    "refused fields": ("refused", {"interfere": strict_gateway}, {}),
    "a chat-only gateway": ("refused", {"interfere": gateway}, {}),
    "an unknown format": ("unknown_format", {"write": lambda name, _: f"CALL {name}!"}, {}),
}


def run(mark, server, case="", count=6, **settings):
    model = mark.wrap(server.model(**settings)).bind_tools(TOOLS)
    texts = [{"type": "text", "text": new_request()} for _ in range(count)]
    return [
        model.invoke([("user", [text, IMAGE] if "image" in case else [text])]) for text in texts
    ]


def serving(options):
    server = SimulatedVLLM(P, **options)
    if "interfere" in options:
        server.interfere = options["interfere"](server)
    return server


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_steps_are_marked_from_drafts_and_that_is_said_once(key, caplog, case, streaming):
    reason, options, settings = CASES[case]
    mark = Watermark(key, backbone=VLLMBackbone(), on_error="raise")
    with serving(options) as server:
        run(mark, server, case, count=5, streaming=streaming, **settings)
        server.requests.clear()
        run(mark, server, case, count=1, streaming=streaming, **settings)
    assert (drawn(mark), mark.stats.fallbacks) == (6, {reason: 6})
    assert mark.stats.extra_output_tokens or streaming
    [warning] = warnings_in(caplog)
    assert "4 times the output tokens" in warning
    asked = [(path, body.get("n")) for path, body in server.requests]
    assert asked == ([(CHAT, None)] * 4 if streaming else [(CHAT, None), (CHAT, 3)])


@pytest.mark.parametrize("case", CASES)
def test_with_one_sample_they_are_left_unmarked_with_the_reason(key, caplog, case):
    reason, options, settings = CASES[case]
    mark = Watermark(key, backbone=VLLMBackbone(samples=1))
    with serving(options) as server:
        assert len(called(run(mark, server, case, count=3, **settings))) == 3
    assert mark.stats.unmarked == {reason: 3}
    assert not any(body.get("n") for path, body in server.requests if path == CHAT)
    [warning] = warnings_in(caplog)
    assert "`samples`" in warning


@pytest.mark.parametrize(
    ("options", "reason"), [({"write": xml}, "argument_format"), ({"grammar": True}, "grammar")]
)
def test_arguments_that_cannot_be_continued_come_from_whole_drafts(mark, options, reason):
    with SimulatedVLLM(P, **options) as server:
        run(mark, server)
    assert (drawn(mark), mark.stats.fallbacks) == (6, {reason: 6})
    assert not any(resuming(*request) or scoring(*request) for request in server.requests)


@pytest.mark.parametrize("options", [{"write": xml}, {"grammar": True}], ids=["xml", "grammar"])
@pytest.mark.parametrize("streaming", [False, True])
def test_whole_drafts_are_spared_for_as_long_as_arguments_are_sure(mark, options, streaming):
    with SimulatedVLLM(P, **options) as server:
        run(mark, server, count=8, streaming=streaming)
        swapped = mark.stats.swapped
        run(mark, server, count=8, streaming=streaming)
        assert mark.stats.swapped > swapped
        server.probabilities = {"search": 1.0}
        server.requests.clear()
        run(mark, server, count=2, streaming=streaming)
        assert [(path, body.get("n")) for path, body in server.requests] == [(CHAT, None)] * 2
        assert (drawn(mark), mark.stats.fallbacks.total()) == (18, 8)

        server.arguments = [({"query": f"Oslo {number}"}, 1.0) for number in range(20)]
        run(mark, server, count=4, streaming=streaming)
    assert (drawn(mark), mark.stats.fallbacks.total()) == (22, 11)


def test_a_banned_tool_is_never_called(mark):
    with SimulatedVLLM(P) as server:
        answers = run(mark, server, count=30, extra_body={"bad_words": ["delete"]})
    assert set(called(answers)) == {"search", "lookup"}
    assert drawn(mark) == 30 and mark.stats.swapped


@pytest.mark.parametrize("hosted_ids", [False, True])
@pytest.mark.parametrize("listing", [404, "someone", "vllm for another model"])
def test_any_other_server_is_not_sampled_unasked(key, caplog, listing, hosted_ids):
    models = [{"id": "toy", "owned_by": "someone"}]
    models += [{"id": "other", "owned_by": "vllm"}] * (listing == "vllm for another model")

    def hosted(path, body):
        if path != CHAT:
            return 404 if listing == 404 else 200, {"data": models}
        answer = server.answer(path, body)
        if hosted_ids:
            answer["system_fingerprint"] = "fp_1"
            answer["choices"][0]["message"]["tool_calls"][0]["id"] = "call_1"
        return 200, answer

    mark = Watermark(key)
    with SimulatedVLLM(P, interfere=hosted) as server:
        run(mark, server)
    assert mark.stats.unmarked == {"no_backbone": 6}
    assert "VLLMBackbone()" in warnings_in(caplog)[0]
    assert [path for path, _ in server.requests] == ["/v1/models", *[CHAT] * 6]
    assert all(
        body.keys() <= {"model", "messages", "tools", "stream"} for _, body in server.requests
    )


def test_a_failed_probe_is_not_remembered(mark):
    with SimulatedVLLM(P) as server:
        server.interfere = lambda path, body: path == "/v1/responses" and (503, {})
        run(mark, server, count=1)
        server.interfere = lambda path, body: None
        run(mark, server)
    assert (drawn(mark), mark.stats.fallbacks) == (7, {"refused": 1})


def test_a_server_that_was_started_anew_is_asked_again(mark, monkeypatch):
    with SimulatedVLLM(P, processed=True) as server:
        run(mark, server, count=2)
        server.processed, later = False, time.monotonic() + 601
        monkeypatch.setattr(survey, "time", type("Clock", (), {"monotonic": lambda: later}))
        run(mark, server, count=2)
    assert (drawn(mark), mark.stats.fallbacks) == (4, {"bad_logprobs": 2})


def test_a_whole_draft_that_writes_a_file_stands(mark):
    with SimulatedVLLM(P, arguments={"query": "line " * 300}) as server:
        run(mark, server, count=3, presence_penalty=1)
    asked = [body.get("n") for path, body in server.requests if body.get("tools")]
    assert (asked, mark.stats.unmarked) == ([None] * 3, {"long_call": 3})


def test_extra_drafts_start_early_only_where_they_are_sure_to_be_needed(key):
    mark = Watermark(key, exclude=["delete"])
    with SimulatedVLLM({"delete": 1.0}) as server:
        mark.wrap(server.model()).bind_tools(TOOLS, tool_choice="any").invoke("Hi")
    assert [body.get("n") for _, body in server.requests if body.get("tools")] == [None]
