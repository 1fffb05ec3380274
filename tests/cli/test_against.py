import json
import random
import shlex

import pytest
from bs4 import BeautifulSoup

from benchmarks.matching import agents
from tests.matching.drafts import served, tasks

MARKUP = "<script>alert(1)</script>\x1b[2J"
RUN = "verify shown.jsonl --key-file key --against a.jsonl b.jsonl"


def show(folder, calls):
    rows = [{"sql": call.arguments["query"] + MARKUP} for call in calls]
    (folder / "shown.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.fixture
def calls(key, tmp_path):
    key.save(tmp_path / "key")
    served(key, tmp_path / "b.jsonl", seed=1)
    show(tmp_path, calls := served(key, tmp_path / "a.jsonl"))
    return calls


def test_the_terminal_and_the_report_explain_a_detection(seqwm, calls, tmp_path):
    run = seqwm(RUN + " --report r.html")
    sentence = "At 40 turns this material matches one of our drafts; in 40 it is the one we served"
    page = BeautifulSoup((tmp_path / "r.html").read_text(), "html.parser")
    assert run.status == 0 and f"{sentence}; chance would give 10." in run.text
    assert sentence in page.select_one("#summary").text
    assert "SELECT" not in run.out + page.text + seqwm(RUN + " --json").out
    again = shlex.split(page.select_one("#command").text.replace("KEY_FILE", "key"))
    assert seqwm("", *again[1:]).out == run.out


def test_matches_are_shown_on_request_and_as_text(seqwm, calls, tmp_path):
    run = seqwm(RUN + " --report r.html --show-matches")
    page = BeautifulSoup((tmp_path / "r.html").read_text(), "html.parser")
    assert "SELECT" in run.out and "\x1b" not in run.out + page.text
    assert len(page.select("#matches tr")) == 41 and not page.select("script")
    assert "<script>alert(1)" in page.select_one("#matches pre").text
    assert seqwm("verify a.jsonl --key-file key --show-matches").status == 2
    assert "The 40 clearest of 40:" in run.text


def test_a_report_that_quotes_drafts_is_its_owners_alone(seqwm, calls, tmp_path):
    seqwm(RUN + " --report r.html")
    for name in ("r.html", "new.html"):
        seqwm(RUN + f" --report {name} --show-matches")
        assert (tmp_path / name).stat().st_mode & 0o777 == 0o600


def test_our_second_trace_is_not_taken_for_the_suspects(seqwm, calls, tmp_path):
    rng = random.Random(0)
    show(tmp_path, [call for [call] in agents.unmarked(tasks(rng), rng)])
    run = seqwm(RUN + " --report r.html --json")
    assert (run.status, run.json["verdict"], run.json["against"]["turns"]) == (
        1,
        "not_detected",
        80,
    )


def test_a_miss_without_our_trace_tells_of_it(seqwm, calls, tmp_path):
    (tmp_path / "log.json").write_text(json.dumps(agents.loose(calls)))
    run = seqwm("verify log.json --key-file key")
    assert run.status and "--against" in run.out
    assert "--against" in seqwm("verify shown.jsonl --key-file key").err
