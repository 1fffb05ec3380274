"""Reading a trace line, or the stamp on a message."""

import sys
from functools import lru_cache
from typing import Any

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.logs.extract import PlacedTurn
from seqwm_langchain.logs.problems import DamagedError, NewerFormatError
from seqwm_langchain.logs.trace.line import FIELD, VERSION, read_draws

_TEXT_OR_NULL = (str, type(None))


def from_line(line: dict[str, Any]) -> PlacedTurn:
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
    return PlacedTurn(
        position, time, turn, False, stream, parent, request, calls, offered, scheme, probability,
        unmarked, read_draws(line, probability),
    )  # fmt: skip


def stamped_turn(stamp: object, calls: tuple[tuple[str, str | None], ...]) -> PlacedTurn | None:
    """The stamp's account of a turn, with the calls that were observed."""
    if not isinstance(stamp, dict):
        return None
    try:
        turn = from_line(stamp)
    except NewerFormatError:
        raise
    except DamagedError:
        return None  # A redacted stamp costs power. The calls themselves are intact.
    if turn.calls == calls:
        return turn
    unmarked = turn.unmarked if turn.calls[0][0] == calls[0][0] else "edited"
    draws = turn.draws
    if draws and turn.calls[0] != calls[0]:  # The call draw picked other arguments than these.
        draws = draws._replace(call=None)
    return turn._replace(calls=calls, edited=True, unmarked=unmarked, draws=draws)


@lru_cache(1024)
def tool_names(names: tuple[str, ...]) -> tuple[str, ...]:
    """One shared copy of a tool list. Raises `TypeError` unless all are strings."""
    return tuple(map(sys.intern, names))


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
