"""Our reimplementation of the first channel of TRACE (arXiv 2607.08400)."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincc

from benchmarks.evaluation.methods.base import Distribution, Finding, Log, Method, Player
from seqwm_langchain import Key
from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Stream


class Trace(Method):
    """A Gumbel race keyed by the previous action, or at first by the request.

    Under a random key, the sum of -log(1 - u) over n distinct winners is Gamma(n).
    """

    def __init__(self) -> None:
        super().__init__("TRACE", "trace")

    def pick(self, player: Player, distribution: Distribution) -> str:
        names, stream = list(distribution), player.stream
        u = keyed.uniforms(player.key, _inputs(stream, len(stream.turns), names))
        return names[np.argmax(np.array(list(distribution.values())) / -np.log(u))]

    def test(self, key: Key, log: Log) -> Finding:
        inputs = {
            keyed_input
            for stream in log
            for position, turn in enumerate(stream.turns)
            for keyed_input in _inputs(stream, position, [turn.calls[0].name])
        }
        if not inputs:
            return Finding()
        score, n = float(-np.log1p(-keyed.uniforms(key, sorted(inputs))).sum()), len(inputs)
        return Finding((score - n) / n**0.5, float(gammaincc(n, score)))


def _inputs(stream: Stream, position: int, names: Sequence[str]) -> list[bytes]:
    tool, digest = stream.turns[position - 1].calls[0] if position else ("", stream.request)
    return [f"trace/{tool}/{digest}/{name}".encode() for name in names] if digest else []
