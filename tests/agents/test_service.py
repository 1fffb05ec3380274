"""Tenants, shares, where the trace goes, the stats and the metrics."""

import dataclasses
import json
import multiprocessing
import os
import subprocess
import sys
import threading

import pytest
from langchain_core.caches import InMemoryCache
from langgraph.checkpoint.memory import InMemorySaver

from seqwm_langchain import InputError, MarkingError, Watermark, WatermarkCallbackHandler, verify
from seqwm_langchain.logs.trace import writer
from tests.helpers import TOOLS, agent_through, ask, fake, lines, marked_agent, thread, warnings_in


def tenant_of(config):
    return config["configurable"].get("tenant")


def of(tenant):
    return {"configurable": {"tenant": tenant}}


def step(mark, request="Hi", **options):
    episode = mark.episode(request, **options)
    episode.record(episode.choose({"a": 0.5, "b": 0.5}))


@pytest.mark.parametrize("way", ["middleware", "model", "graph"])
async def test_each_tenant_is_marked_by_its_own_key(key, trace, way):
    mark = Watermark(key, trace=trace, label=tenant_of, beacon="9F3A", on_error="raise")
    agent = agent_through(way, mark, fake(turns=10))
    states = {
        "acme": agent.invoke(ask(), of("acme")),
        "globex": await agent.ainvoke(ask(), of("globex")),
        None: agent.invoke(ask()),
    }
    keys = {label: key.derive(label).derive("9f3a") for label in ("acme", "globex")}
    for label, own in keys.items():
        found = [name for name, state in states.items() if verify(state, own).p_value < 1e-3]
        assert found == [label]
    assert {
        (each.get("label"), each.get("fingerprint"), each["unmarked"]) for each in lines(trace)
    } == {
        *((label, own.fingerprint, None) for label, own in keys.items()),
        (None, None, "no_label"),
    }


@pytest.mark.parametrize("how", ["invoke", "stream", "batch"])
@pytest.mark.parametrize("way", ["model", "callback"])
def test_a_bare_models_config_reaches_the_label(key, trace, how, way):
    mark, model = Watermark(key, trace=trace, label=tenant_of), fake().bind_tools(TOOLS)
    config = of("acme") | (
        {"callbacks": [WatermarkCallbackHandler(mark)]} if way != "model" else {}
    )
    call = getattr(mark.wrap(model) if way == "model" else model, how)
    assert list(call(["Hi"] if how == "batch" else "Hi", config))
    assert [line["label"] for line in lines(trace)] == ["acme"]


def test_a_beacon_without_labels_derives_from_the_root(key, trace):
    step(Watermark(key, trace=trace, beacon="round 9"))
    assert lines(trace)[0]["fingerprint"] == key.derive("round 9").fingerprint


def test_tenants_never_share_a_cached_answer(key):
    model = Watermark(key, label=tenant_of).wrap(fake(cache=InMemoryCache())).bind_tools(TOOLS)
    answers = [model.invoke("Hi", of(tenant)).tool_calls for tenant in ("a", "b", "a")]
    assert answers[0] == answers[2] != answers[1]


@pytest.mark.parametrize(
    "label", [lambda config: config["tenant"], lambda config: 7, lambda config: []]
)
def test_a_label_that_fails_is_named_and_leaves_the_run_unmarked(key, caplog, label):
    mark = Watermark(key, label=label)
    marked_agent(mark).invoke(ask())
    [warning] = warnings_in(caplog)
    assert "`label` failed" in warning
    assert mark.stats.unmarked == {"bad_label": 4}
    with pytest.raises(MarkingError, match="`label` failed"):
        marked_agent(Watermark(key, label=label, on_error="raise")).invoke(ask())


@pytest.mark.parametrize("threads", [False, True])
def test_a_share_of_the_conversations_is_marked_each_one_whole(key, trace, threads):
    mark = Watermark(key, trace=trace, share=0.25)
    for number in range(400):
        episode = mark.episode(
            "Hi" if threads else str(number), config=(threads and thread(number)) or {}
        )
        for turn in range(2):
            episode.record("a", episode.choose_arguments("a", [[number, turn], [turn]]))
    left_out = [line["unmarked"] == "not_in_share" for line in lines(trace)]
    assert left_out[::2] == left_out[1::2]
    assert 70 < left_out[::2].count(False) < 130


def test_a_line_names_its_node_thread_and_tokens_and_the_calls_passed_over(mark, trace):
    agent = marked_agent(mark, fake(turns=1), checkpointer=InMemorySaver())
    agent.invoke(ask(), thread("one"))
    agent.invoke(ask(1), thread("one"))
    first, second = lines(trace)
    assert (first["node"], first["thread"], first["samples"]) == ("model", "one", 4)
    assert (first["tokens"]["input"], first["tokens"]["output"]) == (10, 10)
    assert (
        first["tokens"]["extra_output"] + second["tokens"]["extra_output"]
        == mark.stats.extra_output_tokens
    )
    [passed] = second["passed"]
    assert (passed["node"], passed["reason"], passed["calls"]) == ("model", "no_call", 1)
    assert passed["tokens"]["input"] == 30


@pytest.mark.parametrize("value", [False, 0, "false", "False", "0", "off", "maybe"])
@pytest.mark.parametrize("place", ["metadata", "configurable"])
def test_an_opt_out_is_obeyed_however_it_is_spelt(mark, caplog, value, place):
    mark.wrap(fake()).bind_tools(TOOLS).invoke("Hi", {place: {"seqwm": value}})
    assert mark.stats.unmarked == {"disabled": 1}
    assert len(warnings_in(caplog)) == (value == "maybe")


@pytest.mark.parametrize(("name", "calls"), [("searchs", 1), ("Search", 1), ("pay", 100)])
def test_an_excluded_tool_that_is_never_offered_is_named(key, caplog, name, calls):
    mark = Watermark(key, exclude=[name, "lookup"])
    for number in range(calls):
        assert not warnings_in(caplog)
        mark.episode(str(number)).choose({"search": 0.5, "lookup": 0.5})
    [warning] = warnings_in(caplog)
    assert f"`exclude` names {name!r}" in warning


@pytest.mark.parametrize(
    "setting",
    [
        *({"budget": value} for value in (-1, 0, float("nan"), float("inf"), "0.05", True)),
        *({"share": value} for value in (0, 5, None)),
        *({"also": value} for value in (["json"], True, None)),
        *({"sample_arguments": value} for value in (["search"], {"search": 0})),
        {"shadow": "false"},
        {"keep_drafts": True},
        {"label": 7},
        {"beacon": ""},
        {"trace": sys.stdout},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_a_setting_that_cannot_work_is_refused_by_name(key, setting):
    with pytest.raises(InputError, match=f"`{next(iter(setting))}"):
        Watermark(key, **setting)


def test_stats_tell_sure_steps_and_passed_calls_and_export_to_json(mark):
    sure = fake(turns=2, probabilities={"search": 1.0}, arguments=lambda name: {"query": "x"})
    marked_agent(mark, sure).invoke(ask())
    marked_agent(mark, fake(turns=3)).invoke(ask(1), {"metadata": {"seqwm": False}})
    assert (mark.stats.marked, mark.stats.sure, mark.stats.evidence) == (0, 2, 0)
    for exported in (mark.stats.to_json(), json.dumps(dataclasses.asdict(mark.stats))):
        counts = json.loads(exported)
        assert counts["unmarked"] == {"disabled": 3}
        assert counts["passed_over"] == {"no_call": 1, "disabled": 1}


def test_a_trace_goes_to_a_function_whose_failure_spares_the_agent(key, caplog):
    taken = []
    marked_agent(Watermark(key, trace=taken.append), fake(turns=8)).invoke(ask())
    assert verify(taken, key).verdict == "detected"
    failing = Watermark(key, trace=lambda line: 1 / 0)
    step(failing)
    assert failing.stats.unwritten == 1
    assert "ZeroDivisionError" in warnings_in(caplog)[0]


def test_a_trace_goes_to_standard_output(key, capfd):
    step(Watermark(key, trace="/dev/stdout"))
    assert json.loads(capfd.readouterr().out)["fingerprint"] == key.fingerprint


def test_a_trace_goes_to_a_named_pipe_and_never_waits_for_a_reader(key, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    mark = Watermark(key, trace=tmp_path / "pipe")
    step(mark)
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        step(mark, "Again")
        assert json.loads(reader.read())["position"] == 0
    assert (mark.stats.unwritten, os.listdir(tmp_path)) == (1, ["pipe"])


@pytest.mark.skipif(sys.platform != "linux", reason="needs locks on pipes")
def test_workers_that_share_a_pipe_keep_their_long_lines_whole():
    script = """
import os
from seqwm_langchain.logs.trace.writer import TraceWriter
writer, letter = TraceWriter("/dev/stdout"), "ab"[bool(os.fork())]
for _ in range(20):
    writer.write({"text": letter * 200_000})
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True).stdout
    assert [len(set(json.loads(line)["text"])) for line in printed.splitlines()] == [1] * 40


@pytest.mark.parametrize("template", ["{date}.jsonl", "{date}/trace.jsonl"])
def test_a_trace_is_split_by_day_and_its_days_share_one_memory(
    key, tmp_path, monkeypatch, template
):
    for day in ("2030-01-01", "2030-01-02"):
        monkeypatch.setattr("seqwm_langchain.agents.episode.now", lambda day=day: f"{day}T23:59:59")
        step(Watermark(key, trace=tmp_path / template))
    [second] = lines(tmp_path / template.format(date="2030-01-02"))
    assert second["unmarked"] == "repeated_context"
    result = verify(tmp_path, key)
    assert result.calls == 2
    assert not any(".used" in warning for warning in result.warnings)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_during_a_write_stops_neither_parent_nor_child(mark, trace, monkeypatch):
    context, parent = multiprocessing.get_context("fork"), os.getpid()
    writing, forked, written, done = (context.Event() for _ in range(4))

    def pausing(file):
        if os.getpid() == parent and not writing.is_set():
            writing.set()
            forked.wait()
        return b""

    def work():
        step(mark, "The child's")
        written.set()
        done.wait(60)

    monkeypatch.setattr(writer, "_missing_end", pausing)
    first = threading.Thread(target=step, args=[mark], daemon=True)
    first.start()
    writing.wait()
    (child := context.Process(target=work, daemon=True)).start()
    forked.set()
    assert written.wait(60)
    step(mark, "The parent's, while the child lives")
    done.set()
    first.join()
    child.join()
    assert len(lines(trace)) == 3


def test_metrics_reach_an_sdk_that_is_set_up_later():
    pytest.importorskip("opentelemetry.sdk.metrics")
    script = """
import json
from opentelemetry.metrics import set_meter_provider
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from seqwm_langchain import Key, Watermark
from seqwm_langchain.testing import FakeToolModel
mark, reader = Watermark(Key.generate(), label="acme"), InMemoryMetricReader()
set_meter_provider(MeterProvider([reader]))
def search(query: str): "Search."
model = mark.wrap(FakeToolModel())
model.bind_tools([search]).invoke("Hi"), model.invoke("Hi")
[scope] = reader.get_metrics_data().resource_metrics[0].scope_metrics
points = [([m.name, *p.attributes.values()], p) for m in scope.metrics for p in m.data.data_points]
print(json.dumps({" ".join(name): getattr(p, "value", None) for name, p in points}))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {
        "seqwm.steps marked": 1,
        "seqwm.steps passed_over no_tool_list": 1,
        "seqwm.evidence": pytest.approx(1.386, abs=0.001),
        "seqwm.own_tokens input": 20,
        "seqwm.own_tokens output": 12,
        "seqwm.extra_tokens input": 30,
        "seqwm.extra_tokens output": 30,
        "seqwm.added_time": None,
    }
