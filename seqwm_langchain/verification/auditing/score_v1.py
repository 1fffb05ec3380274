"""Version 1 of the audit's score. docs/audit.md specifies it, and it never changes.

It shares nothing with `detection/`, whose statistic a later release may tune. It sees only
requests and calls, and neither the order of the conversations nor their repeats can move it.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from seqwm_langchain.core.key import Key

Call = tuple[str, str | None]
Conversation = tuple[str | None, Sequence[Sequence[Call]]]
"""The digest of its request if that is known, and the calls of each of its turns."""

_KINDS = {"calls": ("call",), "tools": ("tool",), "both": ("call", "tool")}
_PARTS = ("all", "first 16", "first 4", "unshared")
_NO_ARGUMENTS = "44136fa355b3678a"  # The digest of {}.
_VALUES_A_NAT = 12


class Sum(NamedTuple):
    """One of the twelve sums: how many keyed bytes it has, and their total."""

    kind: str
    part: str
    values: int
    total: int

    @property
    def exponent(self) -> float:
        """By Hoeffding's inequality, random bytes reach the total with chance e^-this or less."""
        excess = 2 * self.total - 255 * self.values
        return excess**2 / (43690 * self.values) if excess > 0 else 0.0


class Score(NamedTuple):
    """The sums, the p-value for all of them and all keys, and whether a miss means anything."""

    sums: tuple[Sum, ...]
    p_value: float
    is_enough: bool


def score(
    conversations: Iterable[Conversation],
    key: Key,
    *,
    draw_window: int,
    name_window: int,
    keys: int,
    alpha: float,
) -> Score:
    """Score `conversations` under `key`, one of so many committed `keys`."""
    # 1. Collect each distinct context and winner once, with its least position.
    positions: dict[tuple[str, bytes, str], int] = {}
    for conversation in conversations:
        for value, position in _values(conversation, draw_window, name_window):
            positions[value] = min(position, positions.get(value, position))
    winners = Counter(context for _, context, _ in positions)

    # 2. Add up the first byte of each one's HMAC.
    blocks = key.hmac_each(context + _encoded(winner) + b"\0" for _, context, winner in positions)
    counts, totals = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for ((kind, context, _), position), byte in zip(positions.items(), blocks[::32], strict=True):
        holds = True, position < 16, position < 4, winners[context] == 1
        for part in (part for part, is_in in zip(_PARTS, holds, strict=True) if is_in):
            counts[kind, part] += 1
            totals[kind, part] += byte
    sums = tuple(
        Sum(name, part, sum(counts[k, part] for k in kinds), sum(totals[k, part] for k in kinds))
        for name, kinds in _KINDS.items()
        for part in _PARTS
    )

    # 3. Pay for every sum and every key.
    tests = len(sums) * keys
    p_value = min(1.0, max(tests * math.exp(-max(each.exponent for each in sums)), 1e-300))
    most = max(counts["call", "all"], counts["tool", "all"])
    return Score(sums, p_value, most >= _VALUES_A_NAT * (math.log(tests) - math.log(alpha)))


def _values(
    conversation: Conversation, draw_window: int, name_window: int
) -> Iterator[tuple[tuple[str, bytes, str], int]]:
    """(kind, context, winner) of each draw that a turn may have had, with the turn's position."""
    (request, turns), before = conversation, list[Call]()
    for calls in turns:
        name, arguments = calls[0]
        fields = [request] if len(before) < draw_window else []
        fields += [text for call in before[-draw_window:] for text in call]
        known = [text for text in fields if text is not None]
        tool = draw = _context("seqwm/1/draw", *known) if len(known) == len(fields) else None
        if name_window and len(before) >= min(2, name_window):
            tool = _context("seqwm/1/names", *[name for name, _ in before[-name_window:]])
        if tool:
            yield ("tool", tool, name), len(before)
        if draw and arguments and arguments != _NO_ARGUMENTS:
            yield ("call", _context("seqwm/1/call", draw.hex(), name), arguments), len(before)
        before += calls


def _context(*strings: str) -> bytes:
    parts = map(_encoded, strings)
    return hashlib.sha256(b"".join([len(part).to_bytes(4) + part for part in parts])).digest()


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")
