"""One line of the trace, which is also what a marked message carries. See docs/format.md."""

from __future__ import annotations

from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache
from typing import TYPE_CHECKING, Any

from seqwm_langchain.core.actions import Candidates, Draws, Turn
from seqwm_langchain.core.scheme import Scheme

if TYPE_CHECKING:  # They would bring NumPy into every worker that reads a log.
    from seqwm_langchain.core.choice import Choice, Drafts
    from seqwm_langchain.core.history import History

VERSION = 1
FIELD = "seqwm"
"""The field that holds a line's version, and a message's stamp in its `response_metadata`."""
TORN = b"#torn"
"""What the next writer puts at the end of a line that a killed writer left unfinished."""
_TOOL_ONLY = Draws(tool=())
_NONE_KEYED = Draws()
_NUMBERS = float, int


def now() -> str:
    """The time, as a line holds it."""
    return datetime.now(UTC).isoformat(timespec="microseconds")


def to_line(history: History, turn_id: str, turn: Turn) -> dict[str, Any]:
    """Describe `turn`, which follows `history`."""
    probability = turn.probability
    line = {
        FIELD: VERSION,
        "stream": history.stream or turn_id,
        "turn": turn_id,
        "parent": history.parent,
        "position": history.position,
        "time": turn.time or now(),
        "request": history.request,
        "calls": [list(call) for call in turn.calls],
        "offered": None if turn.offered is None else list(turn.offered),
        "scheme": turn.scheme and dict(_fields(turn.scheme)),
        "probability": None if probability is None else float(f"{probability:.6g}"),
        "unmarked": turn.unmarked and str(turn.unmarked),
        "draws": written_draws(turn.draws) or None,
    }
    return line | present(
        fingerprint=turn.fingerprint,
        label=turn.label,
        fresh=written_draws(turn.fresh),
        context=turn.context and turn.context.hex(),
        winner=turn.winner,
        winner_tool=turn.winner_tool,
        kind=turn.kind,
        opening=turn.opening,
        shadow=turn.shadow,
    )


def with_drafts(line: dict[str, Any], drafts: Drafts, request: str | None) -> dict[str, Any]:
    """A copy of `line` with users' text in it. It goes to the trace, and nowhere else."""
    if not drafts:
        return line
    listed = [[each.name, each.arguments, count] for each, count in drafts]
    return line | present(drafts=listed, request_text=request)


def shadow_fields(choice: Choice) -> dict[str, Any]:
    """What a shadow line says of the draws that marking would have made, or of why not."""
    fresh = written_draws(choice.fresh)
    draws = fresh | {kind: each for kind, each in written_draws(choice.draws).items() if each}
    skip = choice.unmarked and str(choice.unmarked)
    return present(shadow_draws=draws, shadow_fresh=list(fresh), shadow_skip=skip)


def present(**fields: Any) -> dict[str, Any]:
    """Those of `fields` that have something to say."""
    return {name: value for name, value in fields.items() if value}


def read_draws(line: dict[str, Any], probability: float | None) -> Draws | None:
    """A line's `draws`. They only weigh the evidence, so what cannot be used counts as unknown."""
    draws = line.get("draws")
    if isinstance(draws, dict):
        return _read(draws)
    if line.get("fresh"):
        return _NONE_KEYED
    # Before there was a call draw, a line with a probability meant the tool draw.
    return None if probability is None else _TOOL_ONLY


def read_fresh(line: dict[str, Any]) -> Draws | None:
    """A line's `fresh`, on the same terms."""
    fresh = line.get("fresh")
    return _read(fresh) if isinstance(fresh, dict) else None


def written_draws(draws: Draws | None) -> dict[str, dict[str, float]]:
    """`draws`, as a line holds them."""
    members = draws._asdict() if draws else {}
    return {kind: dict(each) for kind, each in members.items() if each is not None}


def _read(draws: dict[str, Any]) -> Draws | None:
    tool, call = draws.get("tool"), draws.get("call")
    if call is None:
        return None if tool is None else Draws(_candidates(tool))
    return Draws(None if tool is None else _candidates(tool), _candidates(call))


def _candidates(weights: object) -> Candidates:
    if not isinstance(weights, dict):
        return ()
    if type(next(iter(weights.values()), None)) is str:  # As a streamed stamp writes numbers.
        weights = {name: _number(weight) for name, weight in weights.items()}
    return tuple(
        [
            (name, weight)
            for name, weight in weights.items()
            if type(name) is str and type(weight) in _NUMBERS and 1e-30 < weight < 1e30
        ]
    )


def _number(text: Any) -> float:
    try:
        return float(text)
    except (TypeError, ValueError, OverflowError):
        return 0.0


@cache
def _fields(scheme: Scheme) -> dict[str, Any]:
    # Without the field, a line stays readable by a verifier that does not know it.
    return {k: v for k, v in asdict(scheme).items() if v or k != "name_window"}
