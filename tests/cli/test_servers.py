"""The flags that talk to a server, against proxies on the loopback interface."""

import json
import random

import pytest
from langchain_core.tracers import LangChainTracer

from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain import Watermark
from seqwm_langchain.backbones import loading
from seqwm_langchain.testing import FakeToolModel
from tests.helpers import ask, marked_agent
from tests.langsmith_server import LangSmithServer

pytestmark = pytest.mark.usefixtures("files")
PROBABILITIES = {"search": 0.4, "lookup": 0.3, "browse": 0.2, "recall": 0.1}
TOOLS = [
    {"type": "function", "function": {"name": name, "parameters": {"type": "object"}}}
    for name in PROBABILITIES
]
VERIFY = "verify chats.jsonl --key-file seqwm.key --json"


def write_transcripts(path, key, **fields):
    """Six conversations of three marked calls, without probabilities."""
    rng, lines = random.Random(0), []
    for number in range(6):
        episode = Watermark(key).episode(f"Request {number}", rng=rng)
        messages = [{"role": "user", "content": f"Request {number}"}]
        for step in range(3):
            name, call_id = episode.choose(PROBABILITIES), f"call_{number}_{step}"
            episode.record(name, {"query": call_id})
            function = {"name": name, "arguments": json.dumps({"query": call_id})}
            calls = [{"id": call_id, "type": "function", "function": function}]
            messages.append({"role": "assistant", "content": "", "tool_calls": calls})
            messages.append({"role": "tool", "tool_call_id": call_id, "content": "ok"})
        lines.append(json.dumps({"messages": messages, **fields}) + "\n")
    path.write_text("".join(lines))


@pytest.fixture
def vllm():
    with SimulatedVLLM(PROBABILITIES) as server:
        yield server


@pytest.fixture
def langsmith(monkeypatch):
    with LangSmithServer(page_size=50) as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        yield server


def test_rescore_gives_a_transcript_the_evidence_of_a_trace(seqwm, files, key, vllm):
    write_transcripts(files / "chats.jsonl", key, tools=TOOLS)

    plain = seqwm(VERIFY).json
    run = seqwm(VERIFY, "--rescore", "--base-url", vllm.url, "--model", "toy")

    assert (run.status, run.err) == (0, "")
    assert (plain["evidence"], run.json["evidence"]) == ("arguments", "probabilities")
    assert run.json["power"] > plain["power"]
    assert key.fingerprint not in json.dumps(vllm.requests)


@pytest.mark.parametrize("definitions", [TOOLS, {"model": "toy", "tools": TOOLS}])
def test_rescore_asks_for_the_tools_that_a_log_lacks(seqwm, files, key, vllm, definitions):
    write_transcripts(files / "chats.jsonl", key)
    (files / "tools.json").write_text(json.dumps(definitions))

    without = seqwm(VERIFY, "--rescore", "--base-url", vllm.url)
    given = seqwm(VERIFY, "--rescore", "--base-url", vllm.url, "--tools", "tools.json")

    assert (without.status, without.out) == (2, "")
    assert "--tools" in without.err
    assert given.json["evidence"] == "probabilities"


def test_rescore_without_a_server_runs_the_named_model_here(seqwm, files, key, monkeypatch):
    def load(model, temperature):
        assert model == "org/model"
        return FakeToolModel(probabilities=PROBABILITIES, temperature=temperature)

    monkeypatch.setattr(loading, "LocalChatModel", load)
    write_transcripts(files / "chats.jsonl", key, tools=TOOLS)

    usual, cold = (
        seqwm(VERIFY, "--rescore", "--model", "org/model", *flags).json
        for flags in ([], ["--temperature", 0.3])
    )

    assert usual["evidence"] == cold["evidence"] == "probabilities"
    assert usual["score"] != cold["score"]


def test_rescore_says_what_is_wrong_with_the_server_or_the_log(seqwm, files, vllm):
    (files / "names.txt").write_text("search\nlookup\n")
    line = f"verify names.txt --key-file seqwm.key --rescore --base-url {vllm.url}"

    no_messages, no_model = seqwm(line), seqwm(line, "--model", "other")
    vllm.api_key = "secret"
    no_api_key = seqwm(line)

    assert (no_messages.status, no_model.status, no_api_key.status) == (2, 2, 2)
    assert "Verify it without --rescore" in no_messages.err
    assert "Choose from ['toy']" in no_model.err
    assert "VLLM_API_KEY" in no_api_key.err


def test_a_langsmith_project_verifies_as_the_agents_own_trace(seqwm, files, key, langsmith):
    agent = marked_agent(Watermark(key, trace=files / "own.jsonl", on_error="raise"))
    tracer = LangChainTracer(client=langsmith.client(), project_name="support")
    for number in range(8):
        agent.invoke(ask(number), {"callbacks": [tracer]})
    langsmith.flush()
    line = "verify --key-file seqwm.key --json --langsmith-project support"

    run = seqwm(line, "--since", "12h", "--until", "2999-01-01T09:00", "--report", "report.html")
    too_early = seqwm(line, "--until", "2020-01-31")

    own = seqwm("verify own.jsonl --key-file seqwm.key --json").json
    assert (run.status, run.json["p_value"]) == (0, own["p_value"])
    assert "--until 2999-01-01T09:00:00+00:00" in (files / "report.html").read_text()
    assert seqwm("inspect --langsmith-project support --since 1d --json").json["calls"] == 32
    assert (too_early.status, too_early.out) == (2, "")
    assert "Widen the time range" in too_early.err


def test_an_unknown_langsmith_project_is_an_error(seqwm, langsmith):
    run = seqwm("inspect --langsmith-project absent")

    assert (run.status, run.out) == (2, "")
    assert "There is no LangSmith project 'absent'" in run.err
