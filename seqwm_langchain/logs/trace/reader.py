"""Reading a trace line, or the stamp on a message."""

import re
import sys
from functools import lru_cache
from itertools import repeat
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
from msgspec import Meta, Raw
from msgspec.structs import astuple

from seqwm_langchain.core.actions import Action, Draws, Prompt, Turn
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.logs.problems import DamagedError, NewerFormatError
from seqwm_langchain.logs.trace.line import FIELD, VERSION, read_draws, read_fresh

Calls = tuple[tuple[Annotated[str, Meta(min_length=1)], str | None], ...]
_CONTEXT = re.compile("[0-9a-fA-F]{64}")


class PlacedTurn(NamedTuple):
    """A turn that knows its place in a stream. Its fields are a trace line's, as written.

    Attributes:
        time: Text that sorts streams. Where the log has no time of day, it starts with `~`.
        edited: Whether its calls differ from those that its stamp recorded.
    """

    position: Annotated[int, Meta(ge=0)]
    time: str
    turn: str
    edited: bool
    stream: str
    parent: str | None
    request: str | None
    calls: Annotated[Calls, Meta(min_length=1)]
    offered: tuple[str, ...] | None = None
    scheme: Scheme | None = None
    probability: Annotated[float, Meta(ge=0, le=1)] | None = None
    unmarked: str | None = None
    draws: Any = None
    fresh: Any = None
    fingerprint: str | None = None
    label: str | None = None
    kind: str | None = None
    context: Any = None
    winner: str | None = None
    winner_tool: str | None = None
    opening: bool | None = None
    shadow: bool | None = None
    prompt: Prompt | None = None

    def as_turn(self, after_gap: bool) -> Turn:
        """The turn, for its stream."""
        calls: Any = tuple(map(tuple.__new__, repeat(Action), self.calls))
        turn = Turn(calls, self.offered, self.scheme, self.probability, self.unmarked, after_gap)
        turn.prompt, turn.fingerprint, turn.label = self.prompt, self.fingerprint, self.label
        turn.kind, turn.time = self.kind, self.time if self.time[4:5] == "-" else None
        if self.shadow or self.unmarked == "shadow":
            turn.shadow, turn.unmarked = True, "shadow"
        elif self.draws or self.fresh or self.probability is not None:
            self._add_draws(turn)
        return turn

    def _add_draws(self, turn: Turn) -> None:
        line = {"draws": self.draws, "fresh": self.fresh}
        turn.fresh = read_fresh(line) if self.fresh else None
        turn.draws = read_draws(line, None if self.fresh else self.probability)
        if turn.draws is None and (self.fresh or self.edited):
            turn.draws = Draws()  # No keyed draw made this call, which is not the same as unknown.
        if isinstance(self.context, str) and _CONTEXT.fullmatch(self.context):
            turn.context = bytes.fromhex(self.context)
        turn.winner, turn.winner_tool = self.winner, self.winner_tool
        turn.opening = bool(self.opening)


def line_type(**types: Any) -> Any:
    """A line as a struct with `PlacedTurn`'s fields, where `edited` holds the version at first."""
    defaults = PlacedTurn._field_defaults | {"time": "", "parent": None, "request": None}
    defaults |= {name: Raw() for name, kind in types.items() if kind is Raw}
    kinds = PlacedTurn.__annotations__ | {"edited": Literal[1], "prompt": None} | types
    fields = [(name, kind, defaults.get(name, msgspec.NODEFAULT)) for name, kind in kinds.items()]
    names = {"edited": FIELD, "prompt": f"{FIELD}_prompt"}
    return msgspec.defstruct("Line", fields, kw_only=True, gc=False, rename=names)


_Line = line_type(edited=Any, time=Any, offered=list[str] | None, scheme=Any, probability=Any)


def is_line(record: dict[str, Any]) -> bool:
    """Whether a record is a trace line. A stamp that only hands the history on is none."""
    if FIELD not in record or "turn" in record:
        return FIELD in record
    others = ("state", "answer", "run_type", "resourceSpans")
    return not isinstance(record[FIELD], dict | str) and record.keys().isdisjoint(others)


def from_line(record: dict[str, Any]) -> PlacedTurn:
    """Check a trace line or a stamp. A data frame or a stream may have respelled its numbers."""
    version = record.get(FIELD)
    if type(version) is int and version > VERSION:
        raise NewerFormatError(
            f"it is in version {version} of the trace format, and this release reads {VERSION}"
        )
    if version != VERSION:
        raise DamagedError(f"this trace line's `{FIELD}` is not the number {VERSION}")
    try:
        line = msgspec.convert(record, _Line, strict=False)
    except msgspec.ValidationError as error:
        raise DamagedError(f"this trace line is not valid ({error})") from None
    line.offered = None if line.offered is None else tool_names(tuple(line.offered))
    line.scheme, line.time, line.edited = _scheme_of(line.scheme), str(line.time or ""), False
    if type(line.probability) is not float or not 0 <= line.probability <= 1:
        number = _number(line.probability)  # It is only a weight, so a bad one counts as unknown.
        is_valid = type(number) in (int, float) and 0 <= number <= 1
        line.probability = float(number) if is_valid else None
    return tuple.__new__(PlacedTurn, astuple(line))


def stamped_turn(stamp: object, calls: Calls) -> PlacedTurn | None:
    """The stamp's account of a turn, with the calls that were observed."""
    try:
        turn = from_line(stamp) if isinstance(stamp, dict) and "kind" not in stamp else None
    except NewerFormatError:
        raise
    except DamagedError:
        return None  # A redacted stamp costs power. The calls themselves are intact.
    if not turn or turn.calls == calls:
        return turn
    if turn.calls[0] != calls[0]:  # The call draw picked other arguments than these.
        draws, fresh = (
            {"tool": each.get("tool")} if isinstance(each, dict) else None
            for each in (turn.draws, turn.fresh)
        )
        turn = turn._replace(draws=draws, fresh=fresh, context=None, winner=None, opening=None)
    unmarked = turn.unmarked if turn.calls[0][0] == calls[0][0] else "edited"
    return turn._replace(calls=calls, edited=True, unmarked=unmarked)


@lru_cache(1024)
def tool_names(names: tuple[str, ...]) -> tuple[str, ...]:
    """One shared copy of a tool list."""
    return tuple(map(sys.intern, names))


@lru_cache(1024)
def settings_of(offered: bytes, scheme: bytes) -> tuple[tuple[str, ...] | None, Scheme | None]:
    """A line's tool list and scheme, from their JSON."""
    names = msgspec.json.decode(offered or b"null", type=tuple[str, ...] | None)
    return names, _scheme_of(msgspec.json.decode(scheme or b"null"))


def _scheme_of(fields: Any) -> Scheme | None:
    try:
        return None if fields is None else _scheme(tuple(fields.items()))
    except (TypeError, AttributeError, InputError):
        raise DamagedError("this trace line's scheme is not valid") from None


@lru_cache(256)
def _scheme(fields: tuple[tuple[str, Any], ...]) -> Scheme:
    return Scheme(**{name: _number(value) for name, value in fields})


def _number(value: Any) -> Any:
    """The number that text spells, and a whole one as an int. Anything else stays as it is."""
    try:
        number = float(value) if type(value) in (str, float) else value
    except ValueError:
        return value
    return int(number) if type(number) is float and number.is_integer() else number
