"""The product's own encoder and verifier, under any scheme."""

import random
from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

from benchmarks.evaluation.methods.base import ALPHA, Distribution, Finding, Log, Method, Player
from seqwm_langchain import Key, Scheme, Watermark, verify
from seqwm_langchain.core.actions import Turn

_MARKS: WeakKeyDictionary[random.Random, dict[tuple[Key, Scheme], Watermark]] = WeakKeyDictionary()


class Unmarked(Method):
    """The model's own picks, verified as if `scheme` had marked them."""

    def __init__(self, label: str, scheme: Scheme, encoder: str = "unmarked") -> None:
        super().__init__(label, encoder)
        self.scheme = scheme

    def test(self, key: Key, log: Log) -> Finding:
        if not any(stream.turns for stream in log):
            return Finding()
        result = verify(log, key, scheme=self.scheme, alpha=ALPHA, calibration_keys=0)
        return Finding(result.z, result.p_value)


class SeqWM(Unmarked):
    """`Watermark(key, scheme=scheme)`."""

    def __init__(self, label: str, scheme: Scheme) -> None:
        super().__init__(label, scheme, encoder=f"{scheme!r}, each keyed value once")

    def player(self, key: Key, request: str, before: int, rng: random.Random) -> Player:
        return _MarkedPlayer(self, key, request, before, rng)


class _MarkedPlayer(Player):
    def __init__(
        self, method: SeqWM, key: Key, request: str, before: int, rng: random.Random
    ) -> None:
        super().__init__(method, key, request, before, rng)
        # One mark serves a whole run, as in production, so that it remembers the run's contexts.
        marks = _MARKS.setdefault(rng, {})
        if (name := (key, method.scheme)) not in marks:
            marks[name] = Watermark(key, scheme=method.scheme)
        self._episode = marks[name].episode(request, rng=rng)

    def choose_arguments(self, name: str, samples: Sequence[object]) -> object:
        return self._episode.choose_arguments(name, samples) if samples[1:] else samples[0]

    def _pick(self, distribution: Distribution) -> str:
        return self._episode.choose(distribution)

    def _turn(self, name: str, arguments: object) -> Turn:
        self._episode.record(name, arguments)
        return replace(self._episode.turns[-1], time=None)  # So that equal runs are equal.
