"""The reference workloads: real agents' drafts, and their scripts replayed with simulated doubt.

At each call of a script the model is in doubt with some chance: the script's tool then gets
U(0.4, 0.9), and two others split the rest. Otherwise it gets 0.998. Others are weighted by how
often they follow the previous tool in the file. After a different pick the script goes on.
"""

import json
import random
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from seqwm_langchain import Watermark
from seqwm_langchain.core.actions import Action, Stream, Turn, digest

WORKLOADS = {"support": ("taubench-airline", 0.35), "office": ("workbench", 0.12)}
"""name: (file under streams/, chance of doubt)"""


@dataclass
class Script:
    """One episode: a fresh request, and for each call the probabilities and fresh arguments."""

    request: str
    steps: list[tuple[dict[str, float], dict[str, str]]]


def real_streams(path: Path) -> list[Stream]:
    """The unmarked episodes in one file of streams/."""
    streams = []
    for line in path.read_text().splitlines():
        episode = json.loads(line)
        offered = episode["tools"] and tuple(episode["tools"])
        turns = [
            Turn(tuple(Action(*c) for c in step), offered) for step in episode["steps"] if step
        ]
        if turns:
            streams.append(Stream(episode["id"], episode["request"], turns))
    return streams


class Workload:
    """A source of scripts."""

    def __init__(self, data: Path, name: str, doubt: float | None = None) -> None:
        file, usual_doubt = WORKLOADS[name]
        self.doubt = usual_doubt if doubt is None else doubt
        streams = real_streams(data / "streams" / f"{file}.jsonl")
        self.episodes = [stream.names for stream in streams]
        offered = {name for stream in streams for name in stream.turns[0].offered or ()}
        self.tools = sorted(offered.union(*self.episodes))
        self._follows: defaultdict[str | None, Counter[str]] = defaultdict(Counter)
        for names in self.episodes:
            for previous, name in zip([None, *names], names, strict=False):
                self._follows[previous][name] += 1

    def scripts(self, calls: int, rng: random.Random) -> Iterator[Script]:
        """Episodes with exactly `calls` calls in all."""
        while calls > 0:
            names = rng.choice(self.episodes)[:calls]
            calls -= len(names)
            steps = [
                (self._probabilities(previous, name, rng), {"id": rng.randbytes(8).hex()})
                for previous, name in zip([None, *names], names, strict=False)
            ]
            yield Script(f"request {rng.randbytes(8).hex()}", steps)

    def run(self, mark: Watermark, calls: int, rng: random.Random) -> list[Stream]:
        """Play `calls` calls through `mark`, and return what its trace holds."""
        streams = []
        for script in self.scripts(calls, rng):
            episode = mark.episode(script.request, rng=rng)
            for probabilities, arguments in script.steps:
                episode.record(episode.choose(probabilities), arguments)
            streams.append(Stream(script.request, digest(script.request), episode.turns))
        return streams

    def _probabilities(
        self, previous: str | None, name: str, rng: random.Random
    ) -> dict[str, float]:
        others = {tool: self._follows[previous][tool] + 0.02 for tool in self.tools if tool != name}
        if rng.random() >= self.doubt:
            total = sum(others.values())
            return {name: 0.998} | {tool: 0.002 * w / total for tool, w in others.items()}
        own, split = rng.uniform(0.4, 0.9), rng.random()
        probabilities = dict.fromkeys(self.tools, 0.0) | {name: own}
        for share in (split, 1 - split):
            loser = rng.choices(list(others), list(others.values()))[0]
            probabilities[loser] = (1 - own) * share
            del others[loser]
        return probabilities


DRAFTS = ("terminalbench-miniswe", "terminalbench-capy")
"""The files under streams/ that hold five runs of each task."""

Sample = tuple[str, dict[str, str]]
"""A sampled call: a tool's name and its arguments."""


class Drafts:
    """Episodes whose turns each come as several sampled calls, as `SampledBackbone` gets them."""

    def episodes(self, calls: int, rng: random.Random) -> Iterator[tuple[str, list[list[Sample]]]]:
        """Each episode's request, and the samples of each of its turns."""
        raise NotImplementedError

    def play(
        self, mark: Watermark, calls: int, rng: random.Random
    ) -> Iterator[tuple[Stream, list[Sample]]]:
        """Let `mark` pick from the samples. Yields what its trace holds, and the calls made."""
        for request, turns in self.episodes(calls, rng):
            episode, made = mark.episode(request, rng=rng), []
            for samples in turns:
                name = episode.choose(Counter(name for name, _ in samples))
                own = [arguments for tool, arguments in samples if tool == name]
                made.append((name, episode.choose_arguments(name, own)))
                episode.record(*made[-1])
            yield Stream(request, digest(request), episode.turns), made

    def run(self, mark: Watermark, calls: int, rng: random.Random) -> list[Stream]:
        """Play `calls` calls through `mark`, and return what its trace holds."""
        return [stream for stream, _ in self.play(mark, calls, rng)]


class RealDrafts(Drafts):
    """First turns of real runs. Runs of one task are true samples of one prompt."""

    def __init__(self, data: Path, file: str, samples: int = 4) -> None:
        self.tasks: defaultdict[str, list[Sample]] = defaultdict(list)
        for stream in real_streams(data / "streams" / f"{file}.jsonl"):
            name, arguments = stream.turns[0].calls[0]
            self.tasks[stream.request].append((name, {"digest": arguments}))
        self._samples = samples

    def episodes(self, calls: int, rng: random.Random) -> Iterator[tuple[str, list[list[Sample]]]]:
        """No task comes twice, so there are at most as many calls as tasks."""
        for task in rng.sample(sorted(self.tasks), min(calls, len(self.tasks))):
            yield task, [rng.sample(self.tasks[task], self._samples)]


class OneTool(Drafts):
    """Simulated: one episode with one tool, whose samples all differ at a share of the turns."""

    def __init__(self, differing: float = 1.0, samples: int = 4) -> None:
        self._differing, self._samples = differing, samples

    def episodes(self, calls: int, rng: random.Random) -> Iterator[tuple[str, list[list[Sample]]]]:
        def samples() -> list[Sample]:
            fresh = [("bash", {"command": rng.randbytes(8).hex()}) for _ in range(self._samples)]
            return fresh if rng.random() < self._differing else fresh[:1] * self._samples

        yield f"request {rng.randbytes(8).hex()}", [samples() for _ in range(calls)]
