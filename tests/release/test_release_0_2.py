"""What release 0.2 wrote opens whole, and verifies."""

import json
from pathlib import Path

import pytest
from langchain_core.messages import messages_from_dict

from seqwm_langchain import Key, Scheme, Watermark, verify
from tests.helpers import fake, marked_agent

RELEASE = Path(__file__).parents[1] / "fixtures/release-0.2"
KEY = Key.from_file(RELEASE.parent / "v1/public-test.key")


@pytest.mark.parametrize(
    ("name", "scheme", "calls", "streams", "p_value"),
    [
        ("trace.jsonl", None, 18, 3, 1.2e-15),
        ("one-tool-trace.jsonl", None, 20, 2, 9.1e-13),
        ("names-trace.jsonl", None, 40, 2, 6.5e-56),
        ("transcripts.jsonl", None, 38, 5, 7.8e-11),
        ("names.csv", Scheme.names(), 40, 2, 6.8e-11),
        ("conversation.json", None, 6, 1, 1.4e-8),
        ("names-conversation.json", None, 6, 1, 5.3e-9),
    ],
)
def test_a_log_keeps_its_evidence(name, scheme, calls, streams, p_value):
    result = verify(RELEASE / name, KEY, scheme=scheme)
    assert (result.calls, result.streams, result.warnings) == (calls, streams, ())
    assert result.p_value <= p_value


@pytest.mark.parametrize(
    ("name", "scheme"),
    [("conversation.json", Scheme()), ("names-conversation.json", Scheme.names())],
)
def test_a_stored_conversation_goes_on_as_one_stream(name, scheme):
    stored = messages_from_dict(json.loads((RELEASE / name).read_text()))
    agent = marked_agent(Watermark(KEY, scheme=scheme, on_error="raise"), fake(seed=1, turns=6))

    result = verify(agent.invoke({"messages": [*stored, ("user", "And then?")]}), KEY)

    assert (result.calls, result.streams) == (12, 1)
    assert result.p_value < verify(stored, KEY).p_value / 1000
