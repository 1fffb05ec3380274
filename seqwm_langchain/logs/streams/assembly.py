"""From placed turns to streams. Turns may be shuffled, repeated or missing."""

import hashlib
import pickle
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, repeat, starmap
from operator import itemgetter
from typing import Any
from zlib import crc32

from msgspec import msgpack

from seqwm_langchain.core.actions import Action, Stream, Turn
from seqwm_langchain.logs.extract import ModelTurn, PlacedTurn, Transcript
from seqwm_langchain.logs.trace.reader import settings_of

BUCKETS = 64
_BRANCHES_TRIED = 64  # Without a limit, a stream of many orphans takes quadratic time.
_action: Any = partial(tuple.__new__, Action)


def pack(rows: Iterable[Any], whole: bool = False, settings: Any = ()) -> list[tuple[int, bytes]]:
    """Sort rows into buckets that each hold whole streams, at a fifth of the objects' memory.

    Args:
        rows: Placed turns, or if `whole`, streams: a name, a time, a request and packed turns.
        settings: For trace lines, the tool lists and schemes that their `offered` points to.
    """
    buckets, name = defaultdict(list), 0 if whole else PlacedTurn._fields.index("stream")
    for row in map(tuple, rows):
        buckets[crc32(row[name].encode(errors="replace")) % BUCKETS].append(row)
    # Lines hold nothing but plain values, for which MessagePack is several times as fast.
    written = {number: msgpack.encode(own) if settings else own for number, own in buckets.items()}
    return [(number, pickle.dumps((whole, settings, own))) for number, own in written.items()]


def unpack(bucket: Iterable[bytes]) -> Iterator[PlacedTurn]:
    """The turns that `pack` put in a bucket."""
    for whole, settings, rows in map(pickle.loads, bucket):
        if whole:
            yield from chain.from_iterable(starmap(_turns, rows))
        else:
            yield from _placed(rows, settings)


def streams(bucket: Iterable[bytes]) -> Iterator[Stream]:
    """The streams in a bucket, in any order. It is far quicker than to unpack and assemble."""
    placed: list[PlacedTurn] = []
    for whole, settings, rows in map(pickle.loads, bucket):
        placed += () if whole else _placed(rows, settings)
        for name, time, request, packed in rows if whole else ():
            offered, turns = pickle.loads(packed)
            own = [Turn(tuple(map(_action, turn[1])), offered) for turn in turns]
            yield Stream(name, request, own, time=time)
    yield from map(itemgetter(1), assemble(placed))


def turn_id(before: object, turn: ModelTurn) -> str:
    """The same wherever a conversation is read again, so that `Monitor` counts the turn once."""
    return hashlib.sha256(ascii((before, turn.key)).encode()).hexdigest()[:16]


def assemble(placed: Iterable[PlacedTurn]) -> Iterator[tuple[str, Stream]]:
    """Join turns into streams, each with the time of its first turn."""
    by_stream: defaultdict[str, dict[str, PlacedTurn]] = defaultdict(dict)
    for each in placed:
        turns = by_stream[each.stream]
        twin = turns.setdefault(each.turn, each)
        if twin is not each and twin != each:
            turns[each.turn] = _merged(twin, each)
    for turns in by_stream.values():
        ordered = sorted(turns.values(), key=itemgetter(0, 1, 2))
        # A whole answer is no action, so it has no bearing on the branches.
        branches = _branches([each for each in ordered if not each.kind])
        branches = branches or [Stream(ordered[0].stream, ordered[0].request)]
        branches[0].turns += [each.as_turn(False) for each in ordered if each.kind]
        for branch in branches:
            branch.time = ordered[0].time
            yield branch.time, branch


def _placed(rows: Any, settings: list[tuple[bytes, bytes]]) -> Iterator[PlacedTurn]:
    if settings:
        rows = msgpack.decode(rows)
        for row in rows:  # Its calls, tool list and scheme.
            row[7:10] = tuple(map(tuple, row[7])), *settings_of(*settings[row[8]])
    return map(tuple.__new__, repeat(PlacedTurn), rows)


def _turns(name: str, time: str, request: str, packed: bytes) -> Iterator[PlacedTurn]:
    whole, position, parent = Transcript(request, "", "", packed).unpacked(), 0, None
    for turn in whole.history:
        own = turn_id(parent or (request, turn.message_id), turn)
        place = position, time, own, False, name, parent, request
        yield PlacedTurn(*place, turn.calls, whole.offered)
        position, parent = position + len(turn.calls), own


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
