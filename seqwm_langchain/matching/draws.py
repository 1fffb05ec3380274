"""The fair draws of our trace, in the order that they happened.

Whether a turn is listed here, and with which candidates, never depends on who won its draw.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Action, digest
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.logs.log import Input
from seqwm_langchain.logs.problems import by_reason
from seqwm_langchain.matching.lines import Line, Weights, read_lines
from seqwm_langchain.matching.owners import Owners
from seqwm_langchain.matching.sources import Source

_LISTED_BY_0_2 = 8
_LONGEST_WINDOW = 32
_NO_DRAWS = Weights()
_SURE, _REPEATED, _NO_HISTORY = "no_doubt", "repeated_context", "missing_history"


class Candidate(NamedTuple):
    """A distinct draft, and the chance that the draw had of picking it."""

    tool: str
    digest: str
    chance: float
    arguments: Any = None


@dataclass(slots=True, repr=False)
class Draw:
    """One turn's draw among two or more candidates.

    Attributes:
        line: The turn's line, for its `turn`, `request`, `request_text`, `kind` and so on.
        candidates: Sorted by tool and digest, so that their order tells nothing.
        winner: The index of the one that won.
        kept: Whether the candidates have their arguments.
        before: The last calls before the turn, or `None` if the trace lacks them.
        owner: The name of the key that marked it, unless the trace cannot tell.
    """

    line: Line
    candidates: tuple[Candidate, ...]
    winner: int
    kept: bool = False
    before: tuple[Action, ...] | None = None
    owner: str | None = None


@dataclass(repr=False)
class Trace:
    """Our side of a comparison.

    Attributes:
        left_out: The turns that are no draw, by reason.
        inferred: Whether any owner was worked out from the winners, for want of a fingerprint.
    """

    draws: list[Draw] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)
    schemes: Counter[Scheme] = field(default_factory=Counter)
    inputs: list[Input] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inferred: bool = False


class _Used:
    """The keyed values that earlier draws have used. Only a first use is a fair draw."""

    def __init__(self) -> None:
        self._by_context: dict[bytes, dict[str | None, set[str] | None]] = {}

    def has(self, line: Line, context: bytes, candidates: Collection[str] | None) -> bool:
        """Whether any value of a draw is used. `None` stands for any candidates."""
        by_key = self._by_context.get(context, {})
        # A line without a fingerprint may be of any key.
        owners = by_key.keys() & {line.fingerprint, None} if line.fingerprint else by_key
        return any(
            seen is None or candidates is None or not seen.isdisjoint(candidates)
            for seen in map(by_key.__getitem__, owners)
        )

    def is_new(self, line: Line, context: bytes, candidates: Collection[str] | None) -> bool:
        """The opposite, after which the values are used."""
        is_new = not self.has(line, context, candidates)
        by_key = self._by_context.setdefault(context, {})
        if candidates is None:
            by_key[line.fingerprint] = None
        elif (seen := by_key.setdefault(line.fingerprint, set())) is not None:
            seen.update(candidates)
        return is_new


def read_trace(against: Any, keys: Mapping[str, Key], *, skip_damaged: bool = False) -> Trace:
    """Read traces or stamped exports, and check that `keys` made their keyed draws.

    Raises:
        InputError: They are damaged, or of another key, or hold no draw.
    """
    source, trace, owners = Source.of(against), Trace(), Owners(keys)
    lines = read_lines(source, skip_damaged, trace.warnings)
    trace.inputs = source.inputs
    if not lines:
        name = source.inputs[0].name if len(source.inputs) == 1 else "What --against names"
        raise InputError(
            f"{name} holds no trace line, and no stamp of ours.\nGive --against the file that "
            "Watermark(trace=...) wrote, or a LangSmith export of the marked agent with outputs."
        )
    used = _Used()
    gaps = unlike = 0
    for line, before in _in_order(lines):
        gaps += before is None and line.parent is not None
        if not owners.may_own(line):
            continue
        draw = _draw(line, before, owners, used)
        if isinstance(draw, str):
            trace.left_out[draw] += 1
            continue
        unlike += bool(line.drafts) and not draw.kept
        trace.draws.append(draw)
        trace.schemes[_scheme(line)] += 1
    names = owners.settle(trace.warnings)
    for draw in trace.draws:
        draw.owner = names[draw.line.fingerprint, draw.line.file]
    trace.inferred = len(keys) > 1 and any(not draw.line.fingerprint for draw in trace.draws)
    if not trace.draws:
        raise InputError(
            "Our trace holds no draw among drafts that differ, so there is nothing to compare "
            f"with. Its turns: {by_reason(trace.left_out)}.\nThe agent must run with a temperature "
            "above 0 and several drafts a turn. `seqwm assess` says why steps carry no mark."
        )
    if gaps:
        trace.warnings.append(
            f"Our trace has gaps: {gaps:,} of its turns follow calls that it lacks. That is "
            "harmless after examples in a prompt or a rotation. But if turns were picked by how "
            "they went, such as successful runs alone, the p-value does not hold."
        )
    if unlike:
        trace.warnings.append(
            f"At {unlike:,} turns the kept drafts do not fit their digests, as after redaction. "
            "Only exact calls are looked for there."
        )
    return trace


def _in_order(lines: list[Line]) -> list[tuple[Line, tuple[Action, ...] | None]]:
    """Each line with the calls before it. It follows its parent, even where clocks disagree."""
    by_id = {line.turn: line for line in lines if not line.kind}
    times: dict[int, Any] = {}
    calls: dict[int, tuple[Action, ...] | None] = {}
    for line in sorted(lines, key=lambda line: line.position):
        times[id(line)], calls[id(line)] = line.time, None if line.position else ()
        if (parent := by_id.get(line.parent or "")) and parent.position < line.position:
            times[id(line)] = max(line.time, times[id(parent)])
            if parent.position + len(parent.calls) == line.position:
                earlier = (*(calls[id(parent)] or ()), *map(Action._make, parent.calls))
                calls[id(line)] = earlier[-_LONGEST_WINDOW:]
    # Lines of one moment keep their order in the file, unless a parent stands after its child.
    moments = defaultdict(list)
    for line in lines:
        moments[times[id(line)]].append(line)
    ordered = []
    for _, together in sorted(moments.items()):
        places = {line.turn: place for place, line in enumerate(together)}
        if any(places.get(line.parent or "", -1) > place for place, line in enumerate(together)):
            together.sort(key=lambda line: line.position)
        ordered += together
    return [(line, calls[id(line)]) for line in ordered]


def _draw(
    line: Line,
    before: tuple[Action, ...] | None,
    owners: Owners,
    used: _Used,
) -> Draw | str:
    """The turn's draw, or why it has none that can be bet on."""
    draws, fresh = line.draws or _NO_DRAWS, line.fresh or _NO_DRAWS
    if line.shadow or not line.scheme:
        return "shadow" if line.shadow else "only_recorded"
    scheme = _scheme(line)
    tool, winner = line.winner_tool or line.calls[0][0], line.winner or line.calls[0][1] or ""
    context = None
    if before is not None and len(before) >= min(line.position, scheme.draw_window):
        context = None if line.kind else keyed.draw_context(scheme, line.request, before)

    drafts = {(name, digest(value)): (count, value) for name, value, count in line.drafts or ()}
    tools = fresh.tool
    if draws.tool and len(draws.tool) > 1 and context and used.is_new(line, context, None):
        tools = None if keyed.by_names(scheme, before or ()) else draws.tool
    # The two draws count as one only if the second would be fair whichever tool had won.
    if tools and (
        context is None
        or any(used.has(line, keyed.call_context(context, name), [each]) for name, each in drafts)
    ):
        tools = None
    counts = draws.call or fresh.call
    if not counts:
        return line.unmarked or _SURE
    if draws.call and len(counts) > 1:
        own = context and keyed.call_context(context, tool)
        if not (context := bytes.fromhex(line.context) if line.context else own):
            return _NO_HISTORY
        if not used.is_new(line, context, None if _may_be_cut(line, counts) else counts):
            return _REPEATED
        owners.check(line, context, counts, winner)

    kept = {each: count for (name, each), (count, _) in drafts.items() if name == tool} == counts
    chances = {(tool, each): count for each, count in counts.items()}
    if kept and tools and (factors := _tilt(line, before, tools, drafts, owners)):
        chances = {draft: count * factors[draft[0]] for draft, (count, _) in drafts.items()}
    elif _may_be_cut(line, counts):
        # The winner is listed however light it is. The seven heaviest are listed whoever won.
        del chances[max(chances, key=lambda draft: (-chances[draft], draft))]
    if len(chances) < 2 or (tool, winner) not in chances:
        return _SURE
    total, order = math.fsum(chances.values()), sorted(chances)
    candidates = [Candidate(*d, chances[d] / total, drafts[d][1] if kept else None) for d in order]
    return Draw(line, tuple(candidates), order.index((tool, winner)), kept, before)


def _may_be_cut(line: Line, counts: Mapping[str, float]) -> bool:
    return not line.fingerprint and len(counts) >= _LISTED_BY_0_2


def _tilt(
    line: Line,
    before: tuple[Action, ...] | None,
    shares: Mapping[str, float],
    drafts: Mapping[tuple[str, str], tuple[int, Any]],
    owners: Owners,
) -> dict[str, float] | None:
    """Each tool's tilt, if the drafts of all tools raced by their counts and the tilt is known."""
    scheme, counts = _scheme(line), Counter[str]()
    for (name, _), (count, _) in drafts.items():
        counts[name] += count
    scale = counts.total() / math.fsum(shares.values())
    by_counts = counts.keys() == shares.keys() and all(
        math.isclose(shares[name] * scale, counts[name], rel_tol=1e-3) for name in counts
    )
    known = before is not None and len(before) >= min(line.position, scheme.window)
    if not by_counts or scheme.guided or not line.fingerprint or (scheme.gamma and not known):
        return None
    names = list(counts)
    factors = keyed.tilt(owners.key_of(line), scheme, before or (), names)
    return dict(zip(names, factors, strict=True))


def _scheme(line: Line) -> Scheme:
    try:
        return _parsed(tuple((line.scheme or {}).items()))
    except (TypeError, ValueError):
        raise InputError(
            f"{line.file}: this trace is damaged: the scheme of turn {line.turn} is not valid. "
            "Mend that line, or remove it."
        ) from None


@lru_cache(256)
def _parsed(fields: tuple[tuple[str, Any], ...]) -> Scheme:
    numbers = {name: float(value) for name, value in fields if value is not None}
    whole: dict[str, Any] = {name: int(n) if n.is_integer() else n for name, n in numbers.items()}
    return Scheme(**whole)
