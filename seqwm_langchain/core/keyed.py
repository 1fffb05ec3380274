"""Contexts, and the keyed value of each candidate in one. docs/format.md specifies the bytes."""

import hashlib
import math
import struct
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from seqwm_langchain.core.actions import Action
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme

CONTEXT_SIZE = 32
LOWER_HALF = 1 << 31
_CHANNELS_PER_BLOCK = 8
_FEWEST_NAMES = 2
_INPUTS_AT_ONCE = 1 << 16
_length = struct.Struct(">I").pack


def tilt_context(scheme: Scheme, actions: Sequence[Action], *, whole: bool = True) -> bytes | None:
    """The paper's c_t, or `None` if there is none. `whole`: nothing is missing before `actions`."""
    if len(actions) < scheme.window and (scheme.guided or not whole):
        return None
    return _recurring("seqwm/1/tilt", *[action.name for action in actions[-scheme.window :]])


def draw_context(scheme: Scheme, request: str | None, actions: Sequence[Action]) -> bytes | None:
    """The context of the draw, or `None` if the draw is not keyed or a part of it is unknown."""
    if not scheme.draw_window:
        return None
    fields = ["seqwm/1/draw"]
    if len(actions) < scheme.draw_window:
        if request is None:
            return None
        fields.append(request)
    for name, digest in actions[-scheme.draw_window :]:
        if digest is None:
            return None
        fields += (name, digest)
    return _hash(fields)


def by_names(scheme: Scheme, actions: Sequence[Action]) -> bool:
    """Whether names alone key the tool draw after `actions`."""
    return scheme.name_window > 0 and len(actions) >= min(_FEWEST_NAMES, scheme.name_window)


def names_context(scheme: Scheme, actions: Sequence[Action], *, whole: bool = True) -> bytes | None:
    """The tool draw's context where `by_names` holds, unless a part of it is missing."""
    if len(actions) < scheme.name_window and not whole:
        return None
    return _recurring("seqwm/1/names", *[action.name for action in actions[-scheme.name_window :]])


def call_context(draw: bytes, tool: str) -> bytes:
    """The context in which the calls of `tool` race, on a turn with the context `draw`."""
    return _hash(["seqwm/1/call", draw.hex(), tool])


def answer_context(prompt: str, kind: str, name: str) -> bytes:
    """The context in which whole answers race, after the messages whose digest is `prompt`."""
    return _hash(["seqwm/1/answer", prompt, kind, name])


def fresh_context(noise: int, serial: int) -> bytes:
    """A context for one fresh draw. It is keyed too, as anyone can repeat a seeded `noise`."""
    return _hash(["seqwm/1/fresh", str(noise), str(serial)])


def keyed_input(context: bytes, candidate: str) -> bytes:
    """The bytes that name one keyed value: a context, and a tool's name or a call's digest."""
    return context + candidate.encode("utf-8", "surrogatepass")


def uniforms(key: Key, inputs: Iterable[bytes]) -> NDArray[np.float64]:
    """The draw's u of each keyed input: uniform, and strictly between 0 and 1."""
    messages, parts = (each + b"\0" for each in inputs), [np.zeros(0)]
    while blocks := key.hmac_each(islice(messages, _INPUTS_AT_ONCE)):
        parts.append(((np.frombuffer(blocks, ">u8")[::4] >> 12) + 0.5) / 2**52)
    return parts[1] if len(parts) == 2 else np.concatenate(parts)


def channel_values(key: Key, inputs: Sequence[bytes], channels: int) -> NDArray[np.uint32]:
    """The tilt's 32-bit values: a row for each keyed input, a column for each channel."""
    blocks = [bytes([block]) for block in range(-(-channels // _CHANNELS_PER_BLOCK))]
    words = np.frombuffer(key.hmac_each(each + end for each in inputs for end in blocks), ">u4")
    return words.reshape(len(inputs), len(blocks) * _CHANNELS_PER_BLOCK)[:, :channels]


def tilt(key: Key, scheme: Scheme, recent: Sequence[Action], names: Sequence[str]) -> list[float]:
    """The factor on each tool's weight: exp(gamma * s / channels), where s channels guide it.

    There is no tilt until the window is full, because so many conversations start alike that one
    key would shift their first calls for good. With `guided`, `names` must be all offered tools.
    """
    context = tilt_context(scheme, recent, whole=False)
    if context is None or not scheme.gamma or not names:
        return [1.0] * len(names)
    ordered = sorted(names)
    values = channel_values(key, [keyed_input(context, name) for name in ordered], scheme.channels)
    size = scheme.subset_size(len(names))
    guided = in_lowest(values, size) if scheme.guided else values < LOWER_HALF
    votes = dict(zip(ordered, guided.sum(axis=1).tolist(), strict=True))
    return [math.exp(scheme.gamma * votes[name] / scheme.channels) for name in names]


def in_lowest(values: NDArray[np.generic], size: int) -> NDArray[np.bool_]:
    """The paper's G: which rows hold each column's `size` lowest values. Earlier rows win ties."""
    ranks = values.argsort(axis=0, kind="stable").argsort(axis=0, kind="stable")
    return ranks < size


@lru_cache(maxsize=1 << 14)
def _recurring(*fields: str) -> bytes:
    return _hash(fields)


def _hash(fields: Iterable[str]) -> bytes:
    data = b""
    for field in fields:
        encoded = field.encode("utf-8", "surrogatepass")
        data += _length(len(encoded)) + encoded
    return hashlib.sha256(data).digest()
