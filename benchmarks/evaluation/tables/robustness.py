"""How often each mark is found in an edited log of the served model's recorded answers."""

import random
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

from benchmarks.evaluation import edits, replay, report
from benchmarks.evaluation.methods import NO_TILT, UNMARKED, marks, methods
from benchmarks.evaluation.methods.agentmark import AgentMark
from benchmarks.evaluation.methods.base import Log, Method
from benchmarks.evaluation.replay import Trial
from benchmarks.evaluation.study import Study
from benchmarks.workloads import real_streams
from seqwm_langchain import Scheme
from seqwm_langchain.core.keyed import draw_context

_EDITS: dict[str, Callable[[Log, random.Random], Log]] = {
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
}
_DILUTION = 4


def robustness(study: Study) -> str:
    """Detection rates by edit and method, from the method's own log and from a transcript."""
    compared = [method for label, method in marks().items() if label != NO_TILT]
    compared.insert(-1, AgentMark(rebuilt=True))
    found = {method.label: _detected(study, method) for method in compared}
    rows = [[edit, *(each[edit] for each in found.values())] for edit in found[compared[0].label]]
    return report.table([f"{study.sizes.log_calls} calls: own log / transcript", *found], rows)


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


def _detected(study: Study, method: Method) -> dict[str, str]:
    agent, trials, calls = replay.search(), study.sizes.trials, study.sizes.log_calls

    def compute() -> dict[str, str]:
        own, bare = Counter[str](), Counter[str]()
        for seed in range(trials):
            trial = Trial(agent, method, seed)
            for edit, log in _edited(trial.log(calls), calls, seed):
                own[edit] += method.test(trial.key, log).detected
                bare[edit] += method.test(trial.key, replay.transcript(log)).detected
        return {e: f"{100 * own[e] / trials:.0f} / {100 * bare[e] / trials:.0f}" for e in own}

    name = "robustness", method.label, method.encoder, agent.name, trials, calls
    return study.scores.get(name, compute)


def _edited(log: Log, calls: int, seed: int) -> Iterator[tuple[str, Log]]:
    rng = random.Random(seed)
    for name, edit in _EDITS.items():
        yield name, edit(log, rng)
    plain = Trial(replay.search(), methods()[UNMARKED], f"unmarked {seed}")
    mixed = [*log, *plain.log(_DILUTION * calls)]
    yield f"Among {_DILUTION} times as many unmarked", rng.sample(mixed, len(mixed))
    yield "Never marked (false detections)", plain.log(calls)
