"""Competitors who learn from the tool names in an agent's log, and then run on their own."""

import random
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache

from benchmarks.evaluation.methods.base import Distribution, Log, Record, sample
from seqwm_langchain.core.actions import Action, Stream

_EDGE = ""  # Stands before an episode's first call, and after its last.
_MEMORY = 6
_GRAM_MEMORY = 4

Imitator = Callable[[tuple[str, ...]], Distribution]
"""From the last `_MEMORY` names to the weights of the next."""


def n_gram(log: Log) -> Imitator:
    """Counts which tool follows each four."""
    follows: defaultdict[tuple[str, ...], Counter[str]] = defaultdict(Counter)
    for before, name in _examples(log):
        follows[before[-_GRAM_MEMORY:]][name] += 1
    return lambda before: follows[before[-_GRAM_MEMORY:]]


def neural(log: Log) -> Imitator:
    """A network with 64 hidden units over the last six names, trained by 150 steps of Adam."""
    import torch

    counts = Counter(_examples(log))
    names = sorted({name for _, name in counts})

    def encoded(befores: list[tuple[str, ...]]) -> torch.Tensor:
        numbers = torch.tensor([[names.index(name) for name in before] for before in befores])
        return torch.nn.functional.one_hot(numbers, len(names)).flatten(1).float()

    inputs = encoded([before for before, _ in counts])
    targets = torch.tensor([names.index(name) for _, name in counts])
    shares = torch.tensor(list(counts.values())) / counts.total()
    torch.manual_seed(0)
    network = torch.nn.Sequential(
        torch.nn.Linear(inputs.shape[1], 64), torch.nn.ReLU(), torch.nn.Linear(64, len(names))
    )
    optimiser = torch.optim.Adam(network.parameters(), lr=0.02)
    for _ in range(150):
        optimiser.zero_grad()
        losses = torch.nn.functional.cross_entropy(network(inputs), targets, reduction="none")
        (losses @ shares).backward()
        optimiser.step()

    @cache
    def imitator(before: tuple[str, ...]) -> Distribution:
        return dict(zip(names, network(encoded([before]))[0].softmax(0).tolist(), strict=True))

    return imitator


def run(imitator: Imitator, offered: tuple[str, ...], calls: int, rng: random.Random) -> Log:
    """The names of `calls` calls."""
    streams = []
    while calls:
        stream, before = Stream(f"imitation {len(streams)}"), (_EDGE,) * _MEMORY
        while calls and (name := sample(imitator(before), rng)) != _EDGE:
            stream.turns.append(Record((Action(name),), offered))
            before, calls = (*before[1:], name), calls - 1
        streams.append(stream)
    return streams


def _examples(log: Log) -> list[tuple[tuple[str, ...], str]]:
    padded = [(*[_EDGE] * _MEMORY, *stream.names, _EDGE) for stream in log]
    return [(each[n - _MEMORY : n], each[n]) for each in padded for n in range(_MEMORY, len(each))]
