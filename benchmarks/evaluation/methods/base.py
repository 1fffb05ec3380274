"""What every method shares: the log it writes, and how it is played and tested."""

import hashlib
import math
import random
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np

from seqwm_langchain import Key
from seqwm_langchain.core.actions import Action, Stream, Turn, digest
from seqwm_langchain.detection.scores.null import Null
from seqwm_langchain.detection.scores.weights import Table

ALPHA = 0.01
Distribution = Mapping[str, float]
Log = Sequence[Stream]


@dataclass(slots=True)
class Record(Turn):
    """A turn, with what AgentMark logs besides: the whole distribution and the step's context."""

    distribution: Distribution = field(default_factory=dict)
    step: str = ""

    @property
    def name(self) -> str:
        """The tool that was called."""
        return self.calls[0].name


class Finding(NamedTuple):
    """A detector's answer."""

    z: float = 0.0
    p_value: float = 1.0

    @property
    def detected(self) -> bool:
        """Whether the mark is found at level `ALPHA`."""
        return self.p_value <= ALPHA


class Player:
    """One episode under a method. `before` counts the calls of earlier episodes."""

    def __init__(
        self, method: "Method", key: Key, request: str, before: int, rng: random.Random
    ) -> None:
        self.key, self.before, self.rng = key, before, rng
        self.stream = Stream(digest([request, before]), digest(request))
        self._method = method

    def choose(self, distribution: Distribution) -> str:
        """Pick the next tool."""
        self._distribution = distribution
        return self._pick(distribution)

    def choose_arguments(self, name: str, samples: Sequence[object]) -> object:
        """Pick among sampled arguments. By default the model's own, which come first."""
        return samples[0]

    def record(self, name: str, arguments: object) -> None:
        """Log the call."""
        turn, context = self._turn(name, arguments), step_context(self.stream)
        values = {each.name: getattr(turn, each.name) for each in fields(Turn)}
        self.stream.turns.append(Record(**values, distribution=self._distribution, step=context))

    def _pick(self, distribution: Distribution) -> str:
        return self._method.pick(self, distribution)

    def _turn(self, name: str, arguments: object) -> Turn:
        offered = tuple(self._distribution)
        return Turn((Action.of(name, arguments),), offered, probability=self._distribution[name])


class Method(ABC):
    """An encoder and a detector. Methods with the same `encoder` share their rollouts."""

    def __init__(self, label: str, encoder: str) -> None:
        self.label, self.encoder = label, encoder

    def player(self, key: Key, request: str, before: int, rng: random.Random) -> Player:
        """Start an episode. All episodes of one run have the same `rng` object."""
        return Player(self, key, request, before, rng)

    def pick(self, player: Player, distribution: Distribution) -> str:
        """Choose a tool. By default, as the model would."""
        return sample(distribution, player.rng)

    @abstractmethod
    def test(self, key: Key, log: Log) -> Finding:
        """Look for `key`'s mark."""


def seeded_key(seed: object) -> Key:
    """A repeatable key, for experiments only."""
    return Key(hashlib.sha256(f"evaluation key {seed}".encode()).digest())


def sample(weights: Distribution, rng: random.Random) -> str:
    """Draw a tool in proportion to its weight."""
    return rng.choices(list(weights), list(weights.values()))[0]


def step_context(stream: Stream, position: int | None = None) -> str:
    """What keys a step of AgentMark: the task, the step's number, and the last three calls."""
    turns = stream.turns[:position]
    return f"{stream.request} {len(turns)} {[turn.calls for turn in turns[-3:]]}"


def records(log: Log) -> list[Record]:
    """Every turn of a log, in order."""
    return [turn for stream in log for turn in stream.turns if isinstance(turn, Record)]


def weighted_hits(trials: Iterable[tuple[bool, float, float]]) -> Finding:
    """The exact tail of a weighted count of independent (hit, chance of a hit, weight in nats)."""
    score = 0
    kinds: Counter[tuple[int, float]] = Counter()
    for hit, chance, weight in trials:
        units = math.ceil(8 * weight)
        score += hit * units
        kinds[units, chance] += 1
    if not kinds:
        return Finding()
    null = Null(
        (Table(np.array([0, units]), np.array([1 - chance, chance])), count)
        for (units, chance), count in kinds.items()
    )
    return Finding(null.z(score), null.tail(score).p_value)
