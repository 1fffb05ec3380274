"""A marked agent, the real OpenTelemetry SDK and a real instrumentation."""

import runpy
from pathlib import Path

import pytest

from seqwm_langchain import Watermark, verify
from tests.conftest import seeded_key
from tests.helpers import fake
from tests.logs.logs import run_recipe, summary

pytest.importorskip("openinference.instrumentation.langchain")
RECIPE = Path(__file__).parents[2] / "integrations/opentelemetry/traced_agent.py"
REQUESTS = [f"Request {number}" for number in range(6)]


@pytest.fixture
def traced(tmp_path, key, trace):
    def run():
        run_traced = runpy.run_path(str(RECIPE))["run_traced"]
        run_traced(fake(), Watermark(key, trace=trace), REQUESTS, tmp_path / "spans.json")
        return tmp_path / "spans.json"

    return run


def test_the_spans_are_as_strong_as_the_trace_and_hold_no_key(traced, key, trace):
    spans = traced()
    assert verify(spans, key) == verify([spans, trace], key) == verify(trace, key)
    assert verify(spans, key).verdict == "detected"
    assert verify(spans, seeded_key(1)).verdict == "not_detected"
    assert key._secret.hex() not in spans.read_text()


def test_with_hidden_outputs_later_inputs_show_the_calls(traced, key, trace, monkeypatch):
    monkeypatch.setenv("OPENINFERENCE_HIDE_OUTPUTS", "true")
    spans = traced()
    assert verify(spans, key).p_value == verify(trace, key).p_value
    missed = verify(spans, seeded_key(1))
    assert missed.verdict == "inconclusive"
    assert "output is hidden (6)" in missed.reason


def test_attributes_that_were_cut_short_lose_no_call(traced, key, monkeypatch):
    monkeypatch.setenv("OTEL_ATTRIBUTE_VALUE_LENGTH_LIMIT", "300")
    result = verify(traced(), key)
    assert (result.calls, result.streams, result.evidence) == (24, 6, "arguments")


def test_the_recipe_prints_the_verdict_on_its_file(tmp_path, key):
    key.save(tmp_path / "key")
    flags = [tmp_path / "spans.json", "--key-file", tmp_path / "key"]
    printed = run_recipe("opentelemetry/traced_agent.py", *flags)
    assert printed == summary(verify(tmp_path / "spans.json", key))
    assert printed.endswith("from 32 calls\n")
