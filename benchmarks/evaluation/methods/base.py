"""What every method shares: the log it writes, and how it is played and tested."""

import hashlib
import math
import random
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqwm_langchain import Key
from seqwm_langchain.core.actions import Action, Stream, Turn, digest
from seqwm_langchain.detection.scores.null import Null
from seqwm_langchain.detection.scores.weights import Table

ALPHA = 0.01
_INTACT = 0.95
Distribution = Mapping[str, float]
Log = Sequence[Stream]


@dataclass(slots=True)
class Record(Turn):
    """A turn, with what AgentMark logs besides: the whole distribution and the step's own id."""

    distribution: Distribution = field(default_factory=dict)
    id: str = ""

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


class Tilt(NamedTuple):
    """How a key leaned on one step.

    Attributes:
        guided: A row for each tool in sorted order, a column for each channel.
        chance: How often a random key's channel guides a given tool.
        marked: The distribution that the tool was drawn from.
    """

    record: Record
    guided: NDArray[np.bool_]
    chance: float
    marked: Distribution

    @property
    def hits(self) -> NDArray[np.bool_]:
        """Which channels guide the tool that was called."""
        return self.guided[sorted(self.record.distribution).index(self.record.name)]


class Player:
    """One episode under a method. `before` counts the calls of earlier episodes."""

    def __init__(
        self, method: "Method", key: Key, request: str, before: int, rng: random.Random
    ) -> None:
        self.key, self.before, self.rng = key, before, rng
        self.stream = Stream(digest([request, before]), digest(request))
        self._method = method

    @property
    def step_id(self) -> str:
        """An id for the next step, unique in the log."""
        return f"{self.stream.id}/{len(self.stream.turns)}"

    def choose(self, distribution: Distribution) -> str:
        """Pick the next tool."""
        self._distribution = distribution
        return self._pick(distribution)

    def record(self, name: str, arguments: object) -> None:
        """Log the call."""
        turn = self._turn(name, arguments)
        values = {each.name: getattr(turn, each.name) for each in fields(Turn)}
        self.stream.turns.append(Record(**values, distribution=self._distribution, id=self.step_id))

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
        """Start an episode."""
        return Player(self, key, request, before, rng)

    def pick(self, player: Player, distribution: Distribution) -> str:
        """Choose a tool. By default, as the model would."""
        return sample(distribution, player.rng)

    @abstractmethod
    def test(self, key: Key, log: Log) -> Finding:
        """Look for `key`'s mark."""

    def tilts(self, key: Key, log: Log) -> Iterator[Tilt]:
        """The steps of an unedited log at which the key changed the distribution."""
        return iter(())


def seeded_key(seed: object) -> Key:
    """A repeatable key, for experiments only."""
    return Key(hashlib.sha256(f"evaluation key {seed}".encode()).digest())


def sample(weights: Distribution, rng: random.Random) -> str:
    """Draw a tool in proportion to its weight."""
    return rng.choices(list(weights), list(weights.values()))[0]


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


def replayed_hits(trials: Iterable[tuple[bool, float]]) -> Finding:
    """Score (whether the key predicts the call, the call's probability) by surprise.

    A random key predicts a tool exactly as often as the distribution says.
    """
    rounded = ((hit, _rounded_up(p)) for hit, p in trials)
    return weighted_hits((hit, p, math.log1p(_INTACT / (1 - _INTACT) / p)) for hit, p in rounded)


def _rounded_up(p: float) -> float:
    """Round the log-odds up to a twentieth: the tail is then quick, and never too small."""
    p = min(max(p, 1e-6), 1 - 1e-6)
    return 1 / (1 + math.exp(-math.ceil(20 * math.log(p / (1 - p))) / 20))
