import hashlib
import json

import pytest

from tests.detection.logs import play

pytestmark = pytest.mark.usefixtures("files")


def test_json_lists_every_stream_and_input(seqwm, files, key):
    played = play(key, 25, trace=files / "new.jsonl")

    run = seqwm("inspect new.jsonl --json")

    assert (run.status, run.err) == (0, "")
    assert sorted(s["calls"] for s in run.json["streams"]) == sorted(s.names for s in played)
    assert {field for stream in run.json["streams"] for field in stream} == {"id", "calls"}
    [read] = run.json["inputs"]
    assert read["sha256"] == hashlib.sha256((files / "new.jsonl").read_bytes()).hexdigest()
    assert (read["kind"], read["records"], run.json["calls"]) == ("seqwm trace", 150, 150)


def test_a_long_log_is_summed_up_and_cut_short(seqwm):
    text = seqwm("inspect trace.jsonl short.jsonl").text

    assert text.startswith("243 calls in 41 streams, from 2 inputs.")
    assert "short.jsonl seqwm trace, 3 records" in text
    assert text.endswith("and 21 more. --json lists them all.")


def test_what_was_skipped_is_shown_with_its_reason(seqwm, trace):
    trace.write_text(trace.read_text()[:-40])

    run = seqwm("inspect trace.jsonl")

    assert run.status == 0
    assert "skipped an unfinished last line (1)" in run.text
    assert run.err.startswith("warning: trace.jsonl, line 240")


def test_calls_that_were_not_read_are_shown_and_make_a_miss_inconclusive(seqwm, files, key):
    play(key.derive("other"), 25, trace=files / "other.jsonl")
    odd = {"role": "assistant", "content": [{"type": "newer_tool_call", "name": "a"}]}
    (files / "odd.json").write_text(json.dumps([{"role": "user", "content": "hi"}, odd]))

    verified = seqwm("verify other.jsonl odd.json --key-file seqwm.key --report report.html")

    assert "Not read calls of an unknown shape (1)" in seqwm("inspect other.jsonl odd.json").text
    unread = seqwm("inspect other.jsonl odd.json --json").json["unread"]
    assert unread == {"calls of an unknown shape": 1}
    assert (verified.status, seqwm("verify other.jsonl --key-file seqwm.key").status) == (3, 1)
    for text in (verified.text, (files / "report.html").read_text()):
        assert "calls of an unknown shape (1)" in text
        assert "It takes about" not in text


def test_damage_is_an_error_unless_it_is_to_be_skipped(seqwm, trace):
    trace.write_text(trace.read_text().replace("\n", "\n{damaged\n", 1))

    assert seqwm("inspect trace.jsonl").status == 2
    assert "skipped damaged records (1)" in seqwm("inspect trace.jsonl --skip-damaged").text


def test_no_path_is_an_error(seqwm):
    run = seqwm("inspect")

    assert (run.status, run.out) == (2, "")
    assert "- for stdin" in run.err


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("[bold red]alert[/] :fire:", "[bold red]alert[/] :fire:"),
        ("clear\x1b[2J\x9b2J", r"clear\x1b[2J\x9b2J"),
        ("a\rDetected.\n", r"a\rDetected.\n"),
        ("left\u202eright", r"left\u202eright"),
        ("検索", "検索"),
    ],
)
def test_text_from_a_log_stays_text(seqwm, files, name, shown):
    line = json.loads((files / "short.jsonl").read_text().splitlines()[0])
    odd = line | {"calls": [[name, "0" * 16]], "unmarked": name}
    (files / "odd.jsonl").write_text(json.dumps(odd) + "\n")

    runs = [seqwm("inspect odd.jsonl"), seqwm("verify odd.jsonl --key-file seqwm.key")]
    as_json = seqwm("inspect odd.jsonl --json")

    for run in runs:
        assert shown in run.text
        assert (run.out + run.err).replace("\n", "").isprintable()
    assert as_json.out.isascii()
    assert as_json.json["streams"][0]["calls"] == [name]
