"""The paper's Algorithms 2 and 3, line by line, with real HMAC keys.

They are slow, and `verify` does not run them. Tests and benchmarks hold it against them.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Stream
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.detection import weights
from seqwm_langchain.detection.tally import Tally, steps


def score(key: Key, streams: Sequence[Stream], scheme: Scheme) -> float:
    """Algorithm 2 for a scheme with guided subsets, and its weighted form for the others."""
    return (_sum_score if scheme.guided else _weighted_score)(key, streams, scheme)


def calibrated_p_value(
    key: Key, streams: Sequence[Stream], scheme: Scheme, random_keys: Iterable[Key]
) -> float:
    """Algorithm 3."""
    true_score = score(key, streams, scheme)
    null_scores = [score(random_key, streams, scheme) for random_key in random_keys]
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
        for turn, _, context, _ in steps(stream, scheme):
            if context and turn.offered and not turn.unmarked:
                size = scheme.subset_size(len(turn.offered))
                for channel in range(scheme.channels):
                    subset = _guided_subset(key, context, channel, turn.offered, size)
                    total += turn.calls[0].name in subset
    return total


def _weighted_score(key: Key, streams: Sequence[Stream], scheme: Scheme) -> float:
    tally = Tally.of(streams, scheme)
    total = 0
    for site, (level, channels, gamma) in tally.tilts.items():
        guiding = sum(_value(key, site, j) < keyed.LOWER_HALF for j in range(channels))
        total += weights.tilt_table(level, channels, gamma).units[guiding]
    for site, level in tally.draws.items():
        u = ((int.from_bytes(key.hmac(site + b"\0")[:8]) >> 12) + 0.5) / 2**52
        total += weights.draw_table(level).units[np.searchsorted(weights.DRAW_EDGES, u) - 1]
    return total / weights.UNITS_PER_NAT
