"""From placed turns to streams. Turns may be shuffled, repeated or missing."""

import pickle
from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import itemgetter
from zlib import crc32

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.logs.extract import PlacedTurn

BUCKETS = 64
_BRANCHES_TRIED = 64  # Without a limit, a stream of many orphans takes quadratic time.


def pack(placed: Iterable[PlacedTurn]) -> dict[int, bytes]:
    """Sort turns into buckets that each hold whole streams, at a fifth of the objects' memory."""
    buckets = defaultdict(list)
    for each in placed:
        buckets[crc32(each.stream.encode(errors="replace")) % BUCKETS].append(tuple(each))
    return {bucket: pickle.dumps(rows) for bucket, rows in buckets.items()}


def unpack(bucket: Iterable[bytes]) -> Iterator[PlacedTurn]:
    """The turns that `pack` put in a bucket."""
    for packed in bucket:
        yield from map(PlacedTurn._make, pickle.loads(packed))


def assemble(placed: Iterable[PlacedTurn]) -> Iterator[tuple[str, Stream]]:
    """Join turns into streams, each with the time of its first turn."""
    streams: defaultdict[str, dict[str, PlacedTurn]] = defaultdict(dict)
    for each in placed:
        turns = streams[each.stream]
        twin = turns.setdefault(each.turn, each)
        if twin is not each and twin != each:
            turns[each.turn] = _merged(twin, each)
    for turns in streams.values():
        ordered = sorted(turns.values(), key=itemgetter(0, 1, 2))
        # A whole answer is no action, so it has no bearing on the branches.
        branches = _branches([each for each in ordered if not each.kind])
        branches = branches or [Stream(ordered[0].stream, ordered[0].request)]
        branches[0].turns += [each.as_turn(False) for each in ordered if each.kind]
        for branch in branches:
            branch.time = ordered[0].time
            yield branch.time, branch


def _branches(placed: list[PlacedTurn]) -> list[Stream]:
    """One stream for each branch. `placed` are sorted by position, so parents come first."""
    branches: list[Stream] = []
    ends: list[int] = []
    # For each turn: its branch, and the turns and actions so far.
    places: dict[str | None, tuple[int, int, int]] = {}
    for each in placed:
        if each.parent in places:
            branch, length, end = places[each.parent]
        else:
            # The parent is lost: go on from the branch that stops closest before this turn.
            latest = range(len(ends))[-_BRANCHES_TRIED:]
            before = [(ends[index], -index) for index in latest if ends[index] < each.position]
            end, branch = (max(before)[0], -max(before)[1]) if before else (0, -1)
            length = len(branches[branch].turns) if before else 0
        if branch < 0 or length < len(branches[branch].turns):
            name = f"{each.stream} (fork {len(branches)})" if branches else each.stream
            shared = branches[branch].turns[:length] if length else []
            branch = len(branches)
            branches.append(Stream(name, each.request, shared, length))
            ends.append(0)
        branches[branch].turns.append(each.as_turn(after_gap=each.position > end))
        ends[branch] = each.position + len(each.calls)
        places[each.turn] = branch, length + 1, ends[branch]
    return branches


def _merged(*twins: PlacedTurn) -> PlacedTurn:
    """Two records of one turn as one, whichever was read first. The model's own calls win."""
    best, other = sorted(twins, key=lambda each: (each.edited, repr(each[:-1])))
    return best._replace(offered=best.offered or other.offered, prompt=best.prompt or other.prompt)
