"""The sample of each format, as it was saved and as people save it again."""

import csv
import gzip
import io
import json
import random
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from seqwm_langchain import InputError, Key, verify
from seqwm_langchain.logs.read import read
from tests.logs.logs import assert_survives_mangling, names

FOLDER = Path(__file__).parents[1] / "fixtures/logs"
EXPORTERS = FOLDER / "exporters"
KEY = Key.from_file(EXPORTERS / "public-test.key")
STREAMS = {
    listing.with_name(name): streams
    for listing in FOLDER.glob("*/expected.json")
    for name, streams in json.loads(listing.read_text()).items()
}
REFUSED = {
    "dataset-trajectories.json": "lists of expected tools",
    "markdown-escaped.md": "Markdown has escaped",
    "text-actions.traj": "SWE-agent",
}
SPANS = sorted(path for path in STREAMS if path.name.endswith(("otlp.jsonl.gz", "s.jsonl.gz")))


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


def records(path):
    return [json.loads(line) for line in gzip.decompress(path.read_bytes()).splitlines()]


def own_trace(path):
    return path.with_name(path.name.partition(".")[0] + ".trace.jsonl")


def otlp_spans(name):
    [export] = records(EXPORTERS / f"{name}.otlp.jsonl.gz")
    for scope in export["resourceSpans"][0]["scopeSpans"]:
        for span in scope["spans"]:
            values = {
                pair["key"]: next(iter(pair["value"].values())) for pair in span["attributes"]
            }
            yield span | {"attributes": values}


def as_csv(rows, spell=json.dumps):
    table = csv.DictWriter(text := io.StringIO(), list({key: 0 for row in rows for key in row}))
    table.writeheader()
    for row in rows:
        table.writerow({k: spell(v) if isinstance(v, dict | list) else v for k, v in row.items()})
    return io.StringIO(text.getvalue())


@each(sorted(STREAMS))
def test_each_sample_gives_its_streams_or_is_refused_by_name(path):
    if path.name in REFUSED:
        with pytest.raises(InputError, match=REFUSED[path.name]):
            read(path)
    else:
        log = read(path)
        assert ([stream.names for stream in log.streams], log.unread) == (STREAMS[path], {})


@each(SPANS)
def test_an_export_is_as_strong_as_the_agents_own_trace(path):
    expected = verify(own_trace(path), KEY)
    assert verify(path, KEY) == verify([path, path, own_trace(path)], KEY) == expected


@each(SPANS)
def test_without_stamps_the_streams_are_the_same_and_can_be_rescored(path):
    bare = io.BytesIO(gzip.decompress(path.read_bytes()).replace(b"seqwm", b"other"))
    streams = read(bare, prompts=True).streams

    def told(streams):
        return [(each.request, [turn.calls for turn in each.turns]) for each in streams]

    assert told(streams) == told(read(own_trace(path)).streams)
    prompt = streams[0].turns[1].prompt
    assert [message["role"] for message in prompt.messages] == [
        "system",
        "user",
        "assistant",
        "tool",
    ]
    assert prompt.messages[3]["tool_call_id"] == prompt.messages[2]["tool_calls"][0]["id"]
    if not path.name.startswith(("langsmith", "opik")):  # Those do not record the tools.
        assert streams[0].turns[1].offered == ("search", "lookup", "compute")
        assert prompt.tools[0]["function"]["parameters"]["required"] == ["query"]


def jaeger(span):
    parent = span.get("parentSpanId")
    return {
        "traceID": span["traceId"],
        "spanID": span["spanId"],
        "operationName": span["name"],
        "references": [{"refType": "CHILD_OF", "spanID": parent}] if parent else [],
        "startTime": int(span["startTimeUnixNano"]) // 1000,
        "tags": [{"key": key, "value": value} for key, value in span["attributes"].items()],
    }


def data_frame(span):
    ids = {"context.trace_id": span["traceId"], "context.span_id": span["spanId"]}
    place = {"name": span["name"], "parent_id": span.get("parentSpanId")}
    attributes = {f"attributes.{key}": value for key, value in span["attributes"].items()}
    return ids | place | {"start_time": span["startTimeUnixNano"]} | attributes


def by_column(rows):
    names = {name for row in rows for name in row}
    return {name: {str(n): row.get(name) for n, row in enumerate(rows)} for name in sorted(names)}


def observation(span):
    attributes = span["attributes"]
    prefix = "langfuse.observation."
    metadata = {k.rpartition(".")[2]: v for k, v in attributes.items() if prefix + "meta" in k}
    return {
        "id": span["spanId"],
        "traceId": span["traceId"],
        "parentObservationId": span.get("parentSpanId"),
        "type": attributes[prefix + "type"].upper(),
        "name": span["name"],
        "startTime": span["startTimeUnixNano"],
        "input": attributes.get(prefix + "input"),
        "output": attributes.get(prefix + "output"),
        "metadata": {k: json.loads(v) if str(v)[0] == '"' else v for k, v in metadata.items()},
    }


def mlflow_rows():
    traces = records(EXPORTERS / "mlflow.traces.jsonl.gz")
    return [each["info"] | {"trace": "Trace(trace_id=1)", **each["data"]} for each in traces]


RESAVED = {
    "openinference jaeger": lambda: {
        "data": [{"spans": [*map(jaeger, otlp_spans("openinference"))]}]
    },
    "openllmetry jaeger": lambda: [*map(jaeger, otlp_spans("openllmetry"))],
    "openinference frame": lambda: [*map(data_frame, otlp_spans("openinference"))],
    "openinference csv": lambda: as_csv([*map(data_frame, otlp_spans("openinference"))]),
    "openinference columns": lambda: by_column([*map(data_frame, otlp_spans("openinference"))]),
    "langfuse api": lambda: {"data": [*map(observation, otlp_spans("langfuse"))], "meta": {}},
    "langfuse csv": lambda: as_csv([*map(observation, otlp_spans("langfuse"))]),
    "opik csv": lambda: as_csv(records(EXPORTERS / "opik.spans.jsonl.gz")),
    "opik repr": lambda: as_csv(records(EXPORTERS / "opik.spans.jsonl.gz"), repr),
    "mlflow csv": lambda: as_csv(mlflow_rows(), repr),
}


@pytest.mark.parametrize("form", RESAVED)
def test_other_envelopes_and_tables_give_the_same_result(form):
    trace = EXPORTERS / f"{form.split()[0]}.trace.jsonl"
    assert verify(RESAVED[form](), KEY) == verify(trace, KEY)


@pytest.mark.parametrize("name", ["openinference", "openllmetry", "langfuse", "langsmith-otel"])
def test_spans_may_come_in_any_order_and_file(name, tmp_path):
    spans = list(otlp_spans(name))
    random.Random(0).shuffle(spans)
    for index in range(5):
        (tmp_path / str(index)).write_text(json.dumps(spans[index::5]))
    assert verify(tmp_path, KEY) == verify(EXPORTERS / f"{name}.trace.jsonl", KEY)


@pytest.mark.parametrize("name", ["openinference", "openllmetry", "langfuse"])
def test_without_langgraphs_metadata_parents_tell_the_subagent_apart(name):
    text = json.dumps(list(otlp_spans(name))).replace("seqwm", "other").replace("langgraph_", "x_")
    assert names(io.StringIO(text)) == STREAMS[EXPORTERS / f"{name}.otlp.jsonl.gz"]


@each(sorted(FOLDER.glob("small/*.json*")))
@settings(max_examples=25)
@given(st.data())
def test_a_mangled_sample_gives_streams_or_an_input_error(path, data):
    texts = path.read_text().splitlines() if path.suffix == ".jsonl" else [path.read_text()]
    assert_survives_mangling([json.loads(text) for text in texts], data)


def test_streamed_chunks_give_whole_arguments():
    [stream] = read(FOLDER / "small/message-chunks.jsonl").streams
    [whole] = read(FOLDER / "small/atif.json").streams
    assert [turn.calls for turn in stream.turns] == [turn.calls for turn in whole.turns]
