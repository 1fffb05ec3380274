"""What one fixed key does to an agent that meets the same context again, and what the cure costs.

The agents are simulated: their doubts are set, and a real `Watermark` settles them.
Run: python -m benchmarks.evaluation.one_key
"""

import argparse
import logging
import math
import os
import pickle
import random
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.evaluation.methods.base import seeded_key
from benchmarks.evaluation.report import table
from seqwm_langchain import Key, Scheme, Watermark, verify
from seqwm_langchain.agents.episode import Episode
from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Action, Stream, Turn, digest

SCHEME = Scheme(gamma=0)
EVEN = {"check_query": 0.5, "run_query": 0.5}
Play = Callable[[Episode, random.Random], bool]
Converse = Callable[[str, Play], bool]


def _opened(episode: Episode) -> Episode:
    episode.record("list_tables")
    episode.record("get_schema", {"table": "orders"})
    return episode


def _checks_first(episode: Episode, rng: random.Random) -> bool:
    return _opened(episode).choose(EVEN) == "check_query"


def _allowed(episode: Episode, rng: random.Random) -> bool:
    return episode.choose(EVEN) == "check_query"


def _right(chance: float, episode: Episode, rng: random.Random) -> bool:
    drafts = [0 if rng.random() < chance else rng.randint(1, 2) for _ in range(4)]
    return episode.choose_arguments("submit", [{"answer": each} for each in drafts])["answer"] == 0


MEASURES: dict[str, tuple[Callable[[Converse, str], bool], float]] = {
    "A 50% tool after a fixed opening": (lambda run, task: run(task, _checks_first), 0.5),
    "pass@10, where one try passes 30%": (
        lambda run, task: any(run(task, partial(_right, 0.3)) for _ in range(10)),
        1 - 0.7**10,
    ),
    "All five tries get a refused 50% tool": (
        lambda run, task: not any(run(task, _allowed) for _ in range(5)),
        0.5**5,
    ),
    "A vote of five is right, where one is 70%": (
        lambda run, task: sum(run(task, partial(_right, 0.7)) for _ in range(5)) > 2,
        sum(math.comb(5, n) * 0.7**n * 0.3 ** (5 - n) for n in (3, 4, 5)),
    ),
}


def _in_own_process(work: Callable[[], bool]) -> bool:
    read, write = os.pipe()
    if not (child := os.fork()):
        try:
            os.write(write, pickle.dumps(work()))
        finally:
            os._exit(0)
    os.close(write)
    with os.fdopen(read, "rb") as pipe:
        outcome = pickle.load(pipe)
    os.waitpid(child, 0)
    return outcome


def _conversing(way: str, key: Key, trace: Path, rng: random.Random) -> Converse:
    lasting = Watermark(key, scheme=SCHEME)
    config = {"metadata": {"seqwm": way != "Unmarked"}}

    def converse(request: str, play: Play) -> bool:
        own = random.Random(rng.random())
        if way == "A process for each conversation":
            mark = partial(Watermark, key, scheme=SCHEME, trace=trace)
            return _in_own_process(lambda: play(mark().episode(request, rng=own), own))
        mark = Watermark(key, scheme=SCHEME) if way == "Without the memory" else lasting
        return play(mark.episode(request, rng=own, config=config), own)

    return converse


def behaviour(tasks: int) -> str:
    """Each measure under one key, over `tasks` different requests."""
    ways = "Unmarked", "One process", "A process for each conversation", "Without the memory"
    rows = []
    for name, (measure, exact) in MEASURES.items():
        noise = 1.96 * math.sqrt(exact * (1 - exact) / tasks)
        rows.append([name, f"{exact:.1%} ± {100 * noise:.1f}"])
        for way in ways:
            with tempfile.TemporaryDirectory() as folder:
                rng = random.Random(f"{name} {way}")
                run = _conversing(way, seeded_key(0), Path(folder, "trace.jsonl"), rng)
                rows[-1].append(f"{sum(measure(run, str(n)) for n in range(tasks)) / tasks:.1%}")
    return table(["", "Expected", *ways], rows)


def _query(episode: Episode, about: object, wordings: int, rng: random.Random) -> None:
    drafts = [{"sql": f"{about} {rng.randrange(wordings)}"} for _ in range(4)]
    episode.record("run_query", episode.choose_arguments("run_query", drafts))


def _doubts_its_tool(episode: Episode, request: str, rng: random.Random) -> None:
    episode.record(episode.choose(EVEN), {"sql": request})


AGENTS: dict[str, tuple[int, Callable[[Episode, str, random.Random], None]]] = {
    "Every request is new": (10**9, lambda e, request, rng: _query(e, request, 8, rng)),
    "A fixed opening, then a query for a new request": (
        10**9,
        lambda e, request, rng: _query(_opened(e), request, 8, rng),
    ),
    "A fixed opening, then a doubt of the tool alone": (
        10**9,
        lambda e, request, rng: _doubts_its_tool(_opened(e), request, rng),
    ),
    "Ten requests recur, each with 100 wordings of its query": (
        10,
        lambda e, request, rng: _query(e, request, 100, rng),
    ),
    "Ten requests recur, each with 8 wordings": (
        10,
        lambda e, request, rng: _query(e, request, 8, rng),
    ),
}


def bare_log(keys: int, conversations: int = 50) -> str:
    """The median p-value of a bare log of `conversations`, each with one turn in doubt."""

    def p_value(name: str, seed: int, remembers: bool) -> float:
        key, rng, log = seeded_key(seed), random.Random(seed), []
        (requests, play), lasting = AGENTS[name], Watermark(key, scheme=SCHEME)
        for number in range(conversations):
            request = str(rng.randrange(requests))
            mark = lasting if remembers else Watermark(key, scheme=SCHEME)
            play(episode := mark.episode(request, rng=rng), request, rng)
            turns = [Turn(turn.calls) for turn in episode.turns]
            log.append(Stream(str(number), digest(request), turns, time=f"{number:06}"))
        return verify(log, key, scheme=SCHEME, calibration_keys=0).p_value

    def median(name: str, remembers: bool) -> str:
        return f"{statistics.median(p_value(name, n, remembers) for n in range(keys)):.1g}"

    rows = [[name, median(name, True), median(name, False)] for name in AGENTS]
    return table(["The agent", "With the memory", "Without"], rows)


def lasting_shift(keys: int = 5000) -> str:
    """How far the tilt moves a tool's frequency for good, after the same three tool names."""
    recent, rows = [Action("lookup")] * 3, []
    tilts = [keyed.tilt(seeded_key(n), Scheme(), recent, list(EVEN)) for n in range(keys)]
    for own in (0.5, 0.9, 0.99):
        shifts = sorted(abs(own * a / (own * a + (1 - own) * b) - own) for a, b in tilts)
        points = [f"{100 * shifts[int(share * keys)]:.1f}" for share in (0.5, 0.9, 0.99)]
        rows.append([f"{own:.0%}", *points])
    return table(["The tool's own chance", "Median key", "1 key in 10", "1 key in 100"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.evaluation.one_key", description=__doc__)
    parser.add_argument("--tasks", type=int, default=400)
    parser.add_argument("--keys", type=int, default=21)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    for text in (lasting_shift(), bare_log(options.keys), behaviour(options.tasks)):
        print(text, end="\n\n", flush=True)
