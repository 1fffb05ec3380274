"""Agents that need no model at run time, and any method's logs of them."""

import itertools
import random
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.detection.views import changed
from benchmarks.evaluation.methods.base import Distribution, Log, Method, Record, seeded_key
from benchmarks.evaluation.search import task
from benchmarks.workloads import RealDrafts, Workload
from seqwm_langchain.core.actions import Action, Stream, digest

DRAFTS = 4
_REQUESTS_AN_EPISODE = 6


class Step(NamedTuple):
    """The model at one turn: each tool's probability, and sampled arguments for each tool."""

    probabilities: Distribution
    samples: Mapping[str, Sequence[object]]
    request: task.Request | None = None


class Agent(NamedTuple):
    """A source of episodes, each a request and its steps. `calls`: where the source runs out."""

    name: str
    episodes: Callable[[random.Random], Iterator[tuple[str, list[Step]]]]
    calls: int = 10**9


@cache
def real_drafts(data: Path, file: str) -> Agent:
    """Each task once. The drafts are the first calls of its real runs."""
    source = RealDrafts(data, file, DRAFTS)
    tools = sorted({name for calls in source.tasks.values() for name, _ in calls})

    def episodes(rng: random.Random) -> Iterator[tuple[str, list[Step]]]:
        for request, turns in source.episodes(len(source.tasks), rng):
            yield request, [_step(tools, drafts) for drafts in turns]

    return Agent(file, episodes, len(source.tasks))


@cache
def search() -> Agent:
    """The served model's recorded answers. It meets every request once before any comes again."""
    tools = [each["function"]["name"] for each in task.DEFINITIONS]
    answers = task.recorded().items()
    pools = {request: _step(tools, list(filter(None, calls))) for request, calls in answers}

    def step(request: task.Request, rng: random.Random) -> Step:
        probabilities, written, _ = pools[request]
        # A floor can force a tool that no answer called. It borrows the others' arguments.
        every = [arguments for each in written.values() for arguments in each]
        samples = {name: rng.choices(written.get(name, every), k=DRAFTS) for name in tools}
        return Step(probabilities, samples, request)

    def episodes(rng: random.Random) -> Iterator[tuple[str, list[Step]]]:
        rounds = (each for _ in itertools.count() for each in rng.sample(list(pools), len(pools)))
        while True:
            asked = list(itertools.islice(rounds, _REQUESTS_AN_EPISODE))
            yield " ".join(each.text for each in asked), [step(each, rng) for each in asked]

    return Agent(f"search {digest(task.SAMPLES.read_text())}", episodes)


@cache
def simulated(data: Path, name: str) -> Agent:
    """A reference workload. Its arguments are fresh at every call, and never in doubt."""
    workload = Workload(data, name)

    def episodes(rng: random.Random) -> Iterator[tuple[str, list[Step]]]:
        for script in workload.scripts(10**9, rng):
            yield script.request, [Step(p, dict.fromkeys(p, (own,))) for p, own in script.steps]

    return Agent(name, episodes)


def _step(tools: Sequence[str], calls: Sequence[tuple[str, object]]) -> Step:
    counts = Counter(name for name, _ in calls)
    samples = {tool: [arguments for name, arguments in calls if name == tool] for tool in counts}
    return Step({tool: counts[tool] / len(calls) for tool in tools}, samples)


class Trial:
    """One key's agent, which plays on as longer logs are asked for.

    Attributes:
        played: Each step so far, with the tool and the arguments that were picked.
    """

    def __init__(self, agent: Agent, method: Method, seed: object) -> None:
        self.key = seeded_key(seed)
        self.played: list[tuple[Step, str, object]] = []
        self._method, self._rng = method, random.Random(f"agent {seed}")
        self._episodes = agent.episodes(random.Random(f"episodes {seed}"))
        self._streams: list[Stream] = []

    def log(self, calls: int) -> Log:
        """The first `calls` calls."""
        while len(self.played) < calls:
            self._play(*next(self._episodes))
        log = []
        for stream in self._streams:
            if calls > 0:
                log.append(replace(stream, turns=stream.turns[:calls]))
                calls -= len(stream.turns)
        return log

    def _play(self, request: str, steps: list[Step]) -> None:
        player = self._method.player(self.key, request, len(self.played), self._rng)
        for step in steps:
            name = player.choose(step.probabilities)
            arguments = player.choose_arguments(name, step.samples[name])
            player.record(name, arguments)
            self.played.append((step, name, arguments))
        self._streams.append(player.stream)


def transcript(log: Log) -> Log:
    """What someone else's log holds: requests, offered tools, names and arguments."""
    return changed(log, lambda turn: Record(turn.calls, turn.offered))


def names_only(log: Log) -> Log:
    """Offered tools, and the names that were called."""
    bare = changed(log, lambda turn: Record((Action(turn.name),), turn.offered))
    return [replace(stream, request=None) for stream in bare]
