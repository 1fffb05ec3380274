"""Our calls are found in whatever form a suspect shows them."""

import csv
import gzip
import io
import json
import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from langchain_core.messages import AIMessage

from benchmarks.matching import agents
from benchmarks.matching.agents import Task, loose, marked, transcript
from seqwm_langchain import InputError, verify
from seqwm_langchain.core.actions import digest
from seqwm_langchain.logs.workers import Workers
from seqwm_langchain.matching import records
from seqwm_langchain.matching.material import read_material
from seqwm_langchain.matching.pieces import pieces_of, pieces_of_drafts
from seqwm_langchain.matching.sources import Source
from tests.conftest import seeded_key
from tests.matching.drafts import served, tasks

KEY = seeded_key(0)


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    """Traces with and without kept drafts, and the calls of both."""
    folder = tmp_path_factory.mktemp("ours")
    served(KEY, folder / "digests", keep_drafts=False)
    return folder / "drafts", folder / "digests", served(KEY, folder / "drafts")


def jsonl(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def table(rows, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    return text.getvalue()


def queries(calls):
    return [call.arguments["query"] for call in calls]


def parquet(calls):
    pyarrow = pytest.importorskip("pyarrow")
    rows = [{"call": {"args": call.arguments | {"other": None}}, "at": 1} for call in calls]
    pytest.importorskip("pyarrow.parquet").write_table(
        pyarrow.Table.from_pylist(rows), out := io.BytesIO()
    )
    return out.getvalue()


def hermes(call):
    return f"Sure.\n<tool_call>\n{json.dumps(*loose([call]))}\n</tool_call>"


WHOLE = {
    "lines.jsonl": lambda calls: jsonl({"x": [{"y": c.arguments}]} for c in calls),
    "indented.json": lambda calls: json.dumps({"data": loose(calls)}, indent=2),
    "one_line.json": lambda calls: json.dumps([transcript([c]) for c in calls]),
    "lines.gz": lambda calls: gzip.compress(jsonl(loose(calls)).encode()),
    "windows.jsonl": lambda calls: jsonl(loose(calls)).replace("\n", "\r\n").encode("utf-16"),
    "torn.jsonl": lambda calls: '{"broken\n' + jsonl(loose(calls))[:-9],
    "hermes.jsonl": lambda calls: jsonl({"text": hermes(c)} for c in calls),
    "server.log": lambda calls: "".join(f"INFO ran {json.dumps(c.arguments)} ok\n" for c in calls),
    "cells.csv": lambda calls: table(
        [("n", "x"), *(("1", json.dumps(c.arguments)) for c in calls)]
    ),
    "unnamed": lambda calls: table((("1", json.dumps(c.arguments)) for c in calls), delimiter=";"),
}
PARTS = {
    "column.csv": lambda calls: table([["sql"], *([q] for q in queries(calls))]),
    "rows.parquet": parquet,
    "statements.sql": lambda calls: ";\n".join(queries(calls)),
    "run_on.txt": lambda calls: " ".join(" ".join(queries(calls)).split()),
    "lower.txt": lambda calls: "\n".join(" ".join(q.lower().split()) for q in queries(calls)),
    "code.py": lambda calls: "".join(
        f"def f():\n    return run({q!r})\n\n" for q in queries(calls)
    ),
    "printed.txt": lambda calls: str([c.arguments for c in calls]),
    "notes.md": lambda calls: "".join(f"Try this:\n```sql\n{q}\n```\n" for q in queries(calls)),
    "no_nulls.jsonl": lambda calls: jsonl({"q": q, "n": "5"} for q in queries(calls)),
    "latin.txt": lambda calls: "\n\ncafé\n\n".join(queries(calls)).encode("latin-1"),
}


@pytest.mark.parametrize("name", WHOLE | PARTS)
def test_each_form_is_found(ours, tmp_path, name):
    drafts, digests, calls = ours
    content = (WHOLE | PARTS)[name](calls)
    (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    for trace in (drafts, digests) if name in WHOLE else (drafts,):
        result = verify(path, KEY, against=trace)
        assert result.verdict == "detected" and result.against.p_value < 1e-9
        assert result.against.served >= 35


@pytest.mark.parametrize("edit", ["renamed", "words_replaced", "cut_short", "in_prose"])
def test_each_edit_is_found(ours, edit):
    drafts, digests, calls = ours
    shown = loose(getattr(agents, edit)(call, random.Random(n)) for n, call in enumerate(calls))
    assert verify(shown, KEY, against=drafts).p_value < 1e-6
    missed = verify(shown, KEY, against=digests)
    assert missed.verdict == "not_detected" and "keep_drafts" in missed.hint


def test_a_folder_of_files_is_searched_and_what_cannot_be_is_named(ours, tmp_path):
    for number, text in enumerate(queries(ours[2])):
        (tmp_path / f"{number}.sql").write_text(f"-- Report {number}\n{text};\n")
    (tmp_path / "more.zip").write_bytes(b"PK\x03\x04 and so on")
    (tmp_path / "logo.png").write_bytes(random.Random(0).randbytes(999))
    result = verify(tmp_path, KEY, against=ours[0], show_matches=True)
    assert result.p_value < 1e-9
    assert ["more.zip" in w or "logo.png" in w for w in result.warnings] == [True, True]
    for example in result.against.examples:
        assert example.found.split()[-1][:-1] in example.drafts[example.served]
        assert example.found.split()[-1] in (tmp_path / example.where[:-2]).read_text()


def test_objects_and_streams_of_any_kind_are_taken(ours):
    drafts, _, calls = ours
    messages = [
        AIMessage("", tool_calls=[{"name": "x", "args": c.arguments, "id": ""}]) for c in calls
    ]
    for source in (
        queries(calls),
        iter(messages),
        {"messages": messages},
        io.StringIO(jsonl(loose(calls))),
    ):
        assert verify(source, KEY, against=drafts).against.served == 40


def test_our_trace_in_the_suspects_folder_accuses_nobody(tmp_path, trace):
    served(KEY, trace)
    (tmp_path / "theirs.txt").write_text("SELECT 1 FROM dual")
    result = verify(tmp_path, KEY, against=trace)
    assert result.p_value == 1 and "our own trace" in result.warnings[0]


def test_paths_that_do_not_exist_are_not_taken_for_texts(ours):
    with pytest.raises(InputError, match="no file"):
        verify(["a.jsonl", "b.jsonl"], KEY, against=ours[0])


@pytest.mark.parametrize(
    ("name", "content", "call"),
    [
        ("a.csv", "command\ncat a | wc\nls /srv\npwd", {"command": "ls /srv"}),
        ("a.csv", "sql\nSELECT 1;\nSELECT 2;\nSELECT 3;\nSELECT 4;", {"sql": "SELECT 2;"}),
        ("a.csv", "Title;\ncity;day\nOslo;1\nRome;2\nBern;3", {"city": "Rome", "day": "2"}),
        ("a.json", json.dumps({"rows": [*range(2000)]}), {"rows": [*range(2000)]}),
        ("a.py", "x = [\n  [1, 2]\n]\nprint(x)", "x = [\n  [1, 2]\n]\nprint(x)"),
        ("a.jsonl", json.dumps({"cell": '{"id": 42}'}), {"id": 42}),
    ],
    ids=range(6),
)
def test_the_whole_call_is_a_piece(tmp_path, name, content, call):
    (tmp_path / name).write_text(content)
    material = read_material(Source.of(tmp_path), np.zeros(0, np.uint64), Workers(), False, int)
    assert int(digest(call), 16) in material.digests.tolist()


def test_a_table_in_memory_is_read_by_its_rows(ours):
    rows = pytest.importorskip("pyarrow").table({"sql": queries(ours[2])})
    assert verify(rows, KEY, against=ours[0]).p_value < 1e-9


def test_text_without_spaces_is_found_when_cut(trace):
    rng = random.Random(0)
    text = lambda: "".join(chr(0x4E00 + rng.randrange(300)) for _ in range(15))  # noqa: E731
    asked = [Task(str(n), [[("search", {"q": text()}) for _ in range(4)]]) for n in range(30)]
    shown = [agents.cut_short(call, rng) for [call] in marked(asked, KEY, trace, rng)]
    assert verify(loose(shown), KEY, against=trace).p_value < 1e-9


@pytest.mark.parametrize("keep_drafts", [False, True])
def test_requests_and_neighbours_place_stock_calls(trace, keep_drafts):
    rng = random.Random(0)
    stock = [("ls", {"path": path}) for path in ("/", "/app", "/tmp", ".")]
    asked = [Task(t.request, [stock, t.turns[0][:1], stock]) for t in tasks(rng, 30)]
    runs = marked(asked, KEY, trace, rng, keep_drafts=keep_drafts)
    runs = [[call._replace(name="renamed") for call in run] for run in runs]
    p_of = lambda source: verify(source, KEY, against=trace).against.p_value  # noqa: E731
    assert p_of(loose(rng.sample([call for run in runs for call in run], 90))) > 0.01
    assert p_of([transcript(run[:1]) for run in runs]) < 1e-9
    rows = [{"goal": run[0].request, "did": run[0].arguments, "x": "y" * 99} for run in runs]
    assert p_of(rows) == p_of(io.StringIO(json.dumps({"data": rows}))) < 1e-9
    assert p_of([transcript([c._replace(request="?") for c in run[1:]]) for run in runs]) < 1e-9


def test_the_real_drafts_reach_their_targets(streams_data, tmp_path):
    if not (streams_data / "drafts/terminalbench-miniswe.jsonl.gz").exists():
        pytest.skip("needs the recorded drafts")
    from benchmarks.matching import edits

    found = [row[0] for seed in range(2) for row in edits.trial(streams_data, tmp_path, seed)]
    assert sum(found) >= 0.85 * len(found)


def test_a_few_calls_are_found_among_many(trace):
    calls = served(KEY, trace, 100, 5)
    others = [draft[1] for task in tasks(random.Random(1), 500) for draft in task.turns[0]]
    assert verify(others + [c.arguments for c in calls[:25]], KEY, against=trace).p_value < 1e-6


def test_the_result_is_the_same_in_small_parts_on_any_executor(ours, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    (path := tmp_path / "calls.jsonl").write_text(jsonl(loose(ours[2] * 2)))
    stages = set()
    run = partial(verify, path, KEY, against=ours[0])
    expected = run(on_progress=lambda stage, *_: stages.add(stage))
    assert {"reading", "matching"} <= stages
    monkeypatch.setattr(records, "BLOCK", 1000)
    with ThreadPoolExecutor(2) as pool:
        assert run(executor=pool) == expected
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(processes=False, protocol="tcp://", **options) as client:
        assert run(executor=client) == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b" \n\n", "is empty"),
        (b"[{}, null]", "is empty"),
        (b"PK\x03\x04", "Unpack it"),
        (gzip.compress(b"text " * 99)[:-9], "damaged gzip"),
        (gzip.compress(bytes(9_000_000).replace(b"\0", b"a")), "expands"),
    ],
    ids=range(6),
)
def test_material_with_nothing_to_search_is_refused(ours, tmp_path, content, cause):
    (tmp_path / "x").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        verify(tmp_path / "x", KEY, against=ours[0])


@pytest.mark.parametrize(
    "text",
    ['{"' * 50_000, "[" * 50_000, '"\\' * 50_000, "`" * 99_999, ">" * 99_999, '{"a":' * 9999],
    ids=range(6),
)
def test_hostile_text_is_only_text(ours, text):
    assert verify(io.StringIO(text), KEY, against=ours[0]).p_value == 1


_TEXT = st.text(st.characters(), max_size=20)
_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | _TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_TEXT, inner, max_size=3),
    max_leaves=8,
)


@settings(max_examples=150)
@given(st.dictionaries(_TEXT, _JSON, max_size=3))
def test_a_copy_has_the_digest_and_the_values_of_its_draft(arguments):
    pieces = pieces_of(lambda: [(1, {"around": [arguments]})], True, False)
    at = pieces.digests.tolist().index(int(digest(arguments), 16))
    assert pieces.values[at] == pieces_of_drafts([arguments]).values[0]
