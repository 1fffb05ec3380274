"""What a monitor remembers of the turns it has seen, within bounds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from itertools import islice

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.logs.extract import PlacedTurn

_RECENT_TURNS = 20_000
_COUNTED_TURNS = 100_000
_MOST_ANCESTORS = 128  # As far back as the marker remembers its draws.

# A turn's position, stream, parent, request and calls.
_Earlier = tuple[int, str, str | None, str | None, tuple[tuple[str, str | None], ...]]


@dataclass
class Traffic:
    """The calls so far, and the latest turns.

    Attributes:
        counted: A number for each turn that was seen lately. `older` holds those before them.
        recent: By id, the turns that later ones may follow, the oldest first.
    """

    calls: int = 0
    counted: set[int] = field(default_factory=set)
    older: set[int] = field(default_factory=set)
    recent: dict[str, _Earlier] = field(default_factory=dict)

    def count(self, placed: Sequence[PlacedTurn], streams: Sequence[Stream]) -> None:
        """Add the calls that have not been seen."""
        if len(self.counted) > _COUNTED_TURNS:
            self.older, self.counted = self.counted, set()
        for turn, calls in _numbered(placed, streams):
            if turn not in self.counted and turn not in self.older:
                self.calls += calls
            self.counted.add(turn)

    def with_ancestors(self, new: list[PlacedTurn]) -> list[PlacedTurn]:
        """A trace line scores only beside the lines before it, which earlier updates brought."""
        present, ancestors = {placed.turn for placed in new}, []
        for placed in new:
            turn = placed.parent
            for _ in range(_MOST_ANCESTORS):
                if turn is None or turn in present or turn not in self.recent:
                    break
                present.add(turn)
                position, *fields = self.recent[turn]
                earlier = PlacedTurn(position, placed.time, turn, False, *fields)  # type: ignore[arg-type]
                ancestors.append(earlier._replace(unmarked="seen"))
                turn = earlier.parent
        for each in new:
            self.recent[each.turn] = (
                each.position,
                each.stream,
                each.parent,
                each.request,
                each.calls,
            )
        # Taking a dict's first key gets slow if it is done for every turn.
        if len(self.recent) > 1.25 * _RECENT_TURNS:
            self.recent = dict(islice(self.recent.items(), len(self.recent) - _RECENT_TURNS, None))
        return ancestors + new


def _numbered(placed: Sequence[PlacedTurn], streams: Sequence[Stream]) -> Iterator[tuple[int, int]]:
    """A number for each turn that stays the same as its conversation grows, and its calls."""
    for each in placed:
        yield _number(each.turn), len(each.calls)
    for stream in streams:
        chained = _number(stream.id, stream.request)
        for index, turn in enumerate(stream.turns):
            chained = _number(chained, turn.calls)
            if index >= stream.inherited:
                yield chained, len(turn.calls)


def _number(*values: object) -> int:
    # Python's own hash differs between processes, and a monitor may be restored in another.
    return int.from_bytes(blake2b(ascii(values).encode(), digest_size=7).digest())
