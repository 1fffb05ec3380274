"""What may happen to a log before it is verified. No edit knows the key or leaves a visible gap."""

import random
from collections.abc import Callable
from dataclasses import replace

from benchmarks.detection.views import changed
from benchmarks.evaluation.methods.base import Log, Record
from seqwm_langchain.core.actions import Action, Turn


def delete(log: Log, rng: random.Random, share: float) -> Log:
    """Drop calls at random."""
    return _each_stream(log, lambda turns: [turn for turn in turns if rng.random() >= share])


def truncate(log: Log, rng: random.Random) -> Log:
    """Drop each stream's request and the first half of its calls."""
    return [replace(s, request=None, turns=s.turns[len(s.turns) // 2 :]) for s in log]


def insert(log: Log, rng: random.Random, share: float) -> Log:
    """Put made-up calls before real ones."""

    def padded(turn: Turn) -> list[Turn]:
        return [_made_up(turn, rng), turn] if rng.random() < share else [turn]

    return _each_stream(log, lambda turns: [each for turn in turns for each in padded(turn)])


def swap(log: Log, rng: random.Random, share: float) -> Log:
    """Swap calls with their successors."""

    def swapped(turns: list[Turn]) -> list[Turn]:
        for index in reversed(range(len(turns) - 1)):
            if rng.random() < share:
                turns[index], turns[index + 1] = turns[index + 1], turns[index]
        return turns

    return _each_stream(log, swapped)


def shuffle(log: Log, rng: random.Random) -> Log:
    """Put each stream's calls in random order."""
    return _each_stream(log, lambda turns: rng.sample(turns, len(turns)))


def rewrite(log: Log, rng: random.Random, share: float) -> Log:
    """Change calls' arguments."""

    def rewritten(turn: Record) -> Record:
        return replace(turn, calls=(_action(turn.name, rng),)) if rng.random() < share else turn

    return changed(log, rewritten)


def rename(log: Log, rng: random.Random) -> Log:
    """Give every tool a new name, the same one throughout."""

    def renamed(turn: Record) -> Record:
        return replace(
            turn,
            calls=(turn.calls[0]._replace(name=f"my_{turn.name}"),),
            offered=tuple(f"my_{name}" for name in turn.offered or ()),
            distribution={f"my_{name}": p for name, p in turn.distribution.items()},
        )

    return changed(log, renamed)


def _each_stream(log: Log, change: Callable[[list[Turn]], list[Turn]]) -> Log:
    return [replace(stream, turns=change(list(stream.turns))) for stream in log]


def _made_up(beside: Turn, rng: random.Random) -> Record:
    return Record((_action(rng.choice(beside.offered or ()), rng),), beside.offered)


def _action(name: str, rng: random.Random) -> Action:
    return Action(name, rng.randbytes(8).hex())
