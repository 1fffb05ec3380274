"""How many calls each method needs, on agents with real doubt and with simulated doubt."""

import math
import random
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, islice
from statistics import fmean

from benchmarks.evaluation import replay, report
from benchmarks.evaluation.methods import marks
from benchmarks.evaluation.methods.agentmark import AgentMark, coded_bits
from benchmarks.evaluation.methods.base import Log, Method
from benchmarks.evaluation.replay import Agent, Step, Trial
from benchmarks.evaluation.study import Study
from seqwm_langchain.core.actions import digest

POWER = 0.9
_LADDER = sorted(
    {
        10**decade * step // 10
        for decade in range(5)
        for step in (10, 13, 16, 20, 25, 32, 40, 50, 65, 80)
    }
)
_GRADES: dict[str, Callable[[Log], Log]] = {
    "Trace": lambda log: log,
    "bare log": replay.transcript,
    "names only": replay.names_only,
}
_DRAFTS = {"mini-swe-agent": "terminalbench-miniswe", "Capy": "terminalbench-capy"}


def real(study: Study) -> str:
    """The calls needed where the drafts are real models' answers."""
    agents = {title: replay.real_drafts(study.data, file) for title, file in _DRAFTS.items()}
    agents["Search"] = replay.search()
    return _table(study, agents, list(_GRADES)[:2], study.sizes.trials, study.sizes.most_calls)


def simulated(study: Study) -> str:
    """The calls needed on the reference workloads."""
    agents = {f"`{name}`": replay.simulated(study.data, name) for name in ("support", "office")}
    trial, calls = Trial(agents["`support`"], AgentMark(), 0), 10 * study.sizes.long_calls
    bits = study.scores.get(("bits", calls), lambda: coded_bits(trial.key, trial.log(calls)))
    capacity = f"Our AgentMark carries {bits / calls:.3f} bits a step on `support`."
    needed = _table(
        study, agents, list(_GRADES), study.sizes.long_trials, study.sizes.most_simulated
    )
    return f"{needed}\n\n{capacity}"


def _table(study: Study, agents: dict[str, Agent], grades: list[str], keys: int, most: int) -> str:
    doubts = (_doubt(agent, most) for agent in agents.values())
    rows = [["Bits of doubt: name + arguments", *doubts]]
    for label, method in marks().items():
        cells = (_needed(study, method, agent, grades, keys, most) for agent in agents.values())
        rows.append([label, *map(" / ".join, cells)])
    return report.table([" / ".join(grades), *agents], rows)


def _needed(
    study: Study, method: Method, agent: Agent, grades: list[str], keys: int, most: int
) -> list[str]:
    """By grade of log, the first length on the ladder at which `POWER` of logs are detected.

    Where the agent's tasks run out first, the share that all of them give.
    """
    most = min(most, agent.calls)
    trials = [Trial(agent, method, seed) for seed in range(keys)]

    def compute(grade: Callable[[Log], Log]) -> str:
        if found := _search(trials, method, grade, [*(n for n in _LADDER if n < most), most]):
            return f"{found:,}"
        if most < agent.calls:
            return "–"
        return f"({fmean(method.test(t.key, grade(t.log(most))).detected for t in trials):.0%})"

    name = "calls", method.encoder, agent.name, keys, most
    return [study.scores.get((name, grade), compute, _GRADES[grade]) for grade in grades]


def _search(
    trials: list[Trial], method: Method, grade: Callable[[Log], Log], lengths: Sequence[int]
) -> int | None:
    allowed = len(trials) - math.ceil(POWER * len(trials))

    def enough(length: int) -> bool:
        missed = (not method.test(t.key, grade(t.log(length))).detected for t in trials)
        return all(count <= allowed for count in accumulate(missed))

    return next(filter(enough, lengths), None)


def _doubt(agent: Agent, count: int) -> str:
    """The mean entropy of the tool's name, and of its sampled arguments, over `count` episodes."""
    steps = [step for _, each in islice(agent.episodes(random.Random(0)), count) for step in each]
    name = fmean(_bits(step.probabilities.values()) for step in steps)
    return f"{name:.2f} + {fmean(map(_bits_in_arguments, steps)):.2f}"


def _bits_in_arguments(step: Step) -> float:
    counts = {
        name: Counter(map(digest, step.samples[name]))
        for name, p in step.probabilities.items()
        if p
    }
    return sum(step.probabilities[name] * _bits(each.values()) for name, each in counts.items())


def _bits(weights: Iterable[float]) -> float:
    weights = [weight for weight in weights if weight]
    return sum(weight * math.log2(sum(weights) / weight) for weight in weights) / sum(weights)
