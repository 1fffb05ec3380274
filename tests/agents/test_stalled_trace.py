"""A reader or another writer that has stopped never stops the agent."""

import fcntl
import json
import os

import pytest

from seqwm_langchain import Watermark
from seqwm_langchain.logs.trace import writer
from tests.helpers import lines, warnings_in


@pytest.fixture(autouse=True)
def short_wait(monkeypatch):
    monkeypatch.setattr(writer, "_LONGEST_WAIT", 0.05)


def test_a_full_pipe_costs_lines_and_those_after_it_are_whole(key, tmp_path, caplog):
    os.mkfifo(tmp_path / "pipe")
    mark = Watermark(key, trace=tmp_path / "pipe")
    episode = mark.episode()
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        for number in range(40):
            episode.record("x" * 10_000, number)
        received = reader.read()
        episode.record("last")
        *whole, torn, last = (received + reader.read()).splitlines()
    assert mark.stats.unwritten == 40 - len([*map(json.loads, whole)]) > 0
    assert torn.endswith(b"#torn") and json.loads(last)["calls"][0][0] == "last"
    assert "stopped reading" in warnings_in(caplog)[0]


def test_a_lock_that_is_never_freed_costs_no_line(mark, trace):
    with trace.open("a") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        episode = mark.episode()
        for number in range(3):
            episode.record("search", number)
    assert len(lines(trace)) == 3
