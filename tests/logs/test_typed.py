"""Each typed decoder, and the packing of transcripts, against the general path."""

import gzip
import io
import json
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from seqwm_langchain import InputError
from seqwm_langchain.logs.formats import collector, typed
from seqwm_langchain.logs.read import read, scan
from seqwm_langchain.logs.streams import assembly
from seqwm_langchain.logs.workers import Workers
from tests.logs.logs import ai, human, llm_runs, places, run
from tests.logs.test_trace_lines import DRAFTS, NEWER, line

EXPORTERS = Path(__file__).parents[1] / "fixtures/logs/exporters"
TAGGED = '<tool_call>{"name": "z", "arguments": {}}</tool_call>'
ODD = st.sampled_from(
    [
        *(None, True, 0, 1, -1, 2, 0.5, 1.0, 10**30, float("nan"), "", "1", "a", "é", "\ud800"),
        *("user", "assistant", "tool", "system", "llm", "{", "[1]", '{"x": 1.0}', TAGGED),
        *("<tool_response>", "Here is a summary of the conversation", f"<user>hi</user>{TAGGED}"),
        *([], {}, ["a"], [["a", None]], {"tool": {"a": 1}}, [{"type": "text", "text": "hi"}]),
        *(ai("y"), [ai("y")], {"name": "y", "args": {}}),
    ]
)
KEYS = st.sampled_from(
    "id name type role content tool_calls function_call tools source model score thread_id input "  # noqa: SIM905
    "seqwm kind shadow fresh edited prompt metadata children run_type events weight".split()
)


def calling(*names):
    calls = [
        {"id": name, "type": "function", "function": {"name": name[0], "arguments": '{"x": [1]}'}}
        for name in names
    ]
    results = ({"role": "tool", "tool_call_id": name, "content": "ok"} for name in names)
    return [{"role": "assistant", "content": None, "tool_calls": calls}, *results]


def spans():
    export = json.loads(gzip.decompress((EXPORTERS / "openinference.otlp.jsonl.gz").read_bytes()))
    listed = export["resourceSpans"][0]["scopeSpans"][0]["spans"][:3]
    for span in listed:
        span["attributes"] = [each for each in span["attributes"] if "_messages" not in each["key"]]
    return [{"resourceSpans": [{"scopeSpans": [{"spans": listed}]}]}]


USER, SAID = {"role": "user", "content": "hi"}, {"role": "assistant", "content": "Done."}
TOOLS = [
    {"type": "function", "function": {"name": "a", "description": "A.", "parameters": {"a": 1}}}
]
SCHEME = {"scheme": {"window": 2}, "offered": ["a", "b"], "probability": 0.5}
SAMPLES = {
    "trace": [line("a", None, 0, "a", **SCHEME, **NEWER, **DRAFTS), line("b", "a", 1, "b")],
    "chat": [
        {
            "id": 1,
            "tools": TOOLS,
            "messages": [{"role": "system", "content": "Help."}, USER, *calling("a1")],
        },
        {"messages": [USER, *calling("a1"), *calling("b1", "c1"), SAID, USER, *calling("a2")]},
    ],
    "runs": [
        *llm_runs([human("hi"), ai("a"), ai("b", stamp=line("b", None, 0, "b"))], thread_id="t"),
        run("tool", 5, {"x": 1}, {"output": "ok"}, trace="other", name="c"),
    ],
    "spans": spans(),
}


def changed(records, data):
    """A copy with up to two values replaced, added, repeated or removed."""
    records = json.loads(json.dumps(records))
    for _ in range(data.draw(st.integers(0, 2))):
        everywhere = list(places(records))
        holder, key = everywhere[data.draw(st.integers(0, len(everywhere) - 1))]
        match data.draw(st.sampled_from(["replace", "replace", "add", "remove"])):
            case "replace":
                holder[key] = json.loads(json.dumps(data.draw(ODD)))
            case "add" if isinstance(holder, dict):
                holder[data.draw(KEYS)] = json.loads(json.dumps(data.draw(ODD)))
            case "add":
                holder.insert(data.draw(st.integers(0, len(holder))), holder[key])
            case "remove" if holder is not records:
                del holder[key]
    return records


def outcome(records):
    try:
        return read(io.StringIO("\n".join(map(json.dumps, records))))
    except InputError as error:
        return str(error)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_clean_line_never_reaches_the_search(name):
    with patch("seqwm_langchain.logs.formats.scanner._Scanner.add", side_effect=AssertionError):
        assert outcome(SAMPLES[name]).streams


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=150)
@given(st.data())
def test_a_typed_decoder_reads_what_the_search_reads(name, data):
    records = changed(SAMPLES[name], data)
    with patch.object(typed, "DECODERS", []):
        expected = outcome(records)
    assert outcome(records) == expected


CALL = st.builds(
    lambda name, own: ai({"name": name, "args": {}, "id": own}),
    st.sampled_from("ab"),
    st.sampled_from(["", "1", "2", "call_0123456789ABCDEF", "call_FEDCBA9876543210"]),
)
CHAT = st.builds(
    lambda thread, asked, calls: {"thread_id": thread, "messages": asked + calls},
    st.sampled_from([None, None, "t"]),
    st.sampled_from([[human("one")]] * 3 + [[human("two")]] * 3 + [[]]),
    st.lists(CALL, min_size=1, max_size=3),
)


@settings(max_examples=150)
@given(st.lists(CHAT, min_size=1, max_size=4))
def test_a_packed_transcript_is_the_stream_that_joining_would_give(chats):
    def turns():
        buckets = scan(chats, Workers()).buckets.values()
        return sorted(turn for bucket in buckets for turn in assembly.unpack(bucket))

    with patch.object(collector, "_packed", lambda conversation: conversation):
        expected = read(chats), turns()
    assert (read(chats), turns()) == expected
