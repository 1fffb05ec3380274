"""Rebuilding each turn's contexts from the calls before it: the sliding window of Algorithm 2."""

import struct
from binascii import hexlify
from collections.abc import Iterator
from functools import lru_cache
from hashlib import sha256
from operator import attrgetter
from typing import NamedTuple

from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Action, Stream, Turn
from seqwm_langchain.core.scheme import Scheme

DEFAULT_SCHEME = Scheme()
Use = tuple[str, int]
"""When a turn came: text that sorts its stream among the others, and the actions before it."""

_length = struct.Struct(">I").pack
_told = attrgetter(
    "scheme", "probability", "unmarked", "after_gap", "draws", "estimate", "fresh", "fingerprint",
    "label", "kind", "opening", "shadow",
)  # fmt: skip
_NOTHING_TOLD = _told(Turn(()))


class KeyedTurn(NamedTuple):
    """A turn, with the contexts rebuilt from the actions observed before it.

    Attributes:
        assumed: Whether `scheme` is the default only because nothing names one.
        tool: The context of the tool draw.
        draw: The draw context, from which that of the call draw is made.
        last: The tool before this turn, if names alone key the tool draw.
        cut: Whether the log lacks the request or the calls that its draw context is made of.
        whole: Whether no action before it is missing.
    """

    turn: Turn
    scheme: Scheme
    assumed: bool
    tilt: bytes | None
    tool: bytes | None
    draw: bytes | None
    last: str | None
    use: Use = ("", 0)
    cut: bool = False
    whole: bool = True


def steps(stream: Stream, scheme: Scheme | None = None) -> Iterator[KeyedTurn]:
    """Slide over a stream's own turns. `scheme` overrides the recorded ones."""
    actions: list[Action] = []
    names: list[str] = []
    # Each action as a draw context holds it, so that it is encoded once. Those before
    # `with_arguments` are of no use.
    encoded: list[bytes] = []
    used: set[bytes | None] = set()
    whole, position, with_arguments = True, 0, 0
    for index, turn in enumerate(stream.turns):
        named = scheme or turn.scheme
        own = named or DEFAULT_SCHEME
        if turn.kind:  # An answer has a context of its own, and is a part of no other.
            if index >= stream.inherited:
                yield KeyedTurn(turn, own, named is None, None, None, None, None)
            continue
        if turn.after_gap:
            actions, names, encoded, whole, with_arguments = [], [], [], False, 0
        if 0 < own.draw_window <= len(actions) - with_arguments:
            draw: bytes | None = sha256(_DRAW + b"".join(encoded[-own.draw_window :])).digest()
        else:
            draw = keyed.draw_context(own, stream.request if whole else None, actions)
        tool, last = draw, None
        # Missing actions may have been enough for the names to take over.
        if own.name_window and (keyed.by_names(own, actions) or not whole):
            tool = keyed.names_context(own, actions, whole=whole)
            last = names[-1] if tool else None
        if index >= stream.inherited:
            if not own.gamma:
                tilt = None
            elif len(names) >= own.window:
                tilt = _tilt(tuple(names[-own.window :]))
            else:  # The releases that wrote no fingerprint did not wait for a full window.
                tilt = keyed.tilt_context(own, actions, whole=whole and not turn.fingerprint)
            yield KeyedTurn(
                turn, own, named is None, tilt, None if tool in used else tool,
                None if draw in used else draw, last, (stream.time, position),
                draw is None and own.draw_window > 0, whole,
            )  # fmt: skip
        used.add(tool)
        used.add(draw)
        actions += turn.calls
        for name, digest in turn.calls:
            position += 1
            names.append(name)
            encoded.append(_field(name) + _encoded(digest or ""))
            if digest is None:
                with_arguments = len(encoded)


def bare_steps(stream: Stream, scheme: Scheme) -> list[tuple[Action, int, bytes, bytes]] | None:
    """A quicker `steps` for a whole transcript that tells nothing but its calls, or else `None`.

    Each turn gives its first call, its position, its tilt context and its draw context. The last
    is empty if the stream has used it before.
    """
    turns, back, window = stream.turns, scheme.draw_window, scheme.window
    if scheme.guided or scheme.name_window or scheme.floor or not back:
        return None
    if stream.inherited or stream.request is None or not turns:
        return None
    if list(map(_told, turns)).count(_NOTHING_TOLD) < len(turns):
        return None
    actions = [call for turn in turns for call in turn.calls]
    names = tuple([name for name, _ in actions])
    encoded = [_field(name) + _encoded(digest) for name, digest in actions if digest]
    if len(encoded) < len(actions):
        return None
    found, used, position = [], set(), 0
    for turn in turns:
        if position >= back:
            draw = sha256(_DRAW + b"".join(encoded[position - back : position])).digest()
        else:
            draw = sha256(b"".join([_DRAW, _encoded(stream.request), *encoded[:position]])).digest()
        tilt = _tilt(names[position - window if position > window else 0 : position])
        found.append((actions[position], position, tilt, b"" if draw in used else draw))
        used.add(draw)
        position += len(turn.calls)
    return found


def call_input(draw: bytes, tool: str, digest: str) -> bytes:
    """`keyed.keyed_input(keyed.call_context(draw, tool), digest)`, in a third of the time."""
    context = sha256(_CALL + hexlify(draw) + _field(tool)).digest()
    return context + digest.encode("utf-8", "surrogatepass")


def _encoded(text: str) -> bytes:
    data = text.encode("utf-8", "surrogatepass")
    return _length(len(data)) + data


@lru_cache(maxsize=1 << 16)
def _tilt(names: tuple[str, ...]) -> bytes:
    return sha256(b"".join(map(_field, ("seqwm/1/tilt", *names)))).digest()


_field = lru_cache(maxsize=1 << 12)(_encoded)
_DRAW = _field("seqwm/1/draw")
_CALL = _field("seqwm/1/call") + _length(2 * keyed.CONTEXT_SIZE)
