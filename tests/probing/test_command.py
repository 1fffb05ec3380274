"""`seqwm probe`."""

import io
from pathlib import Path

import pytest

from seqwm_langchain.cli import terminal
from tests.probing.models import chat_api

COMMAND = "probe --against trace.jsonl --key-file seqwm.key --model"


@pytest.fixture
def student(winners, key, tmp_path):
    key.save(tmp_path / "seqwm.key")
    return lambda messages: winners[messages[0]["content"]]


def test_a_detection_says_what_it_means(seqwm, student):
    with chat_api(student) as (url, _):
        run = seqwm(COMMAND, "<b>model</b>", "--base-url", url, "--report", "report.html")
        as_json = seqwm(COMMAND, "model", "--base-url", url, "--json")
    assert run.status == as_json.status == 0
    assert "This model learnt from calls that our agent served" in run.text
    assert "up to 60 requests" in run.err and "our users' requests" in run.err
    assert (as_json.json["verdict"], as_json.json["evidence"]) == ("detected", "answers")
    page = Path("report.html").read_text()
    assert "by whatever route" in page and "seqwm probe" in page
    assert "&lt;b&gt;model" in page and "<b>model" not in page and url not in page
    assert not list(Path().glob("*.resume"))


def test_too_few_turns_are_inconclusive(seqwm, student):
    with chat_api(lambda _: {"q": "nothing"}) as (url, sent):
        run = seqwm(COMMAND, "model", "--base-url", url, "--max-turns", 4, "--resume", "kept")
    assert (run.status, len(sent)) == (3, 4)
    assert "more turns" in run.text and Path("kept").exists()


@pytest.mark.parametrize("status", [429, None])
def test_the_same_command_goes_on_where_it_was_stopped(seqwm, student, monkeypatch, status):
    stopped = True

    def answer(messages):
        return (429, {}) if stopped and messages[0]["content"] == "Order 2" else student(messages)

    def interrupt(_):
        raise KeyboardInterrupt

    if status is None:
        monkeypatch.setattr("openai._base_client.time.sleep", interrupt)
    with chat_api(answer) as (url, sent):
        first = seqwm(COMMAND, "model", "--base-url", url)
        stopped, before = False, len(sent)
        second = seqwm(COMMAND, "model", "--base-url", url)
    assert (first.status, second.status) == (2 if status else 130, 0)
    assert "Run the same command" in first.err
    assert sent[before]["messages"][0]["content"] == "Order 2"
    assert not list(Path().glob("*.resume"))


@pytest.mark.parametrize(
    ("typed", "flags", "status"), [("\n", [], 2), ("y\n", [], 0), ("", ["--yes"], 0)]
)
def test_at_a_terminal_it_asks_first(seqwm, student, monkeypatch, typed, flags, status):
    keyboard = io.StringIO(typed)
    keyboard.isatty = lambda: True
    monkeypatch.setattr("sys.stdin", keyboard)
    monkeypatch.setattr(terminal.stderr, "_force_terminal", True)
    with chat_api(student) as (url, sent):
        assert seqwm(COMMAND, "model", "--base-url", url, *flags).status == status
    assert bool(sent) == (status == 0)
