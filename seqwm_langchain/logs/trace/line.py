"""One line of the trace, which is also what a marked message carries. See docs/format.md."""

from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache
from typing import Any

from seqwm_langchain.core.actions import Draws, Entrants, Turn
from seqwm_langchain.core.history import History
from seqwm_langchain.core.scheme import Scheme

VERSION = 1
FIELD = "seqwm"
"""The field that holds a line's version, and a message's stamp in its `response_metadata`."""
TORN = b"#torn"
"""What the next writer puts at the end of a line that a killed writer left unfinished."""
_TOOL_ONLY = Draws(tool=())
_NUMBERS = float, int


def to_line(history: History, turn_id: str, turn: Turn) -> dict[str, Any]:
    """Describe `turn`, which follows `history`."""
    probability = turn.probability
    return {
        FIELD: VERSION,
        "stream": history.stream or turn_id,
        "turn": turn_id,
        "parent": history.parent,
        "position": history.position,
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "request": history.request,
        "calls": [list(call) for call in turn.calls],
        "offered": None if turn.offered is None else list(turn.offered),
        "scheme": turn.scheme and dict(_fields(turn.scheme)),
        "probability": None if probability is None else float(f"{probability:.6g}"),
        "unmarked": turn.unmarked,
        "draws": turn.draws and _written(turn.draws),
    }


def read_draws(line: dict[str, Any], probability: float | None) -> Draws | None:
    """A line's `draws`. They only weigh the evidence, so what cannot be used counts as unknown."""
    draws = line.get("draws")
    if not isinstance(draws, dict):
        # Before there was a call draw, a line with a probability meant the tool draw.
        return None if probability is None else _TOOL_ONLY
    tool, call = draws.get("tool"), draws.get("call")
    if call is None:
        return None if tool is None else Draws(_entrants(tool))
    return Draws(None if tool is None else _entrants(tool), _entrants(call))


def _written(draws: Draws) -> dict[str, dict[str, float]]:
    return {kind: dict(each) for kind, each in draws._asdict().items() if each is not None}


def _entrants(weights: object) -> Entrants:
    if not isinstance(weights, dict):
        return ()
    return tuple(
        [
            (name, weight)
            for name, weight in weights.items()
            if type(name) is str and type(weight) in _NUMBERS and 1e-30 < weight < 1e30
        ]
    )


@cache
def _fields(scheme: Scheme) -> dict[str, Any]:
    # Without the field, a line stays readable by a verifier that does not know it.
    return {k: v for k, v in asdict(scheme).items() if v or k != "name_window"}
