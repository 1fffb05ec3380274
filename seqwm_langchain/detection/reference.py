"""The paper's Algorithms 2 and 3, and our own scores, line by line with real HMAC keys.

They are slow, and `verify` does not run them. Tests and benchmarks hold it against them.
"""

import math
from array import array
from collections.abc import Iterable, Sequence

import numpy as np

from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Stream
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.detection.scores import weights
from seqwm_langchain.detection.tally import Tally, steps


def score(key: Key, streams: Sequence[Stream], scheme: Scheme, tilting: Key | None = None) -> float:
    """Algorithm 2 for a scheme with guided subsets, and its weighted form for the others.

    Args:
        tilting: The key whose tilt the races hold fixed, if it is not `key`.
    """
    if scheme.guided:
        return _sum_score(key, streams, scheme)
    return _weighted_score(key, Tally.of(streams, scheme), tilting or key) / weights.UNITS_PER_NAT


def calibrated_p_value(
    key: Key, streams: Sequence[Stream], scheme: Scheme, random_keys: Iterable[Key]
) -> float:
    """Algorithm 3."""
    true_score = score(key, streams, scheme)
    null_scores = [score(random_key, streams, scheme, key) for random_key in random_keys]
    return (1 + sum(null >= true_score for null in null_scores)) / (len(null_scores) + 1)


def _value(key: Key, site: bytes, channel: int) -> int:
    block, word = divmod(channel, 8)
    return int.from_bytes(key.hmac(site + bytes([block]))[4 * word : 4 * word + 4])


def _guided_subset(
    key: Key, context: bytes, channel: int, tools: Sequence[str], size: int
) -> list[str]:
    """G_K(c || j)."""
    return sorted(tools, key=lambda t: (_value(key, keyed.site(context, t), channel), t))[:size]


def _sum_score(key: Key, streams: Sequence[Stream], scheme: Scheme) -> float:
    total = 0
    for stream in streams:
        for turn, _, _, context, *_ in steps(stream, scheme):
            if context and turn.offered and not turn.unmarked:
                size = scheme.subset_size(len(turn.offered))
                for channel in range(scheme.channels):
                    subset = _guided_subset(key, context, channel, turn.offered, size)
                    total += turn.calls[0].name in subset
    return total


def _guiding(key: Key, site: bytes, channels: int) -> int:
    return sum(_value(key, site, channel) < keyed.LOWER_HALF for channel in range(channels))


def _u(key: Key, site: bytes) -> float:
    return ((int.from_bytes(key.hmac(site + b"\0")[:8]) >> 12) + 0.5) / 2**52


def _lone_score(key: Key, site: bytes, level: int) -> int:
    outcome = np.searchsorted(weights.DRAW_EDGES, _u(key, site)) - 1
    return int(weights.draw_table(level).units[outcome])


def _weighted_score(key: Key, tally: Tally, tilting: Key) -> int:
    lone = tally.lone()
    total = sum(_lone_score(key, site, level) for site, level in lone.items())
    taken, held = {*tally.races, *lone, *tally.untold}, set()
    for race, winner in sorted((race, site) for site, race in tally.races.items()):
        sites = [winner, *race.rival_sites(winner)]
        weight = dict(zip(sites, array("d", race.weights), strict=True))
        rivals = [site for site in sites if site not in taken]
        taken.update(rivals)
        if not rivals:
            total += _lone_score(key, winner, weights.level(race.share))
            continue
        for site in (winner, *rivals) if race.tilt else ():
            held.add(tilt := race.tilt + site[keyed.CONTEXT_SIZE :])
            guiding = _guiding(tilting, tilt, race.channels)
            weight[site] *= math.exp(race.gamma * guiding / race.channels)
        time = {site: -math.log(_u(key, site)) for site in sites}
        against = sum(weight[site] for site in rivals)
        r = against * min(time[site] / weight[site] for site in rivals)
        share = weight[winner] / (weight[winner] + against)
        table = weights.race_tables(np.array([share]), np.array([race.rough]))
        total += int(weights.race_units(table, np.array([time[winner] / (time[winner] + r)]))[0])
    for site, (level, channels, gamma) in tally.tilts.items():
        if site not in held:
            total += weights.tilt_table(level, channels, gamma).units[_guiding(key, site, channels)]
    return total
