"""What release 0.3 wrote opens whole, and verifies."""

import json
import shutil
from pathlib import Path

import pytest
from langchain_core.messages import messages_from_dict

from seqwm_langchain import Key, Monitor, Watermark, assess, audit, verify
from seqwm_langchain.probing import probe as probing
from tests.helpers import fake, lines, marked_agent
from tests.probing.models import Liking

RELEASE = Path(__file__).parents[1] / "fixtures/release-0.3"
KEY = Key.from_file(RELEASE.parent / "v1/public-test.key")
BEACON = "5e" * 32


@pytest.mark.parametrize(
    ("name", "calls", "streams", "p_value"),
    [
        ("drafts-trace.jsonl", 25, 5, 6.9e-35),
        ("answers-trace.jsonl", 16, 16, 7.5e-9),
        ("openings-trace.jsonl", 8, 8, 3.1e-5),
        ("budget-trace.jsonl", 32, 8, 7.2e-7),
        ("transcripts.jsonl", 25, 5, 5.3e-22),
        ("conversation.json", 5, 1, 1.5e-7),
        ("streamed-conversation.json", 6, 1, 1.2e-8),
    ],
)
def test_a_log_keeps_its_evidence(name, calls, streams, p_value):
    result = verify(RELEASE / name, KEY)
    assert (result.calls, result.streams, result.warnings) == (calls, streams, ())
    assert result.p_value <= p_value


@pytest.mark.parametrize(
    ("material", "trace", "turns", "p_value"),
    [
        ("shuffled.jsonl", "drafts-trace.jsonl", 25, 1.9e-12),
        ("files.jsonl", "openings-trace.jsonl", 8, 4.6e-5),
    ],
)
def test_kept_drafts_find_the_calls(material, trace, turns, p_value):
    result = verify(RELEASE / material, KEY, against=RELEASE / trace)
    assert (result.against.turns, result.against.served, result.warnings) == (turns, turns, ())
    assert result.p_value <= p_value


@pytest.mark.parametrize("name", ["conversation.json", "streamed-conversation.json"])
def test_a_stored_conversation_goes_on_as_one_stream(name):
    stored = messages_from_dict(json.loads((RELEASE / name).read_text()))
    agent = marked_agent(Watermark(KEY, on_error="raise"), fake(seed=1, turns=6))

    before = verify(stored, KEY)
    result = verify(agent.invoke({"messages": [*stored, ("user", "And then?")]}), KEY)

    assert (result.calls, result.streams) == (before.calls + 6, 1)
    assert result.p_value < before.p_value / 1000


def test_a_trace_of_two_tenants_names_both():
    result = verify(RELEASE / "tenants-trace.jsonl", KEY, among=["acme", "globex"], beacon=BEACON)
    found = {match.name: match.p_value for match in result.matches}
    assert found["acme"] <= 4.4e-66 and found["globex"] <= 7.3e-12


def test_a_commitment_gives_the_same_audit():
    key = Key.from_file(RELEASE / "acme-public-test.key")
    log, commitment = RELEASE / "acme-transcripts.jsonl", RELEASE / "commitment.json"
    result = audit(log, key, commitment=commitment, beacon=BEACON)
    assert result.p_value == pytest.approx(2.4069291931588695e-23, rel=1e-9, abs=0)


def test_a_saved_monitor_goes_on_and_counts_nothing_twice():
    monitor = Monitor.load(RELEASE / "monitor.state", KEY)
    assert (monitor.source, monitor.calls) == ("acme", 24)
    assert monitor.p_value == pytest.approx(5.52e-5, rel=0.01)
    monitor.update(lines(RELEASE / "acme-transcripts.jsonl"))
    assert monitor.calls == 48 and monitor.p_value < 1e-8


def test_a_shadow_trace_is_assessed_and_is_no_evidence():
    found = assess(RELEASE / "shadow-trace.jsonl")
    assert (found.shadow, found.conversations, found.model_calls, found.calls) == (True, 8, 40, 32)
    assert verify(RELEASE / "shadow-trace.jsonl", KEY).verdict == "inconclusive"


def test_a_probe_resumes_without_asking_again(monkeypatch, tmp_path):
    model, saved = Liking(lambda *_: False), shutil.copy(RELEASE / "probe-resume.jsonl", tmp_path)
    monkeypatch.setattr(probing, "LocalScorer", lambda name: model)
    trace = RELEASE / "probed-trace.jsonl"
    result = probing.probe("suspect", KEY, against=trace, alpha=1e-4, resume=saved)
    assert (result.verdict, model.seen) == ("detected", [])
