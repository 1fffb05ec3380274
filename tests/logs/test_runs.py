import csv
import io
import json
import random
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from langsmith.schemas import Run

from seqwm_langchain import InputError
from seqwm_langchain.core.actions import Action, digest
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.logs.problems import HIDDEN_TURNS
from seqwm_langchain.logs.read import read
from seqwm_langchain.logs.sources import parquet as parquet_source
from tests.logs.logs import ai, human, llm, llm_runs, names, run, write_lines

CHAT = [human("hi"), ai("a", "b"), ai("c"), human("more"), ai("a:2")]
NAMES = [["a", "b", "c", "a"]]
STREAMS = {
    "parallel_two_turns": [["c", "a", "b", "a", "b", "c"]],
    "subagents": [["a", "task", "task", "b"], ["b", "c"], ["b", "c"]],
    "rejected": [["a", "b", "c"]],
}


@pytest.mark.parametrize("form", ["runs", "operations"])
def test_real_exports_give_their_streams(exports, form, tmp_path):
    for name, streams in STREAMS.items():
        log = read(write_lines(tmp_path / name, exports[name][form]))
        assert ([each.names for each in log.streams], log.warnings) == (streams, [])


def test_real_exports_read_the_same_shuffled_doubled_or_as_objects(exports):
    for export in exports.values():
        runs = export["runs"] * 2
        random.Random(0).shuffle(runs)
        assert read(runs).streams == read(export["runs"]).streams
        assert read(Run(**each) for each in runs).streams == read(runs).streams


@pytest.mark.parametrize("kept", [("chain", "tool"), ("tool",), ("llm",)])
def test_each_fallback_gives_the_same_actions(exports, kept):
    for name in ("parallel_two_turns", "subagents"):
        runs = exports[name]["runs"]
        log = read([each for each in runs if each["run_type"] in kept])
        calls = [sorted([t.calls for t in s.turns] for s in x.streams) for x in (log, read(runs))]
        assert calls[0] == calls[1]
        assert bool(log.warnings) == (kept != ("llm",))


def test_hidden_inputs_and_outputs_leave_the_names_and_are_counted(exports):
    log = read(
        [run | {"inputs": {}, "outputs": {}} for run in exports["parallel_two_turns"]["runs"]]
    )
    assert [stream.names for stream in log.streams] == STREAMS["parallel_two_turns"]
    assert log.unread == {HIDDEN_TURNS: 6}


def test_an_export_that_lacks_its_last_model_runs_is_completed_from_the_root(exports):
    runs = sorted(exports["parallel_two_turns"]["runs"], key=lambda run: run["start_time"])
    lost = [run for run in runs if run["run_type"] == "llm"][-2:]
    assert names([run for run in runs if run not in lost]) == STREAMS["parallel_two_turns"]


def only(*fields):
    return lambda runs: [{field: each[field] for field in fields} for each in runs]


def as_csv(spell):
    def write(runs):
        table = csv.DictWriter(text := io.StringIO(), list({key: 0 for run in runs for key in run}))
        table.writeheader()
        for each in runs:
            table.writerow({k: spell(v) if isinstance(v, dict) else v for k, v in each.items()})
        return io.StringIO(text.getvalue())

    return write


def as_tree(runs, parent=None):
    return [
        only("name", "run_type", "inputs", "outputs")([each])[0]
        | {"children": as_tree(runs, each["id"])}
        for each in runs
        if each["parent_run_id"] == parent
    ]


HOME_MADE = {
    "parents only": only("id", "parent_run_id", "name", "run_type", "inputs", "outputs"),
    "no lineage": only("id", "name", "run_type", "start_time", "inputs", "outputs"),
    "no ids or times": only("name", "run_type", "inputs", "outputs"),
    "web page": only("inputs", "outputs"),
    "command line": lambda runs: [
        {"run_id": run["id"], "custom_metadata": run["extra"]["metadata"]}
        | only("trace_id", "parent_run_id", "name", "run_type", "start_time", "inputs", "outputs")(
            [run]
        )[0]
        for run in runs
    ],
    "tree": as_tree,
    "strings": lambda runs: io.StringIO(json.dumps([json.dumps(each) for each in runs])),
    "csv of json": as_csv(json.dumps),
    "csv of repr": as_csv(repr),
    "hidden inputs": lambda runs: [each | {"inputs": {}} for each in runs],
    "hidden outputs": lambda runs: [each | {"outputs": {}} for each in runs],
    "blind models": lambda runs: [r | {"inputs": {}} for r in runs if r["run_type"] == "llm"],
}


@pytest.mark.parametrize("kind", HOME_MADE)
def test_home_made_exports_give_each_call_once(exports, kind):
    def calls(source):
        return sorted([turn.calls for turn in stream.turns] for stream in read(source).streams)

    for runs in (export["runs"] for export in exports.values()):
        assert calls(HOME_MADE[kind](runs)) == calls(runs)


def test_tool_runs_join_through_their_ancestors():
    def child(kind, second, parent, name="run"):
        fields = {"id": str(second), "parent_run_id": parent, "trace_id": None}
        return run(kind, second, {}, {}, name=name) | fields

    steps = [child("chain", 1, "root"), child("chain", 3, "root")]
    assert names([*steps, child("tool", 4, "3", "b"), child("tool", 2, "1", "a")]) == [["a", "b"]]


@given(st.permutations(llm_runs(CHAT)))
def test_runs_join_in_any_order(runs):
    assert names(runs) == NAMES


def test_a_thread_joins_across_traces_and_files(tmp_path):
    for index, each in enumerate(llm_runs(CHAT, thread_id="t")):
        write_lines(tmp_path / f"{9 - index}.jsonl", [each | {"trace_id": str(index)}])
    assert [(stream.id, stream.names) for stream in read(tmp_path).streams] == [("t", NAMES[0])]


def test_turns_join_without_a_thread_when_the_history_is_passed_on():
    assert names([each | {"trace_id": each["id"]} for each in llm_runs(CHAT)]) == NAMES


def test_earlier_calls_in_the_first_runs_input_are_part_of_the_stream():
    (stream,) = read(llm_runs(CHAT)[-1:]).streams
    assert ([stream.names], stream.request) == (NAMES, digest("hi"))


@pytest.mark.parametrize("kept", [[], [CHAT[2]]])
def test_a_stream_goes_on_after_a_summary(kept):
    summary = human("Here is a summary of the conversation to date: ...")
    later = [llm(8, [summary, *kept], ai("d")), llm(9, [summary, *kept, ai("d")], ai("e"))]
    assert names([*llm_runs(CHAT[:3]), *later]) == [["a", "b", "c", "d", "e"]]


def test_a_stream_goes_on_after_trimming():
    assert names([*llm_runs(CHAT), llm(9, CHAT[2:], ai("d"))]) == [[*NAMES[0], "d"]]


def test_time_travel_is_a_fork():
    again = llm(9, CHAT[:2], ai("d"), trace="again", thread_id="t")
    streams = read([*llm_runs(CHAT, thread_id="t"), again]).streams
    assert [(s.names, s.inherited) for s in streams] == [(NAMES[0], 0), (["a", "b", "d"], 1)]


def test_twin_subagents_that_reuse_call_ids_stay_apart():
    runs = [
        each | {"id": f"{each['id']}{twin}"}
        for twin in "12"
        for each in llm_runs(CHAT, thread_id="t", langgraph_checkpoint_ns=f"tools:{twin}|model:0")
    ]
    assert names(runs) == NAMES * 2


def test_structured_output_and_a_wrapped_models_draft_are_no_actions():
    selector, draft = llm(0, CHAT[:1], ai("Selection")), llm(7, CHAT[:1], ai("draft"))
    selector["extra"]["options"] = {"ls_structured_output_format": {"schema": {}}}
    runs = llm_runs(CHAT)
    assert names([selector, draft | {"parent_run_id": runs[0]["id"]}, *runs]) == NAMES


@pytest.mark.parametrize("choice", ["S", {"name": "S"}, {"function": {"name": "S"}}])
def test_a_run_forced_to_its_only_schema_is_no_action_even_in_its_root(choice):
    forced = llm(1, CHAT[:1], ai("S"), trace="other") | {"parent_run_id": "other-chain-0"}
    forced["extra"]["invocation_params"] = {"tools": [{"name": "S"}], "tool_choice": choice}
    root = run("chain", 0, {}, {"messages": [CHAT[0], ai("S")]}, trace="other")
    assert names([root, forced, *llm_runs(CHAT)]) == NAMES
    forced["extra"]["invocation_params"]["tool_choice"] = "required"
    assert names([root, forced]) == [["S"]]


def test_wrappers_and_nesting_are_looked_through():
    runs = llm_runs(CHAT)
    nested = run("chain", 0, {}, {}) | {
        "child_runs": [run("chain", 1, {}, {}) | {"child_runs": runs}]
    }
    posts = [each | {"outputs": None} for each in runs]
    patches = [{field: each[field] for field in ("id", "trace_id", "outputs")} for each in runs]
    web = {"inputs": {}, "outputs": {"messages": CHAT}, "metadata": {}, "langsmith": {}}
    for source in ({"runs": runs}, {"items": runs}, nested, {"patch": patches, "post": posts}, web):
        assert names(io.StringIO(json.dumps(source, indent=2))) == NAMES


def test_runs_of_provider_sdks_are_read():
    block = {"type": "tool_use", "id": "1", "name": "a", "input": {}}
    item = {"type": "function_call", "call_id": "1", "name": "a", "arguments": "{}"}
    for outputs in (
        {"choices": [{"message": {"role": "assistant", "tool_calls": [{"function": item}]}}]},
        {"role": "assistant", "content": [block]},
        {"message": {"role": "assistant", "content": [block]}},
        {"object": "response", "output": [item]},
        {"generations": [{"message": ai({"name": "a", "args": {}})}]},
    ):
        (stream,) = read(
            [run("llm", 0, {"input": "hi", "tools": [{"name": "a"}]}, outputs)]
        ).streams
        assert (stream.request, stream.turns[0].offered) == (digest("hi"), ("a",))
        assert stream.turns[0].calls == (Action.of("a", {}),)


def test_tool_runs_count_once_and_say_what_they_cost():
    def tool(second, name, slot, inputs):
        place = {"langgraph_checkpoint_ns": f"tools:{name}", "langgraph_path": ["push", slot]}
        return run("tool", second, inputs, {}, name=name, langgraph_step=2, **place)

    old = {"input": "{'x': 1}"}
    log = read([tool(0, "b", 1, old), tool(1, "a", 0, {}), tool(2, "b", 1, old)])
    assert [t.calls for t in log.streams[0].turns] == [(Action("a"), Action.of("b", {"x": 1}))]
    assert "read from tool runs" in log.warnings[0]


def test_an_export_without_inputs_says_how_to_get_them():
    with pytest.raises(InputError, match=r"(?s)2 LangSmith runs, but none has inputs.*--full"):
        read([run("llm", 0, None, None), run("chain", 1, {}, {})])


@pytest.mark.parametrize("as_text", [True, False])
def test_parquet_columns_may_be_text_or_native(tmp_path, as_text):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    runs = llm_runs([*CHAT, ai({"name": "d", "args": {"y": "other"}, "id": "d"})], thread_id="t")
    rows = [
        {k: json.dumps(v) if as_text and isinstance(v, dict) else v for k, v in each.items()}
        for each in runs
    ]
    parquet.write_table(arrow.Table.from_pylist(rows), tmp_path / "part.bin", compression="zstd")
    (tmp_path / "_SUCCESS").touch()
    assert Evidence.of(read(tmp_path).streams) == Evidence.of(read(runs).streams)


def test_parquet_times_may_have_nanoseconds_and_rows_have_a_limit(tmp_path, monkeypatch):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    times = arrow.array([2001, 1001], arrow.timestamp("ns", "UTC"))
    columns = {"run_type": ["tool"] * 2, "name": ["b", "a"], "start_time": times}
    parquet.write_table(arrow.table(columns), tmp_path / "part")
    assert names(tmp_path / "part") == [["a", "b"]]
    monkeypatch.setattr(parquet_source, "LARGEST_RECORD", 10)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path / "part")


def test_parquet_names_its_extra_or_its_damage(monkeypatch):
    pytest.importorskip("pyarrow")
    with pytest.raises(InputError, match="damaged Parquet"):
        read(io.BytesIO(b"PAR1 cut short"))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"\[parquet\]"):
        read(io.BytesIO(b"PAR1"))
