"""What a mark in the tool names buys against an imitator, and what it costs the agent."""

import random
from collections import Counter
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.evaluation import imitators, replay, report
from benchmarks.evaluation.methods import DEFAULT, NAMES, PAPER, UNMARKED, methods
from benchmarks.evaluation.methods.base import Log, Method, records, seeded_key
from benchmarks.evaluation.study import PLANNER, TOOLBENCH, Run, Study

_UNLIKELY = 0.01


class _LongRun(NamedTuple):
    """One key's run on `support`.

    Attributes:
        lesson: All of its names.
        start: As many of them as an imitator calls.
        unlikely: The share of calls to a tool that the model gave under 1%.
        shift: The total variation between its tools' frequencies and what the model would give.
    """

    lesson: Log
    start: Log
    unlikely: float
    shift: float


def imitation(study: Study) -> str:
    """How often the names that an imitator calls are detected."""
    rows = []
    for label in (NAMES, DEFAULT, PAPER):
        found = [
            _imitated(study, methods()[label], seed) for seed in range(study.sizes.long_trials)
        ]
        rows.append([label, *(f"{fmean(column):.0%}" for column in zip(*found, strict=True))])
    header = ["The agent itself", "n-gram", "Neural", "Control: n-gram", "Control: neural"]
    return report.table([f"Detected in {study.sizes.imitated_calls:,} names", *header], rows)


def price(study: Study) -> str:
    """Each scheme's cost, for a planner in ALFWorld, on `support` and for a model on ToolBench."""
    compared = [methods()[label] for label in (UNMARKED, DEFAULT, NAMES, PAPER)]
    # Under the paper's floor the planner wanders, and a single game takes minutes of replanning.
    games = study.runs(PLANNER, compared[:-1]) if study.has_games else {}
    queries = study.runs(TOOLBENCH, compared)
    plain, columns = 100 * _outcomes(queries[UNMARKED], "relevant"), {}
    for method in compared:
        asked = queries[method.label]
        change = report.interval(100 * _outcomes(asked, "relevant") - plain, "+.1f")
        long_runs = (_long_run(study, method, seed) for seed in range(study.sizes.long_trials))
        unlikely, shifts = zip(*((run.unlikely, run.shift) for run in long_runs), strict=True)
        columns[method.label] = (_games(games, method.label) if method.label in games else {}) | {
            "`support`: calls to a tool under 1%": f"{fmean(unlikely):.1%}",
            "`support`: one key's shift, mean (worst)": f"{fmean(shifts):.1%} ({max(shifts):.1%})",
            "ToolBench: relevant calls": f"{plain.mean():.1f}%"
            if method.label == UNMARKED
            else change,
            "ToolBench: calls in a loop": f"{_looping(asked):.1%}",
        }
    rows = [[row, *(c.get(row, "Not run") for c in columns.values())] for row in columns[UNMARKED]]
    return report.table(["", *columns], rows)


def _games(games: dict[str, list[Run]], label: str) -> dict[str, str]:
    runs, plain = games[label], _outcomes(games[UNMARKED], "steps")
    won, change = _outcomes(runs, "won"), report.interval(_outcomes(runs, "steps") - plain, "+.1f")
    return {
        "ALFWorld: games won": f"{won.sum():.0f} of {won.size}",
        "ALFWorld: steps a game": f"{plain.mean():.1f}" if label == UNMARKED else change,
        "ALFWorld: calls in a loop": f"{_looping(runs):.1%}",
    }


def _imitated(study: Study, method: Method, seed: int) -> list[bool]:
    """Which names are detected: the agent's, its imitators', an unmarked agent's imitators'."""
    name = seed, study.sizes.long_calls, study.sizes.imitated_calls

    def imitations(lesson: Log) -> list[Log]:
        offered, rng = lesson[0].turns[0].offered, random.Random(seed)
        learnt = imitators.n_gram(lesson), imitators.neural(lesson)
        return [imitators.run(each, offered, study.sizes.imitated_calls, rng) for each in learnt]

    def controls() -> list[Log]:
        return imitations(_long_run(study, methods()[UNMARKED], seed).lesson)

    def compute() -> list[bool]:
        run = _long_run(study, method, seed)
        logs = run.start, *imitations(run.lesson), *study.rollouts.get(("controls", name), controls)
        return [method.test(seeded_key(seed), log).detected for log in logs]

    return study.scores.get(("imitated", name, method.encoder), compute)


def _long_run(study: Study, method: Method, seed: int) -> _LongRun:
    calls, fewer = study.sizes.long_calls, study.sizes.imitated_calls

    def compute() -> _LongRun:
        trial = replay.Trial(replay.simulated(study.data, "support"), method, seed)
        played = records(trial.log(calls))
        excess = Counter(record.name for record in played)
        for record in played:
            excess.subtract(record.distribution)
        return _LongRun(
            *(replay.names_only(trial.log(length)) for length in (calls, fewer)),
            unlikely=fmean(record.distribution[record.name] < _UNLIKELY for record in played),
            shift=sum(map(abs, excess.values())) / 2 / calls,
        )

    return study.rollouts.get(("long run", method.encoder, seed, calls, fewer), compute)


def _looping(runs: Sequence[Run]) -> float:
    """The share of calls that end a run of one, two or three calls made twice in a row."""
    episodes = [stream.names for run in runs for stream in run.log]
    return fmean(
        any(
            end >= 2 * n and names[end - 2 * n : end - n] == names[end - n : end] for n in (1, 2, 3)
        )
        for names in episodes
        for end in range(1, len(names) + 1)
    )


def _outcomes(runs: Sequence[Run], name: str) -> NDArray[np.float64]:
    """A row for each key, a column for each task."""
    return np.array([[outcome[name] for outcome in run.outcomes] for run in runs], dtype=float)
