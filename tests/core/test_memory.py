"""A keyed value settles one draw: across conversations, retries, processes and restarts."""

import math
import multiprocessing
import random
import subprocess
import sys
from collections import Counter

import pytest

from seqwm_langchain import Scheme, Watermark, verify
from seqwm_langchain.core import keyed, memory
from seqwm_langchain.core.actions import Action, Stream, Turn, digest
from seqwm_langchain.core.memory import Memory
from tests.conftest import seeded_key
from tests.helpers import lines, warnings_in

EVEN = {"check": 0.5, "run": 0.5}


def opened(mark, request, rng):
    episode = mark.episode(request, rng=rng)
    episode.record("list_tables")
    episode.record("get_schema", {"table": "orders"})
    return episode


def near(count, total, share):
    return abs(count - total * share) < 4 * math.sqrt(total * share * (1 - share))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("restarts", [False, True])
def test_one_key_keeps_a_choice_after_a_fixed_opening(seed, restarts, trace):
    rng, counts, mark = random.Random(seed), Counter(), None
    for number in range(300):
        if restarts or not mark:
            mark = Watermark(
                seeded_key(seed), scheme=Scheme(gamma=0), trace=(restarts and trace) or None
            )
        counts[opened(mark, f"Question {number}", rng).choose(EVEN)] += 1
    assert near(counts["check"], 300, 0.5)


def test_one_key_keeps_the_tries_of_one_request_independent(key):
    mark, rng, solved = Watermark(key, scheme=Scheme(gamma=0)), random.Random(0), 0
    for task in range(100):
        tries = []
        for _ in range(10):
            samples = [{"answer": rng.choice("abcde")} for _ in range(4)]
            tries.append(mark.episode(str(task), rng=rng).choose_arguments("submit", samples))
        solved += {"answer": "a"} in tries
    assert near(solved, 100, 1 - 0.8**10)


def test_new_calls_in_a_used_context_are_still_keyed_and_found_in_a_bare_log(key, trace):
    mark, rng, log = Watermark(key, trace=trace), random.Random(0), []
    for number in range(40):
        episode = opened(mark, f"Question {number}", rng)
        samples = [{"sql": f"select {number}, {n}"} for n in range(4)]
        episode.record("run", episode.choose_arguments("run", samples))
        log.append(Stream(str(number), digest(""), [Turn(each.calls) for each in episode.turns]))
    assert mark.stats.marked == 40
    assert verify(log, key).p_value < 1e-6


def test_a_repeat_is_recorded_as_fresh_and_is_no_keyed_evidence(mark, key, trace):
    for _ in range(30):
        episode = mark.episode("The same")
        name = episode.choose(EVEN)
        episode.record(name, episode.choose_arguments(name, [{"q": 1}, {"q": 2}]))
    repeats = [line for line in lines(trace) if line["unmarked"]]
    assert len(repeats) == 28  # Each tool's calls are keyed once.
    for line in repeats:
        assert (line["unmarked"], line["draws"], "context" in line) == (
            "repeated_context",
            None,
            False,
        )
        assert line["fresh"]["tool"] == EVEN and len(line["fresh"]["call"]) == 2
    assert verify(trace, key).p_value > 0.01


def test_a_sure_step_uses_up_nothing(mark):
    for probabilities in ({"check": 1.0, "run": 0.0}, EVEN):
        episode = mark.episode("The same")
        episode.record(episode.choose(probabilities))
    assert (mark.stats.sure, mark.stats.marked) == (1, 1)


def test_a_seed_repeats_a_whole_run_but_gives_away_no_fresh_draw(key):
    def run(own_key):
        mark = Watermark(own_key, scheme=Scheme(gamma=0))
        return [mark.episode("The same", rng=random.Random(0)).choose(EVEN) for _ in range(60)]

    assert run(key) == run(key) != run(seeded_key(1))
    assert near(run(key).count("check"), 60, 0.5)


def test_there_is_no_tilt_until_the_window_is_full(key):
    recent, names = [Action("a", "0")] * 3, list("fedcba")
    assert all(keyed.tilt(key, Scheme(), recent[:n], names) == [1.0] * 6 for n in range(3))
    factors = keyed.tilt(key, Scheme(), recent, names)
    assert len(set(factors)) > 1
    assert factors[::-1] == keyed.tilt(key, Scheme(), recent, names[::-1])


def test_processes_that_share_a_trace_key_each_value_once(tmp_path):
    script = """
import sys
from pathlib import Path
from seqwm_langchain.core import memory
memory._LONGEST_WAIT = 60
shared = memory.Memory(Path(sys.argv[1]))
print(flush=True), input()
print(sum(shared.claim("key", [b"%d" % n]) for n in range(2000)))
"""
    command = [sys.executable, "-c", script, tmp_path / "new" / ".used"]
    both = [subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for _ in "ab"]
    for each in both:
        each.stdout.readline()
    for each in both:
        each.stdin.write(b"\n")
        each.stdin.flush()
    assert sum(int(each.communicate()[0]) for each in both) == 2000


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_during_a_claim_goes_on_and_shares_the_memory():
    shared = Memory()
    child = multiprocessing.get_context("fork").Process(target=shared.claim, args=("k", [b"x"]))
    with memory._lock:
        child.start()
    child.join(60)
    assert child.exitcode == 0
    assert not shared.claim("k", [b"x"])
    assert shared.claim("another key", [b"x"])


def test_the_memory_is_bounded_and_keeps_what_keeps_coming_back(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_BUCKETS", 16)
    shared = Memory(tmp_path / "used")
    shared.claim("k", [b"opening"])
    for number in range(2000):
        assert shared.claim("k", [b"%d" % number])
        assert not shared.claim("k", [b"opening"])
    assert shared.path.stat().st_size <= 16 * 32


def test_a_memory_file_that_cannot_be_used_is_named_and_the_process_remembers(mark, trace, caplog):
    trace.with_name(".trace.jsonl.used").mkdir()
    for _ in range(3):
        episode = mark.episode("The same")
        episode.record(episode.choose(EVEN))
    [warning] = warnings_in(caplog)
    assert ".trace.jsonl.used" in warning
    assert mark.stats.unmarked == {"repeated_context": 2}
