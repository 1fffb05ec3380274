"""Probing through a chat API, and servers that fall short."""

import json

import pytest

from benchmarks.students.chat_api import completion, serving
from benchmarks.students.transcripts import transcript
from seqwm_langchain import InputError, SeqWMError
from tests.helpers import make_tools
from tests.probing.models import chat_api, served


def refusal(status, message):
    return status, {"error": {"message": message}}


@pytest.fixture
def student(winners):
    return lambda messages: winners[messages[-1]["content"]]


@pytest.mark.parametrize(
    "reworded",
    [
        lambda call: call,
        lambda call: {"query": f"{call['q']} please", "limit": 5},
        lambda call: completion(f"I will run `{call['q']}` now."),
        lambda call: completion(f'<tool_call>{{"arguments": {json.dumps(call)[:-2]}'),
    ],
)
def test_a_student_is_found_by_its_answers(probe, key, trace, student, reworded):
    with chat_api(lambda messages: reworded(student(messages))) as (url, sent):
        result = probe("suspect", key, against=trace, base_url=url, alpha=1e-6)
    assert (result.verdict, result.evidence) == ("detected", "answers")
    assert len(sent) == result.scored < 40


def test_an_api_is_sent_no_draft_and_no_other_credential(probe, key, trace, rows, monkeypatch):
    for name in ("OPENAI_API_KEY", "OPENAI_ORG_ID", "OPENAI_PROJECT_ID", "VLLM_API_KEY"):
        monkeypatch.setenv(name, "ours")
    monkeypatch.setenv("OPENAI_CUSTOM_HEADERS", "X-Gateway: ours\nAuthorization: ours")
    monkeypatch.setenv("SEQWM_PROBE_API_KEY", "theirs")
    served(rows * 2, key, trace)
    notices, tools = [], make_tools(["find"])
    with chat_api(lambda _: completion("Sorry.")) as (url, sent):

        def notice(text):
            notices.append((len(sent), text))

        result = probe("m", key, against=trace, base_url=url, tools=tools, on_notice=notice)
    [(before, text)] = notices
    assert before == 0 and "up to 60 requests" in text and "our users' requests" in text
    assert (result.verdict, result.unmarked) == ("inconclusive", {"asked_before": 60})
    assert [each["messages"] for each in sent] == [
        [{"role": "user", "content": row.request}] for row in rows
    ]
    assert sent[0]["tools"][0]["function"]["name"] == "find"
    assert sent[0]["headers"]["authorization"] == "Bearer theirs"
    everything = json.dumps(sent)
    assert "ours" not in everything
    assert not any(each["q"] in everything for row in rows for _, each in row.drafts)


def test_the_notice_tells_of_whole_conversations(probe, key, trace, winners, student, caplog):
    system = {"role": "system", "content": "Be brief."}
    logs = [{"messages": [system, *transcript(r, "find", each)]} for r, each in winners.items()]
    with chat_api(student) as (url, sent):
        probe("suspect", key, against=trace, base_url=url, conversations=logs)
    assert "60 of them with the system prompt" in caplog.text
    assert sent[0]["messages"] == [system, {"role": "user", "content": "Order 0"}]


def test_a_rate_limit_is_waited_out_or_resumed_from(probe, key, trace, student, tmp_path):
    paid, limits = [], {2: 2, 5: 7}

    def answer(messages):
        if limits.get(len(paid)):
            limits[len(paid)] -= 1
            return refusal(429, "Slow down")
        paid.append(messages[-1]["content"])
        return student(messages)

    with chat_api(answer) as (url, _):
        notices = []
        settings = {"against": trace, "base_url": url, "resume": tmp_path / "saved", "alpha": 1e-6}
        with pytest.raises(SeqWMError, match=r"429: Slow down\. Its rate limit"):
            probe("suspect", key, **settings)
        assert len(paid) == 5
        result = probe("suspect", key, on_notice=notices.append, **settings)
    assert result.verdict == "detected" and len(set(paid)) == len(paid) == result.scored
    assert "up to 55 requests" in notices[0]


def test_settings_that_an_api_refuses_are_left_out(probe, key, trace, student):
    def respond(_, body, __):
        if "max_tokens" in body:
            return refusal(400, "'max_tokens' is not supported. Use 'max_completion_tokens'.")
        if "temperature" in body:
            return refusal(400, "'temperature' does not support 0 with this model.")
        assert body["max_completion_tokens"] == 50
        return completion(None, [("find", student(body["messages"]))])

    with serving(respond) as url:
        result = probe("suspect", key, against=trace, base_url=url, max_tokens=50)
    assert (result.verdict, result.unmarked) == ("detected", {})


def test_a_refused_request_costs_only_its_turn(probe, key, trace, student):
    refused = {
        "Order 0": refusal(400, "This model's maximum context length is 9 tokens"),
        "Order 1": refusal(400, "Flagged by the content filter"),
    }
    with chat_api(lambda m: refused.get(m[0]["content"]) or student(m)) as (url, _):
        result = probe("suspect", key, against=trace, base_url=url)
    assert (result.verdict, result.unmarked) == ("detected", {"refused": 1, "too_long": 1})
    assert "maximum context length" in result.warnings[0]


@pytest.mark.parametrize(
    ("answer", "message", "requests"),
    [
        (refusal(401, "Bad key secret"), "Put its API key in SEQWM_PROBE_API_KEY", 1),
        (refusal(404, "No such model"), "Check the model's name", 1),
        (refusal(400, "No tools for secret"), "No turn could be probed.*No tools for <key>", 10),
        (refusal(503, "Busy"), "Try again later", 7),
        ((200, ["hello"]), "did not answer as OpenAI's chat API does", 1),
    ],
)
def test_a_failing_api_is_named(probe, key, trace, winners, monkeypatch, answer, message, requests):
    monkeypatch.setenv("SEQWM_PROBE_API_KEY", "secret")
    with chat_api(lambda _: answer) as (url, sent), pytest.raises(SeqWMError) as caught:
        probe("suspect", key, against=trace, base_url=url.replace("//", "//user:secret@"))
    assert caught.match(message) and "secret" not in str(caught.value)
    assert len(sent) == requests


@pytest.mark.parametrize(
    "lacking",
    [
        {"/tokenize": refusal(404, "Not found")},
        {"/v1/completions": refusal(400, "Unknown field prompt_logprobs")},
        {"/v1/completions": (200, {"choices": [{"index": 0, "text": "Hi"}]})},
        {"/v1/completions": (200, {"choices": [{"index": 0, "prompt_logprobs": None}]})},
    ],
)
def test_a_server_without_logprobs_is_named_before_it_sees_a_draft(
    probe, key, trace, winners, lacking
):
    routes = {"/v1/models": (200, {"data": [{"id": "m"}]}), "/tokenize": (200, {"tokens": [1, 2]})}
    sent = []

    def respond(path, body, _):
        sent.append(body)
        return (routes | lacking)[path]

    with serving(respond) as url, pytest.raises(InputError, match="prompt logprobs") as caught:
        probe("m", key, against=trace, base_url=url, own_server=True)
    assert caught.match("Without --own-server")
    assert "Order" not in json.dumps(sent)
