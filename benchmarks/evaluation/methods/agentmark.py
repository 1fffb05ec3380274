"""Our reimplementation of AgentMark (Huang and others, arXiv 2601.03294), with our own detector.

The sorted distribution is sliced into bins: bin n holds the n likeliest tools, equally weighted.
A draw seeded by the step's context picks the bin. Inside it, a rotation of a few coded bits picks
the tool. Each coded bit is the parity of a subset of the payload's bits. The authors' sampler takes
no secret. Ours adds a key to the seed, so that a false detection has a chance that can be stated.
"""

import math
import random

from benchmarks.evaluation.methods.base import (
    Distribution,
    Finding,
    Log,
    Method,
    Player,
    Record,
    records,
    step_context,
    weighted_hits,
)
from seqwm_langchain import Key
from seqwm_langchain.core import keyed

_PAYLOAD, _PAYLOAD_BITS = 0xB5C3, 16
_INTACT = 0.95


class AgentMark(Method):
    """Its verifier needs each step's context and whole distribution.

    The authors decode the payload. Testing for a known one takes fewer steps, so this detector
    replays the encoder and counts the steps that it predicts, weighted by their surprise.

    Args:
        rebuilt: Work each context out from the calls in the log, and ignore the one on record.
    """

    def __init__(self, rebuilt: bool = False) -> None:
        super().__init__("AgentMark" + ", contexts rebuilt" * rebuilt, "agentmark")
        self._rebuilt = rebuilt

    def pick(self, player: Player, distribution: Distribution) -> str:
        return _encode(player.key, step_context(player.stream), distribution)[0]

    def test(self, key: Key, log: Log) -> Finding:
        steps = {
            step_context(stream, position) if self._rebuilt else turn.step: turn
            for stream in log
            for position, turn in enumerate(stream.turns)
            if isinstance(turn, Record) and turn.distribution.get(turn.name)
        }
        trials = []
        for context, record in steps.items():
            # A random key predicts a tool exactly as often as the distribution says.
            p = _rounded_up(record.distribution[record.name])
            hit = _encode(key, context, record.distribution)[0] == record.name
            trials.append((hit, p, math.log1p(_INTACT / (1 - _INTACT) / p)))
        return weighted_hits(trials)


def coded_bits(key: Key, log: Log) -> int:
    """How many bits a marked log carries."""
    return sum(_encode(key, record.step, record.distribution)[1] for record in records(log))


def _encode(key: Key, context: str, distribution: Distribution) -> tuple[str, int]:
    """The tool and its code's length. A bin of n takes codes of floor(log2 n) bits, or one more."""
    rng = random.Random(keyed.uniforms(key, [f"agentmark/{context}".encode()])[0].hex())
    names = sorted(distribution, key=lambda name: -distribution[name])
    heights = [distribution[name] for name in names] + [0.0]
    sizes = range(1, len(names) + 1)
    size = rng.choices(sizes, [n * (heights[n - 1] - heights[n]) for n in sizes])[0]
    shift, bits = rng.randrange(size), size.bit_length() - 1
    short_codes = 2 ** (bits + 1) - size
    masks = [rng.getrandbits(_PAYLOAD_BITS) for _ in range(bits + 1)]
    code = sum(((mask & _PAYLOAD).bit_count() & 1) << i for i, mask in enumerate(masks))
    if code // 2 < short_codes:
        return names[(code // 2 + shift) % size], bits
    return names[(code - short_codes + shift) % size], bits + 1


def _rounded_up(p: float) -> float:
    """Round the log-odds up to a twentieth: the tail is then quick, and never too small."""
    p = min(max(p, 1e-6), 1 - 1e-6)
    return 1 / (1 + math.exp(-math.ceil(20 * math.log(p / (1 - p))) / 20))
