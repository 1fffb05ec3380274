"""A running test for live traffic."""

import math
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, Self

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.detection.bets import Bets
from seqwm_langchain.detection.tally import Tally
from seqwm_langchain.logs.extract import PlacedTurn
from seqwm_langchain.logs.read import scan
from seqwm_langchain.logs.streams import assembly
from seqwm_langchain.logs.workers import Workers
from seqwm_langchain.verification import options

_REMEMBERED_TURNS = 100_000
_MOST_ANCESTORS = 128  # As far back as the marker remembers its draws.
_LARGEST_LOG = 700.0  # Just under that of the largest float.


class Monitor:
    """Watches traffic for the mark of `key`, or of any of several keys.

    However often it is looked at, the chance that it ever detects unmarked traffic is at most
    `alpha` (Ville's inequality). Threads may share it.

    Example:
        >>> monitor = Monitor(Key.generate())
        >>> monitor.update([("user", "Hello"), ("assistant", "Hi")]).detected
        False
    """

    def __init__(
        self, key: Key | Iterable[Key], *, scheme: Scheme | None = None, alpha: float = 0.01
    ) -> None:
        options.check(scheme, alpha)
        self.alpha = alpha
        self._bets = Bets(list(options.candidates(key, None).values()))
        self._scheme = scheme
        self._lock = threading.Lock()
        self._turns: set[int] = set()
        self._recent: OrderedDict[str, PlacedTurn] = OrderedDict()
        self._calls = 0

    def update(self, source: Any) -> Self:
        """Add anything that `verify` takes, down to one line of a trace.

        What was added before does not count again.
        """
        with Workers() as workers:
            scanned = scan(source, workers, hashes=False)
        fresh = [
            placed for bucket in scanned.buckets.values() for placed in assembly.unpack(bucket)
        ]
        turns = dict(_turns(fresh, scanned.log.streams))
        with self._lock:
            joined = (stream for _, stream in assembly.assemble(self._with_ancestors(fresh)))
            tally = Tally.of(chain(joined, scanned.log.streams), self._scheme)
            self._calls += sum(calls for turn, calls in turns.items() if turn not in self._turns)
            self._turns.update(turns)
            self._bets.add(tally)
        return self

    @property
    def e_value(self) -> float:
        """What a stake of 1 on the mark has become. Unmarked traffic keeps its mean at 1."""
        return math.exp(min(self._bets.log_e_value, _LARGEST_LOG))

    @property
    def p_value(self) -> float:
        """1 over the highest e-value so far. It is valid whenever it is read."""
        return math.exp(-min(self._bets.highest, _LARGEST_LOG))

    @property
    def detected(self) -> bool:
        """Whether `p_value` has reached `alpha`. Once true, it stays true."""
        return self.p_value <= self.alpha

    @property
    def calls(self) -> int:
        """How many distinct tool calls have been seen."""
        return self._calls

    def __repr__(self) -> str:
        return f"Monitor(detected={self.detected}, p_value={self.p_value:.3g}, calls={self.calls})"

    def _with_ancestors(self, fresh: list[PlacedTurn]) -> Iterable[PlacedTurn]:
        """A trace line scores only beside the lines before it, which earlier updates brought."""
        present, ancestors = {placed.turn for placed in fresh}, []
        for placed in fresh:
            parent = placed.parent
            for _ in range(_MOST_ANCESTORS):
                if parent is None or parent in present or parent not in self._recent:
                    break
                present.add(parent)
                ancestors.append(self._recent[parent])
                parent = ancestors[-1].parent
        self._recent.update((placed.turn, placed) for placed in fresh)
        while len(self._recent) > _REMEMBERED_TURNS:
            self._recent.popitem(last=False)
        return ancestors + fresh


def _turns(fresh: list[PlacedTurn], streams: list[Stream]) -> Iterator[tuple[int, int]]:
    """A number for each turn that stays the same as its conversation grows, and its calls."""
    for placed in fresh:
        yield hash(placed.turn), len(placed.calls)
    for stream in streams:
        chained = hash((stream.id, stream.request))
        for index, turn in enumerate(stream.turns):
            chained = hash((chained, turn.calls))
            if index >= stream.inherited:
                yield chained, len(turn.calls)
