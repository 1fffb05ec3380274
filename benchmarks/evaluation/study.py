"""The settings of one run, and the agent loop that plays every method in an environment."""

import random
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.evaluation import model
from benchmarks.evaluation.cache import Cache
from benchmarks.evaluation.environments.alfworld import ALFWorld, DoubtingPlanner
from benchmarks.evaluation.environments.base import Task
from benchmarks.evaluation.environments.oasis import Reddit
from benchmarks.evaluation.environments.toolbench import ToolBench
from benchmarks.evaluation.methods.base import Distribution, Method, seeded_key
from benchmarks.evaluation.model import Seen
from seqwm_langchain import Key
from seqwm_langchain.core.actions import Stream

ENVIRONMENTS = TOOLBENCH, ALFWORLD, OASIS = "ToolBench", "ALFWorld", "OASIS"
PLANNER = "planner"
GUIDED = {TOOLBENCH: 3, ALFWORLD: 3, OASIS: 2, PLANNER: 3}


def _size(default: int, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Sizes:
    """How much to run. Each field is a flag, and the defaults made the published tables."""

    trials: int = _size(200, "keys for each figure from real answers")
    long_trials: int = _size(50, "keys for each figure from a simulated workload")
    live_keys: int = _size(2, "keys that meet each search request on the server")
    most_calls: int = _size(4000, "the longest log of real answers that is tried")
    most_simulated: int = _size(1000, "the longest simulated log that is tried")
    search_calls: int = _size(48, "calls in a search log that is then edited")
    support_calls: int = _size(300, "calls in a `support` log that is then edited")
    rounds: int = _size(5, "how often each key meets each search request")
    long_calls: int = _size(
        5000, "calls that an imitator learns from, or a key's tools are counted in"
    )
    imitated_calls: int = _size(1500, "calls that an imitator makes")
    keys: int = _size(10, "keys on ToolBench and OASIS")
    queries: int = _size(30, "ToolBench queries, up to 204")
    oasis_steps: int = _size(100, "steps in an OASIS run")
    game_keys: int = _size(3, "keys on ALFWorld")
    games: int = _size(1, "ALFWorld games for the model, up to 134")
    planner_games: int = _size(16, "ALFWorld games for the simulated planner")
    game_steps: int = _size(50, "the most steps in an ALFWorld game")
    memory: int = _size(1, "how many of its last calls the model sees")


class Run(NamedTuple):
    """One key's log in an environment, and each episode's outcome."""

    key: Key
    log: list[Stream]
    outcomes: list[dict[str, float]]
    rng: random.Random


@dataclass
class Study:
    """Where data and results live, and which model acts."""

    data: Path
    folder: Path
    sizes: Sizes
    model: str
    base_url: str | None = None

    def __post_init__(self) -> None:
        self.answers = Cache(self.folder / "answers.db")
        self.rollouts = Cache(self.folder / "rollouts.db")
        self.scores = Cache(self.folder / "scores.db")

    @property
    def has_games(self) -> bool:
        """Whether the data folder holds ALFWorld's games. A made-up one does not."""
        return (self.data / "alfworld").is_dir()

    def runs(self, environment: str, methods: Iterable[Method]) -> dict[str, list[Run]]:
        """Each method's run under each key, by label."""
        methods = list(methods)
        tasks, steps, keys = self._shape(environment)
        agent = self._agent(environment), environment, steps
        runs = {
            m.label: [Run(seeded_key(seed), [], [], random.Random()) for seed in range(keys)]
            for m in methods
        }
        # A mark remembers its earlier episodes, so a run that did not end is played from its start.
        ended = {
            (method.label, seed): (agent, method.encoder, seed, tasks - 1) in self.rollouts
            for method in methods
            for seed in range(keys)
        }
        for number in range(tasks):  # Outermost, because a game takes seconds to load.
            if sys.stderr.isatty():
                print(f"{environment} {number + 1}/{tasks}", end="\r", file=sys.stderr, flush=True)
            for method in methods:
                for seed, run in enumerate(runs[method.label]):
                    name = agent, method.encoder, seed, number
                    fetch = self.rollouts.get if ended[method.label, seed] else self.rollouts.renew
                    stream, outcome = fetch(
                        name, self._play, environment, number, seed, method, run
                    )
                    run.log.append(stream)
                    run.outcomes.append(outcome)
        return runs

    def _shape(self, environment: str) -> tuple[int, int, int]:
        """The number of tasks, of steps in each at most, and of keys."""
        sizes = self.sizes
        return {
            TOOLBENCH: (sizes.queries, 6, sizes.keys),
            ALFWORLD: (sizes.games, sizes.game_steps, sizes.game_keys),
            OASIS: (1, sizes.oasis_steps, sizes.keys),
            PLANNER: (sizes.planner_games, sizes.game_steps, sizes.game_keys),
        }[environment]

    def _agent(self, environment: str) -> tuple[object, ...]:
        if environment == PLANNER:
            return ()
        return self.model, self.base_url, self.sizes.memory

    def _play(
        self, environment: str, number: int, seed: int, method: Method, run: Run
    ) -> tuple[Stream, dict[str, float]]:
        starts: dict[str, Callable[[], Task]] = {
            TOOLBENCH: lambda: ToolBench(self.data, number),
            ALFWORLD: lambda: ALFWorld(self.data, number),
            OASIS: lambda: Reddit(seed),
            PLANNER: lambda: DoubtingPlanner(self.data, number, seed, self.answers),
        }
        task, steps = starts[environment](), self._shape(environment)[1]
        (rng := run.rng).seed(f"{environment} {number} {seed}")
        player = method.player(run.key, task.request, sum(len(s.turns) for s in run.log), rng)
        seen: Seen = []
        while task.tools and len(seen) < steps:
            name = player.choose(task.simulated() or self._ask(task, seen))
            arguments, result = task.call(name)
            player.record(name, arguments)
            seen.append((name, result))
        return player.stream, task.outcome()

    def _ask(self, task: Task, seen: Seen) -> Distribution:
        if len(task.tools) == 1:
            return dict.fromkeys(task.tools, 1.0)
        prompt = task.request, seen[-self.sizes.memory :], task.tools
        question = self.model, self.base_url, prompt
        return self.answers.get(question, model.probabilities, *question)
