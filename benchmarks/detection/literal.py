"""The paper's Algorithms 2 and 3, and our own score, line by line with real HMAC keys.

Tests and the speed benchmark hold the verifier against them. So they share no code with it: the
contexts come from docs/format.md, and each score is worked out again from its likelihood ratio.
"""

import hashlib
import math
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from seqwm_langchain import Key, Scheme
from seqwm_langchain.core.actions import Stream, Turn

KeyedInput = tuple[bytes, str]
Prior = tuple[tuple[float, float], ...]

_TYPICAL = ((1.0, 0.68), (0.75, 0.14), (0.5, 0.1), (0.25, 0.055), (0.1, 0.02), (0.03, 0.005))
_EDGES = [n / 16 for n in range(14)]
_EDGES += [*(1 - part / 2**octave for octave in range(3, 15) for part in (1, 0.75)), 1.0]
_SURE, _UNKNOWN = 10, 11


class _Race(NamedTuple):
    order: tuple
    winner: KeyedInput
    weights: dict[str, float]
    rough: bool
    tilt: bytes | None


def score(key: Key, streams: Sequence[Stream], scheme: Scheme, tilting: Key | None = None) -> float:
    """Algorithm 2 for a scheme with guided subsets, and its weighted form for the default's kin.

    The weighted form covers the draws that a log tells of, and a bare log's tool draws.

    Args:
        tilting: The key whose tilt the races hold fixed, if it is not `key`.
    """
    if scheme.guided:
        return _sum_score(key, streams, scheme)
    return _weighted_score(key, streams, scheme, tilting or key) / 64


def calibrated_p_value(
    key: Key, streams: Sequence[Stream], scheme: Scheme, random_keys: Iterable[Key]
) -> float:
    """Algorithm 3."""
    true_score = score(key, streams, scheme)
    null_scores = [score(random_key, streams, scheme, key) for random_key in random_keys]
    return (1 + sum(null >= true_score for null in null_scores)) / (len(null_scores) + 1)


def _context(*strings: str) -> bytes:
    parts = [string.encode() for string in strings]
    return hashlib.sha256(b"".join(len(part).to_bytes(4) + part for part in parts)).digest()


def _windows(
    streams: Sequence[Stream], scheme: Scheme
) -> Iterator[tuple[Turn, bytes | None, bytes | None]]:
    """Each marked turn, with its tilt context and its draw context."""
    for stream in streams:
        before, used = [], set()
        for turn in stream.turns:
            waits = len(before) < scheme.window and (scheme.guided or turn.fingerprint)
            tilt = _context("seqwm/1/tilt", *[name for name, _ in before[-scheme.window :]])
            request = [stream.request] if len(before) < scheme.draw_window else []
            fields = [*request, *[text for call in before[-scheme.draw_window :] for text in call]]
            draw = None if None in fields else _context("seqwm/1/draw", *fields)
            if not turn.unmarked:
                yield (
                    turn,
                    None if waits or not scheme.gamma else tilt,
                    None if draw in used else draw,
                )
            used.add(draw)
            before += turn.calls


def _value(key: Key, keyed_input: KeyedInput, channel: int) -> int:
    block, word = divmod(channel, 8)
    message = keyed_input[0] + keyed_input[1].encode() + bytes([block])
    return int.from_bytes(key.hmac(message)[4 * word : 4 * word + 4])


def _guiding(key: Key, keyed_input: KeyedInput, channels: int) -> int:
    return sum(_value(key, keyed_input, channel) < 2**31 for channel in range(channels))


def _u(key: Key, keyed_input: KeyedInput) -> float:
    return (
        (int.from_bytes(key.hmac(keyed_input[0] + keyed_input[1].encode() + b"\0")[:8]) >> 12) + 0.5
    ) / 2**52


def _sum_score(key: Key, streams: Sequence[Stream], scheme: Scheme) -> float:
    total = 0
    for turn, context, _ in _windows(streams, scheme):
        for channel in range(scheme.channels) if context and turn.offered else ():
            ranked = sorted(turn.offered, key=lambda t: (_value(key, (context, t), channel), t))
            total += turn.calls[0].name in ranked[: min(scheme.guided, len(ranked) - 1)]
    return total


def _weighted_score(key: Key, streams: Sequence[Stream], scheme: Scheme, tilting: Key) -> int:
    # 1. Collect each keyed value once, with the least probability that the log gives it.
    races: dict[KeyedInput, _Race] = {}
    without_losers: dict[KeyedInput, int] = {}
    tilts: dict[KeyedInput, int] = {}
    taken: set[KeyedInput] = set()

    def enter(
        winner: KeyedInput, candidates, rough: bool = False, tilt: bytes | None = None
    ) -> bool:
        weights = dict(candidates or ())
        if winner[1] not in weights or len(weights) < 2:
            return False
        others = sorted(weights.keys() - {winner[1]})
        listed = array("d", [weights[name] for name in (winner[1], *others)])
        losers = b"\xff".join(name.encode() for name in others)
        order = listed[0] / sum(listed), losers, listed.tobytes(), rough, tilt or b"", winner
        if winner not in races or order < races[winner].order:
            races[winner] = _Race(order, winner, weights, rough, tilt)
        return True

    for turn, tilt, draw in _windows(streams, scheme):
        (name, digest), level = turn.calls[0], _level(turn.probability)
        if level != _SURE and (not turn.draws or turn.draws.tool is not None):
            recorded = turn.draws and turn.draws.tool
            rough = not recorded
            if draw and not enter((draw, name), recorded or turn.estimate, rough, tilt):
                without_losers[draw, name] = min(level, without_losers.get((draw, name), level))
            if tilt:
                tilts[tilt, name] = min(level, tilts.get((tilt, name), level))
        if draw and digest:
            keyed_input = _context("seqwm/1/call", draw.hex(), name), digest
            if turn.draws:
                enter(keyed_input, turn.draws.call)
            else:
                taken.add(keyed_input)  # It belongs to the second total.

    # 2. Score the races. Each loser's value goes to the first race that names it.
    total = sum(
        _units_without_losers(_u(key, s), level)
        for s, level in without_losers.items()
        if s not in races
    )
    taken |= {*races, *without_losers}
    for order, winner, weights, rough, tilt in sorted(races.values()):
        context, own = winner
        losers = [name for name in sorted(weights) if (context, name) not in taken]
        taken.update((context, name) for name in losers)
        if not losers:
            total += _units_without_losers(_u(key, winner), _level(order[0]))
            continue
        for name in (own, *losers) if tilt else ():
            tilts.pop((tilt, name), None)
            guiding = _guiding(tilting, (tilt, name), scheme.channels)
            weights[name] *= math.exp(scheme.gamma * guiding / scheme.channels)
        time = {name: -math.log(_u(key, (context, name))) for name in (own, *losers)}
        against = sum(weights[name] for name in losers)
        r = against * min(time[name] / weights[name] for name in losers)
        share, place = weights[own] / (weights[own] + against), time[own] / (time[own] + r)
        total += _rough_units(place, share) if rough else _race_units(place, share)

    # 3. Score the tilt's values that no race held fixed.
    for keyed_input, level in tilts.items():
        total += _tilt_units(_guiding(key, keyed_input, scheme.channels), level, scheme)
    return total


def _level(probability: float | None) -> int:
    """A probability's log-odds in half steps."""
    if probability is None:
        return _UNKNOWN
    probability = min(max(probability, 1e-9), 1 - 1e-9)
    return min(max(round(2 * math.log(probability / (1 - probability))), -14), _SURE)


def _prior(level: int) -> Prior:
    return _TYPICAL if level == _UNKNOWN else ((1 / (1 + math.exp(-level / 2)), 1.0),)


def _units(ratio: float) -> int:
    """A likelihood ratio in 1/64 nat, where one step in twenty is taken to be edited."""
    return round(64 * math.log(0.05 + 0.95 * ratio))


def _bin(value: float) -> tuple[float, float]:
    return list(pairwise(_EDGES))[max(0, bisect_left(_EDGES, value) - 1)]


def _units_without_losers(u: float, level: int) -> int:
    low, high = _bin(u)
    chance = sum(share * (high ** (1 / p) - low ** (1 / p)) for p, share in _prior(level))
    return _units(chance / (high - low))


def _race_units(place: float, share: float) -> int:
    steps = min(math.floor(1e-6 - 24 * math.log2(share)), 240)
    rounded = 0.5 ** (steps / 24)
    return _units(1 / rounded if place <= rounded else 0) if steps else 0


def _rough_units(place: float, share: float) -> int:
    return _rough_bin_units(*_bin(1 - place), _level(share))


@cache
def _rough_bin_units(low: float, high: float, level: int) -> int:
    chance = weight = 0.0
    for error in (n / 10 for n in range(-80, 81)):
        density = sum(math.exp(-((error / sd) ** 2) / 2) / sd for sd in (0.4, 2.0))
        true = 1 / (1 + math.exp(error - level / 2))
        chance += density * (min(1, (1 - low) / true) - min(1, (1 - high) / true))
        weight += density
    return _units(chance / weight / (high - low))


@cache
def _tilt_units(guiding: int, level: int, scheme: Scheme) -> int:
    counts = range(scheme.channels + 1)
    chances = [math.comb(scheme.channels, s) / 2**scheme.channels for s in counts]
    boosts = [math.exp(scheme.gamma * s / scheme.channels) for s in counts]
    usual = sum(chance * boost for chance, boost in zip(chances, boosts, strict=True))
    ratio = 0.0
    for p, share in _prior(level):
        wins = [boost / (p * boost + (1 - p) * usual) for boost in boosts]
        ratio += share * wins[guiding] / sum(c * w for c, w in zip(chances, wins, strict=True))
    return _units(ratio)
