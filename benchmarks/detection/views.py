"""What a verifier may get to see of a log."""

import random
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace

from seqwm_langchain.core.actions import Action, Draws, Stream, Turn


def changed(streams: Iterable[Stream], change: Callable[[Turn], Turn]) -> list[Stream]:
    return [replace(stream, turns=[change(turn) for turn in stream.turns]) for stream in streams]


def without_probabilities(streams: list[Stream]) -> list[Stream]:
    return changed(streams, lambda turn: Turn(turn.calls))


def names_only(streams: list[Stream]) -> list[Stream]:
    named = changed(streams, lambda turn: Turn(tuple(Action(call.name) for call in turn.calls)))
    return [replace(stream, request=None) for stream in named]


def invented_probabilities(streams: list[Stream]) -> list[Stream]:
    rng = random.Random(0)
    return changed(streams, lambda t: replace(t, probability=rng.random() ** 4, draws=None))


def invented_losers(streams: list[Stream]) -> list[Stream]:
    """Losers for both draws with any weights, taken from the log's own calls so that they clash."""
    rng = random.Random(0)
    calls = [turn.calls[0] for stream in streams for turn in stream.turns]

    def candidates(own: Action, part: int) -> tuple[tuple[str, float], ...]:
        names = {call[part]: None for call in (own, *rng.choices(calls, k=rng.randint(1, 4)))}
        return tuple((name, 1e-6 + rng.random() ** 3) for name in names if name)

    def invent(turn: Turn) -> Turn:
        return replace(
            turn, draws=Draws(candidates(turn.calls[0], 0), candidates(turn.calls[0], 1))
        )

    return changed(streams, invent)


def rescored_in_hindsight(streams: list[Stream]) -> list[Stream]:
    """As by a model fitted to this very log, which gives each tool its share of the calls."""
    counts = Counter(name for stream in streams for name in stream.names)
    shares = {name: count / counts.total() for name, count in counts.items()}
    estimate = tuple(shares.items())
    return changed(
        streams, lambda t: replace(t, probability=shares[t.calls[0][0]], estimate=estimate)
    )


def mixture(streams: list[Stream]) -> list[Stream]:
    kinds = names_only, invented_probabilities, invented_losers, list
    return [stream for n, view in enumerate(kinds) for stream in view(streams[n::4])]


def one_request(streams: list[Stream]) -> list[Stream]:
    """Every episode answers one request with no arguments to tell its calls apart."""
    alike = changed(streams, lambda turn: Turn((Action(turn.calls[0].name, "0"),)))
    return invented_losers([replace(stream, request="the same") for stream in alike])


def one_call(streams: list[Stream]) -> list[Stream]:
    return [replace(streams[0], turns=streams[0].turns[:1] * 1000)]


def varying_tools(streams: list[Stream]) -> list[Stream]:
    rng, tools = random.Random(0), sorted({name for stream in streams for name in stream.names})

    def vary(turn: Turn) -> Turn:
        others = [tool for tool in tools if rng.random() < 0.6]
        return replace(turn, offered=(turn.calls[0].name, *others))

    return changed(streams, vary)
