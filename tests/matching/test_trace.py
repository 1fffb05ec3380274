"""Our side of the comparison: traces, exports, keys and labels."""

import json
import random
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from langchain_core.tracers import LangChainTracer

from benchmarks.matching.agents import loose, marked, transcript
from seqwm_langchain import InputError, Key, Watermark, verify
from seqwm_langchain.logs.sources.langsmith_project import project_runs
from tests.conftest import seeded_key
from tests.helpers import ask, fake, lines, marked_agent
from tests.langsmith_server import LangSmithServer
from tests.matching.drafts import repeating, served, tasks
from tests.matching.test_innocent import as_0_2, write

YESTERDAY = datetime.now(UTC) - timedelta(days=1)
FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_trace_of_0_2_finds_its_calls_under_other_names():
    key = Key.from_file(FIXTURES / "v1/public-test.key")
    text = (FIXTURES / "release-0.2/transcripts.jsonl").read_text()
    shown = [json.loads(line) for line in text.replace('"name": "', '"name": "my_').splitlines()]
    trace = FIXTURES / "release-0.2/trace.jsonl"
    result = verify(shown, key, against=trace)
    assert result.verdict == "detected" and result.evidence == "digests"
    assert result.against.served == result.against.matched > 5
    with pytest.raises(InputError, match="another key"):
        verify(shown, seeded_key(0), against=trace)


@pytest.mark.parametrize("streamed", [False, True])
def test_a_langsmith_export_serves_as_our_side(mark, key, trace, streamed):
    agent, shown = marked_agent(mark, fake(turns=8)), []
    with LangSmithServer() as server:
        client = server.client()
        for number in range(3):
            config = {"callbacks": [LangChainTracer(client=client, project_name="p")]}
            modes = ["values", "messages"][: 1 + streamed]
            *_, state = (
                v for m, v in agent.stream(ask(number), config, stream_mode=modes) if m == "values"
            )
            shown += [c["args"] for m in state["messages"] for c in getattr(m, "tool_calls", ())]
        client.flush()
        result = verify(shown, key, against=project_runs("p", client=client, since=YESTERDAY))
        exported = list(server.runs.values())
    assert result.against.served == result.against.matched == 24
    assert result.p_value == verify(shown, key, against=trace).p_value < 1e-6
    assert result.p_value == verify(shown, key, against=exported + lines(trace)).p_value


def test_fresh_draws_count(key, trace):
    rng = random.Random(0)
    runs = marked(repeating(tasks(rng)), key, trace, rng)
    assert sum("fresh" in line for line in lines(trace)) == 39
    assert verify(loose(call for [call] in runs), key, against=trace).against.p_value < 1e-9


def test_both_tests_are_paid_for(key, trace):
    rng = random.Random(0)
    log = [transcript(run) for run in marked(tasks(rng, 4, 10), key, trace, rng)]
    result = verify(log, key, against=trace)
    assert result.against.keyed_p_value == verify(log, key).p_value
    assert result.p_value == pytest.approx(result.against.p_value * 4 / 3)
    assert (result.calls, result.streams) == (40, 4)

    # A log from before this trace began is still found by the key.
    served(key, later := trace.with_name("later"), seed=1)
    result = verify(log, key, against=later)
    assert result.verdict == "detected" and result.against.p_value > 0.01
    assert result.p_value == pytest.approx(result.against.keyed_p_value * 4)


@pytest.mark.parametrize("old", [False, True])
def test_among_names_the_tenant(key, tmp_path, old):
    labels, calls = ["acme", "globex", "initech"], {}
    for seed, label in enumerate(labels[:2]):
        calls[label] = served(key.derive(label), tmp_path / label, seed=seed)
        if old:
            as_0_2(tmp_path / label)
    result = verify(loose(calls["globex"]), key, against=tmp_path, among=labels)
    assert (result.source, len(result.matches), result.keys_tested) == ("globex", 1, 3)
    assert result.fingerprint == key.derive("globex").fingerprint
    with pytest.raises(InputError, match=r"another key"):
        verify(loose(calls["globex"]), key, against=tmp_path)


def test_an_old_trace_that_spans_a_rotation_counts_but_names_no_key(key, trace):
    keys = [key, seeded_key(2)]
    calls = [call for seed, each in enumerate(keys) for call in served(each, trace, seed=seed)]
    as_0_2(trace)
    result = verify([call.arguments for call in calls], keys, against=trace)
    assert (result.verdict, result.source) == ("detected", None)
    assert "names no source" in result.warnings[0]


def test_the_lines_of_other_keys_are_left_out(key, trace):
    served(key, trace)
    theirs = served(seeded_key(2), trace, seed=1)
    result = verify([call.arguments for call in theirs], key, against=trace)
    assert result.verdict == "not_detected" and "Left out 40 turns" in result.warnings[0]


def test_a_changed_winner_is_refused(key, trace):
    calls, rows = served(key, trace), lines(trace)
    rows[3]["calls"] = [["sql", list(rows[3]["draws"]["call"])[1]]]
    with pytest.raises(InputError, match="edited"):
        verify(loose(calls), key, against=rows)


def test_gaps_and_redacted_drafts_are_warned_of(key, trace):
    calls, rows = served(key, trace, 10, 5), lines(trace)
    rows[1]["drafts"][0][1]["query"] = "redacted"
    result = verify(loose(calls), key, against=rows[1:])
    assert result.verdict == "detected"
    assert ["gaps" in result.warnings[0], "redaction" in result.warnings[1]] == [True, True]


def test_the_order_of_the_lines_does_not_matter(key, trace):
    shown, rows = loose(served(key, trace, 10, 4)), lines(trace)
    assert verify(shown, key, against=rows[::-1]) == verify(shown, key, against=rows)


@pytest.mark.parametrize("line", ["{broken", "garbage", '{"seqwm": 1, "turn": 5}'])
@pytest.mark.parametrize("at", [0, 7])
def test_damage_is_refused_by_line_or_skipped(key, trace, line, at):
    shown, rows = loose(served(key, trace)), trace.read_text().splitlines()
    trace.write_text("\n".join([*rows[:at], line, *rows[at:]]))
    with pytest.raises(InputError, match=f"line {at + 1}: this trace is damaged"):
        verify(shown, key, against=trace)
    result = verify(shown, key, against=trace, skip_damaged=True)
    assert result.verdict == "detected" and "skipped" in result.warnings[0]


def test_a_trace_that_is_being_written_is_read(key, trace):
    shown = loose(served(key, trace))
    trace.write_text(trace.read_text()[:-30])
    assert "unfinished" in verify(shown, key, against=trace).warnings[0]


def test_a_trace_without_draws_or_lines_is_refused(key, trace):
    episode = Watermark(key, trace=trace).episode()
    episode.record("sql", episode.choose_arguments("sql", [{"q": 1}] * 4))
    with pytest.raises(InputError, match=r"no draw.*no_doubt \(1\)"):
        verify([{"q": 1}], key, against=trace)
    write(trace, [lines(trace)[0] | {"seqwm": 2}])
    with pytest.raises(InputError, match="Upgrade"):
        verify([{"q": 1}], key, against=trace)
    trace.write_text("")
    with pytest.raises(InputError, match="no trace line"):
        verify([{"q": 1}], key, against=trace)


def test_too_few_calls_are_inconclusive(key, trace):
    result = verify(loose(served(key, trace)[:2]), key, against=trace, alpha=1e-6)
    assert result.verdict == "inconclusive" and 10 < result.calls_needed < 20
