import gzip
import hashlib
import io
import json
import subprocess
import sys
import tarfile
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqwm_langchain import InputError
from seqwm_langchain.core.actions import Action
from seqwm_langchain.logs.read import read, scan
from seqwm_langchain.logs.sources import files, json_documents
from seqwm_langchain.logs.workers import Workers
from tests.logs.logs import ai, human, llm_runs, names, write_lines

RUNS = llm_runs([human("hé 😀"), ai("a", "b"), ai("c"), ai("a:2")], thread_id="t")
NAMES = [["a", "b", "c", "a"]]
LINES = [json.dumps(run, ensure_ascii=False) for run in RUNS]
PRETTY = [json.dumps(run, ensure_ascii=False, indent=2) for run in RUNS]
LAYOUTS = [
    "\n".join(LINES),
    "\n\n" + "\n \n".join(LINES) + "\n\n",
    "".join(LINES),
    "\n".join(PRETTY),
    "\n".join([LINES[0], *PRETTY[1:]]),
    "\n\ufeff".join(LINES),
    json.dumps(RUNS),
    json.dumps(RUNS, indent="\t"),
    "[\n" + ",\n".join(LINES) + "\n]\n",
    json.dumps(RUNS[:1], indent=1) + json.dumps(RUNS[1:], indent=1),
]
PASTED = [f"```json\n{LAYOUTS[7]}\n```\n", f"// Monday\n{LAYOUTS[6]}", f"# Monday\n{LAYOUTS[0]}"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


class Trickle(io.BytesIO):
    """A pipe that gives a few bytes at a time."""

    def __init__(self, data, most):
        super().__init__(data)
        self.most = most

    def read(self, size):
        return super().read(min(size, self.most))


@given(
    st.sampled_from(LAYOUTS + PASTED),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(ENCODINGS),
    st.booleans(),
    st.integers(50, 500),
)
def test_files_as_people_save_them_read_alike(text, newline, encoding, packed, most):
    data = text.replace("\n", newline).encode(encoding)
    if packed:
        data = gzip.compress(data[:99]) + gzip.compress(data[99:])
    log = read(Trickle(data, most))
    assert (log.streams, log.warnings) == (read(RUNS).streams, [])
    assert log.inputs[0].sha256 == hashlib.sha256(data).hexdigest()


@given(st.sampled_from(LAYOUTS), st.integers(1, 300))
def test_a_block_may_end_anywhere(text, most):
    with patch.object(files, "_HEAD", len(LINES[0]) + 20):
        assert read(Trickle(text.encode(), most)).streams == read(RUNS).streams


@given(st.sampled_from(LAYOUTS), st.integers(0, 2000), st.binary(max_size=4), st.booleans())
def test_damaged_bytes_give_streams_or_an_input_error(text, at, noise, skip):
    data = text.encode()
    try:
        log = read(io.BytesIO(data[:at] + noise + data[at + 9 :]), skip_damaged=skip)
    except InputError as error:
        assert "<file>" in str(error)
    else:
        assert log.streams


@given(st.lists(st.sampled_from([*",;\t\"\r\n {}'", "tool", "name", "args", "run_type", "inputs"])))
def test_any_table_gives_streams_or_an_input_error(pieces):
    try:
        log = read(io.StringIO("tool,args\na,{}\n" + "".join(pieces)))
    except InputError as error:
        assert "<file>, line" in str(error)
    else:
        assert log.streams[0].names[0] == "a"


def test_paths_folders_globs_and_stdin_are_read(tmp_path, monkeypatch):
    (tmp_path / "day [1]").mkdir()
    paths = [write_lines(tmp_path / "day [1]" / f"{i}.csv", [run]) for i, run in enumerate(RUNS)]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(LAYOUTS[0].encode())))
    for source in (paths, map(str, paths), paths[0].parent, f"{tmp_path}/**/*.csv", "-"):
        assert names(source) == NAMES
    assert len(read([tmp_path, *paths]).inputs) == 3


def test_progress_ends_at_the_total(tmp_path):
    path, reports = write_lines(tmp_path / "runs", RUNS), []
    read(path, on_bytes=lambda *report: reports.append(report))
    assert reports[-1] == (path.stat().st_size,) * 2


def test_a_missing_path_is_named(tmp_path):
    for source in (tmp_path / "nothing", ["nothing"], ["one.jsonl", "nothing.jsonl"]):
        with pytest.raises(InputError, match="There is no file or folder"):
            read(source)


def test_other_files_in_a_folder_are_skipped_with_a_warning(tmp_path, key):
    write_lines(tmp_path / "runs.jsonl", RUNS)
    (tmp_path / "README").write_text("These are the runs from last week.")
    (tmp_path / "notebook.json").write_text("{ broken\n  json")
    key.save(tmp_path / "seqwm.key")
    log = read(tmp_path)
    assert [stream.names for stream in log.streams] == NAMES
    assert len(log.warnings) == 3


@pytest.mark.parametrize("escaped", [True, False])
def test_a_last_line_torn_anywhere_is_skipped_with_a_warning(escaped):
    last = json.dumps(RUNS[0] | {"n": [-1.5e-9, True]}, ensure_ascii=escaped).encode()
    for cut in range(1, len(last)):
        log = read(io.BytesIO(LAYOUTS[0].encode() + b"\n" + last[:cut]))
        assert [stream.names for stream in log.streams] == NAMES
        assert log.warnings == ["<file>, line 4: skipped an unfinished last line."]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("\n".join([LINES[0][:50], *LINES]), 1),
        ("\n".join([LINES[0][50:], *LINES]), 1),
        ("\n".join([*LINES * 100, "{oops", *LINES]), 301),
        ("\n".join([*LINES, "oops"]), 4),
        ("\n".join([*LINES, '{"id": 1,}']), 4),
        ("\n".join(['{\n  "id": oops\n}', *PRETTY]), 2),
        ("[\n" + ",\n".join(LINES), 4),
    ],
    ids=range(7),
)
def test_other_damage_names_its_line_unless_skipped(text, line):
    with pytest.raises(InputError, match=rf"(?s)<file>, line {line}: .*--skip-damaged"):
        read(Trickle(text.encode(), 999))
    log = read(Trickle(text.encode(), 999), skip_damaged=True)
    assert [stream.names for stream in log.streams] == NAMES
    assert f"line {line}" in log.warnings[0]


def test_an_open_quote_does_not_swallow_the_rest_of_a_table():
    with pytest.raises(InputError, match=r"line 3: .*quote"):
        read(io.StringIO('tool,arguments\na,{}\nb,"{\nc,{}\n'))


@pytest.mark.parametrize("text", [LAYOUTS[0], LAYOUTS[3]], ids=["lines", "pretty"])
def test_a_legacy_code_page_is_refused_rather_than_guessed(text):
    with pytest.raises(InputError, match=r"(?s)line \d+: .*Save the file as UTF-8"):
        read(io.BytesIO(text.encode("cp1252", "replace")))


def test_a_cut_gzip_file_is_an_error_unless_skipped():
    data = gzip.compress(LAYOUTS[1].encode())[:-6]
    with pytest.raises(InputError, match="incomplete gzip"):
        read(io.BytesIO(data))
    assert "compression" in read(io.BytesIO(data), skip_damaged=True).warnings[0]


def test_a_gzip_bomb_is_refused_before_it_is_unpacked():
    bomb = Trickle(gzip.compress(b"{}\n" * (3 << 20)) * 1000, 1 << 16)
    with pytest.raises(InputError, match="expands"):
        read(bomb)
    assert bomb.tell() < 200_000


@pytest.mark.parametrize("start", [b'{"a": "', b'[\n{"a": "'])
def test_an_oversized_record_is_refused_before_it_is_read(monkeypatch, start):
    monkeypatch.setattr(json_documents, "LARGEST_WHOLE", 20_000)
    monkeypatch.setattr(json_documents, "LARGEST_RECORD", 100_000)
    file = Trickle(start + b"x" * 10**6, 10_000)
    with pytest.raises(InputError, match="over the limit"):
        read(file)
    assert file.tell() < 200_000


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda runs: {"runs": runs, "cursors": {"next": None}},
        lambda runs: {"data": [{"page": 1, "items": runs[:70]}, {"page": 2, "items": runs[70:]}]},
        lambda runs: [[runs]],
    ],
)
def test_one_large_document_is_read_as_a_stream(monkeypatch, tmp_path, wrap, indent):
    runs = [
        run for n in range(60) for run in llm_runs([human(str(n)), ai("a"), ai("b")], trace=str(n))
    ]
    text = json.dumps(wrap(runs), indent=indent)
    (tmp_path / "large").write_text(f"{text}\n{LAYOUTS[0]}\n")
    monkeypatch.setattr(files, "BLOCK", 1000)
    monkeypatch.setattr(files, "_HEAD", 1000)
    monkeypatch.setattr(json_documents, "LARGEST_WHOLE", 3000)
    monkeypatch.setattr(json_documents, "LARGEST_RECORD", len(text) // 4)
    for hashes in (True, False):
        log = scan(tmp_path / "large", Workers(), hashes=hashes).assembled()
        assert (log.streams, log.warnings) == (read(runs + RUNS).streams, [])


def test_deep_nesting_is_read_up_to_a_limit():
    def nested(depth):
        text = json.dumps({"messages": [ai({"name": "a", "args": "?"})]})
        return io.StringIO(text.replace('"?"', '{"a":' * depth + "1" + "}" * depth))

    assert names(nested(200)) == names(nested(900)) == [["a"]]
    with pytest.raises(InputError, match="nested too deeply"):
        read(nested(100_000))


@pytest.mark.parametrize(
    "text",
    [
        "search\nbook\naction\n",
        "# calls\r\n search \r\n\r\nbook\r\naction",
        '"search"\n"book"\n"action"\n',
        "tool\nsearch\nbook\naction\n",
        "Calls of last week;;\n\nStep;Tool Name;Note\n1;search;a,b\n;;\n2; book ;\n3;action;\n",
        "sep=\t\nstep\tname\n1\tsearch\n2\tbook\n3\taction\n",
        '["search", "book", "action"]',
        '{"actions": ["search", "book", "action"]}',
        '{"streams": [{"id": "s", "calls": ["search", "book", "action"]}]}',
        '{"tool": "search"}\n{"tool": "book"}\n{"name": "action"}',
    ],
)
def test_a_plain_list_of_names_is_read(text):
    turns = read(io.StringIO(text)).streams[0].turns
    assert [turn.calls for turn in turns] == [(Action(n),) for n in ("search", "book", "action")]


@pytest.mark.parametrize(
    "source",
    [
        io.StringIO('episode,tool,arguments\n1,a,"{""x"": 1}"\n2,c,\n1,b,{}\n'),
        io.StringIO("episode;tool;args\n1;a;{'x': 1}\n2;c;{}\n1;b;{}"),
        [[("a", {"x": 1}), ("b", {})], [Action.of("c", {})]],
        [
            {"thread_id": t, "name": n, "args": a}
            for t, n, a in [(1, "a", '{"x":1}'), (2, "c", {}), (1, "b", None)]
        ],
    ],
)
def test_listed_actions_keep_their_arguments_and_streams(source):
    calls = [[turn.calls[0] for turn in stream.turns] for stream in read(source).streams]
    assert calls == [[Action.of("a", {"x": 1}), Action.of("b", {})], [Action.of("c", {})]]


def test_messages_among_a_rows_arguments_are_arguments():
    cell = json.dumps({"messages": [human("hi"), ai("x")]}).replace('"', '""')
    assert names(io.StringIO(f'tool,arguments\nsend,"{cell}"\n')) == [["send"]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf\r\n", "is empty"),
        (b"[]", "no tool calls"),
        (b'{"messages": [{"role": "user", "content": "hi"}]}', "no tool calls"),
        (b"Notes\n\nThe agent called search.\nThen it stopped.\n", "not a log"),
        (b"name,age\nAda,36\n", "not a log"),
        (b"1\n2\n3\n", "not a log"),
        (b'{"name": "app", "version": "1", "files": ["dist", "src"]}', "not a log"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not a log"),
        (b"PK\x03\x04", "unpack it"),
        (
            gzip.compress(tarfile.TarInfo("runs").tobuf() + LAYOUTS[0].encode(), mtime=0),
            "unpack it",
        ),
    ],
)
def test_a_file_without_calls_says_why(data, message):
    with pytest.raises(InputError, match=message):
        read(io.BytesIO(data))


@pytest.mark.parametrize("form", ["{}", "seqwm1-{}\n", "SEQWM_KEY={}", '["{}"]', "tool\n{}\n"])
def test_a_key_is_never_echoed(key, form):
    secret = key._secret.hex()
    for source in (io.StringIO(form.format(secret)), form.format(secret), key):
        with pytest.raises(InputError) as error:
            read(source)
        assert secret[:12] not in str(error.value)


@pytest.mark.skipif(sys.platform == "win32", reason="It relies on POSIX signals.")
def test_workers_end_when_their_parent_is_killed():
    script = (
        "import os, signal, loky\n"
        "from seqwm_langchain.logs import workers\n"
        "loky.cpu_count = lambda: 2\n"
        "pool = workers.Workers()\n"
        "pool.expect(workers.LARGE)\n"
        "print(next(pool.run([(0, os.getpid)]))[1] != os.getpid(), flush=True)\n"
        "os.kill(os.getpid(), signal.SIGTERM)\n"
    )
    # The workers share the pipe, so it closes only when the last of them has ended.
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert (done.stdout, done.returncode) == (b"True\n", -15)
