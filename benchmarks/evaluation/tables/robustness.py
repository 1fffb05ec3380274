"""How often each mark is found in an edited log."""

import random
from collections import Counter
from collections.abc import Callable
from functools import partial

from benchmarks.evaluation import edits, replay, report
from benchmarks.evaluation.methods import DEFAULT, NAMES, NO_TILT, UNMARKED, marks, methods
from benchmarks.evaluation.methods.agentmark import AgentMark
from benchmarks.evaluation.methods.base import Log, Method, records
from benchmarks.evaluation.methods.seqwm import SeqWM
from benchmarks.evaluation.replay import Agent, Trial
from benchmarks.evaluation.study import Study
from benchmarks.workloads import real_streams
from seqwm_langchain import Scheme
from seqwm_langchain.core.keyed import draw_context

_Edit = Callable[[Log, random.Random], Log]
_EDITS: dict[str, _Edit] = {
    "No edit": lambda log, rng: log,
    "20% of calls deleted": partial(edits.delete, share=0.2),
    "50% of calls deleted": partial(edits.delete, share=0.5),
    "First half of each episode cut": edits.truncate,
    "A call inserted before 20%": partial(edits.insert, share=0.2),
    "20% swapped with the next": partial(edits.swap, share=0.2),
    "Each episode shuffled": edits.shuffle,
    "20% of arguments rewritten": partial(edits.rewrite, share=0.2),
    "All arguments rewritten": partial(edits.rewrite, share=1.0),
    "Tools renamed": edits.rename,
    "Among 4 times as many unmarked": lambda log, rng: _diluted(log, rng, 4),
    "Never marked (false detections)": lambda log, rng: _unmarked(len(records(log)), rng),
}
_MAIN_EDITS = {
    name: _EDITS[name]
    for name in (
        "No edit",
        "20% of calls deleted",
        "First half of each episode cut",
        "Each episode shuffled",
        "All arguments rewritten",
    )
}
_ONE_BACK = "`Scheme(draw_window=1)`"


def robustness(study: Study) -> str:
    """How often our schemes are detected in edited logs of the served model's answers."""
    compared = [marks()[DEFAULT], marks()[NAMES], SeqWM(_ONE_BACK, Scheme(draw_window=1))]
    sizes = study.sizes
    return _table(study, replay.search(), compared, _EDITS, sizes.search_calls, sizes.trials)


def baselines(study: Study) -> str:
    """The same for every method on `support`, where a tool's name holds enough doubt for all."""
    compared = [method for label, method in marks().items() if label != NO_TILT]
    compared.insert(-1, AgentMark(rebuilt=True))
    agent, sizes = replay.simulated(study.data, "support"), study.sizes
    return _table(study, agent, compared, _MAIN_EDITS, sizes.support_calls, sizes.long_trials)


def contexts(study: Study) -> str:
    """How many turns of real, unmarked agents come in a draw context that is new to their file."""
    turns, new = 0, Counter[int]()
    for path in sorted((study.data / "streams").glob("*.jsonl")):
        # Tasks repeat in these files, and a repeated task repeats its contexts under any window.
        streams = {stream.request: stream for stream in real_streams(path)}.values()
        befores = []
        for stream in streams:
            calls = []
            for turn in stream.turns:
                befores.append((stream.request, calls[-3:]))
                calls += turn.calls
        turns += len(befores)
        for window in (1, 2, 3):
            scheme = Scheme(draw_window=window)
            new[window] += len({draw_context(scheme, *before) for before in befores})
    shares = ", ".join(f"{count / turns:.0%} at {window}" for window, count in new.items())
    return f"Of {turns:,} turns of real agents, the share in a new context is {shares}."


def _table(
    study: Study,
    agent: Agent,
    compared: list[Method],
    changes: dict[str, _Edit],
    calls: int,
    keys: int,
) -> str:
    def column(method: Method) -> list[str]:
        own, bare = Counter[str](), Counter[str]()
        for seed in range(keys):
            trial, rng = Trial(agent, method, seed), random.Random(seed)
            for name, edit in changes.items():
                log = edit(trial.log(calls), rng)
                own[name] += method.test(trial.key, log).detected
                bare[name] += method.test(trial.key, replay.transcript(log)).detected
        return [f"{100 * own[name] / keys:.0f} / {100 * bare[name] / keys:.0f}" for name in changes]

    name = "edited", agent.name, list(changes), calls, keys
    columns = [study.scores.get((name, m.label, m.encoder), column, m) for m in compared]
    header = [f"% detected in {calls} calls: trace / bare log", *(m.label for m in compared)]
    return report.table(header, zip(changes, *columns, strict=True))


def _unmarked(calls: int, rng: random.Random) -> Log:
    return Trial(replay.search(), methods()[UNMARKED], rng.random()).log(calls)


def _diluted(log: Log, rng: random.Random, times: int) -> Log:
    mixed = [*log, *_unmarked(times * len(records(log)), rng)]
    return rng.sample(mixed, len(mixed))
