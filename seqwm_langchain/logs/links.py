"""From trace lines and stamps to streams. Lines may be shuffled, repeated or missing."""

import pickle
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import starmap
from operator import itemgetter
from typing import Any
from zlib import crc32

from seqwm_langchain.core.actions import Action, Stream, Turn
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.logs.findings import DamagedError, Link, NewerFormatError
from seqwm_langchain.logs.trace.line import FIELD, VERSION, read_draws

BUCKETS = 64
_BRANCHES_TRIED = 64  # Without a limit, a stream of many orphans takes quadratic time.
_TEXT_OR_NULL = (str, type(None))


def from_line(line: dict[str, Any]) -> Link:
    """Check a trace line or a stamp."""
    version = line.get(FIELD)
    if type(version) is int and version > VERSION:
        raise NewerFormatError(
            f"it is in version {version} of the trace format, and this release reads {VERSION}"
        )
    get = line.get
    stream, turn, position, calls = get("stream"), get("turn"), get("position"), get("calls")
    parent, request, unmarked = get("parent"), get("request"), get("unmarked")
    offered, scheme, probability = get("offered"), get("scheme"), get("probability")
    position = _whole(position)
    if not (
        version == VERSION
        and isinstance(stream, str)
        and isinstance(turn, str)
        and type(position) is int
        and position >= 0
        and isinstance(parent, _TEXT_OR_NULL)
        and isinstance(request, _TEXT_OR_NULL)
        and isinstance(unmarked, _TEXT_OR_NULL)
        and (offered is None or isinstance(offered, list))
    ):
        raise DamagedError("a field of this trace line is missing or has the wrong type")
    if not calls or not isinstance(calls, list):
        raise DamagedError("this trace line has no calls")
    try:
        offered = None if offered is None else tool_names(tuple(offered))
        scheme = None if scheme is None else _scheme(tuple(scheme.items()))
    except (TypeError, AttributeError, InputError):
        raise DamagedError("this trace line's scheme or tool list is not valid") from None
    if type(probability) is not float or not 0 <= probability <= 1:
        probability = _probability(probability)
    time, calls = str(get("time") or ""), tuple(map(_call, calls))
    return Link(
        position, time, turn, False, stream, parent, request, calls, offered, scheme, probability,
        unmarked, read_draws(line, probability),
    )  # fmt: skip


@lru_cache(1024)
def tool_names(names: tuple[str, ...]) -> tuple[str, ...]:
    """One shared copy of a tool list. Raises `TypeError` unless all are strings."""
    return tuple(map(sys.intern, names))


def pack(links: Iterable[Link]) -> dict[int, bytes]:
    """Sort links into buckets that each hold whole streams, at a fifth of the objects' memory."""
    buckets = defaultdict(list)
    for link in links:
        buckets[crc32(link.stream.encode(errors="replace")) % BUCKETS].append(tuple(link))
    return {bucket: pickle.dumps(rows) for bucket, rows in buckets.items()}


def unpack(bucket: Iterable[bytes]) -> Iterator[Link]:
    """The links that `pack` put in a bucket."""
    for packed in bucket:
        yield from map(Link._make, pickle.loads(packed))


def assemble(links: Iterable[Link]) -> Iterator[tuple[str, Stream]]:
    """Join links into streams, each with the time of its first turn."""
    streams: defaultdict[str, dict[str, Link]] = defaultdict(dict)
    for link in links:
        turns = streams[link.stream]
        twin = turns.setdefault(link.turn, link)
        if twin is not link and twin != link:
            turns[link.turn] = _merged(twin, link)
    for turns in streams.values():
        ordered = sorted(turns.values(), key=itemgetter(0, 1, 2))
        for branch in _branches(ordered):
            yield ordered[0].time, branch


def _branches(links: list[Link]) -> list[Stream]:
    """One stream for each branch. `links` are sorted by position, so parents come first."""
    branches: list[Stream] = []
    ends: list[int] = []
    # For each turn: its branch, and the turns and actions so far.
    places: dict[str | None, tuple[int, int, int]] = {}
    for link in links:
        if link.parent in places:
            branch, length, end = places[link.parent]
        else:
            # The parent is lost: go on from the branch that stops closest before this turn.
            latest = range(len(ends))[-_BRANCHES_TRIED:]
            before = [(ends[index], -index) for index in latest if ends[index] < link.position]
            end, branch = (max(before)[0], -max(before)[1]) if before else (0, -1)
            length = len(branches[branch].turns) if before else 0
        if branch < 0 or length < len(branches[branch].turns):
            name = f"{link.stream} (fork {len(branches)})" if branches else link.stream
            shared = branches[branch].turns[:length] if length else []
            branch = len(branches)
            branches.append(Stream(name, link.request, shared, length))
            ends.append(0)
        calls = tuple(starmap(Action, link.calls))
        after_gap = link.position > end
        branches[branch].turns.append(
            Turn(
                calls, link.offered, link.scheme, link.probability, link.unmarked, after_gap,
                link.prompt, link.draws,
            )
        )  # fmt: skip
        ends[branch] = link.position + len(calls)
        places[link.turn] = branch, length + 1, ends[branch]
    return branches


def _merged(*twins: Link) -> Link:
    """Two records of one turn as one, whichever was read first. The model's own calls win."""
    best, other = sorted(twins, key=lambda link: (link.edited, repr(link[:-1])))
    return best._replace(offered=best.offered or other.offered, prompt=best.prompt or other.prompt)


def _call(call: object) -> tuple[str, str | None]:
    if isinstance(call, list | tuple) and len(call) == 2:
        name, digest = call
        if name and type(name) is str and isinstance(digest, _TEXT_OR_NULL):
            return sys.intern(name), digest
    raise DamagedError("a call in this trace line is not a name and a digest")


def _whole(number: Any) -> Any:
    """A whole number as an int, though a data frame may have written it with a point."""
    return int(number) if type(number) is float and number.is_integer() else number


def _probability(value: object) -> float | None:
    """It is only a weight, so one that cannot be used counts as unknown."""
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if 0 <= number <= 1 else None


@lru_cache(256)
def _scheme(fields: tuple[tuple[str, Any], ...]) -> Scheme:
    return Scheme(**{name: _whole(value) for name, value in fields})
