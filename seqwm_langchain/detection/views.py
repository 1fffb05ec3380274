"""The parts of a bare log that may be all that was marked.

A bare log does not say which of its turns were keyed. Releases before 0.3 keyed all of them. Since
then a context that comes again is keyed only among drafts that are new in it, and a budget pays for
early turns alone. So the log is also tested in narrower views: ever earlier turns, and the first
use of each context among those. The log alone fixes the views.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from seqwm_langchain.core.keyed import CONTEXT_SIZE
from seqwm_langchain.detection.scores.weights import Ints
from seqwm_langchain.detection.steps import Use

View = frozenset[int]
"""The layers that a view holds. An input's layer is twice its band, and 1 more for a first use."""

FEWEST_TURNS = 24
"""Fewer bare turns than this could seldom pay for a view."""
FIRST_USES = 0.7
"""A view costs about a fifth more evidence, so it must leave out more noise than that."""
MOST_BANDS = 6
# The share of alpha that the whole log keeps. The narrower views split the rest.
_WHOLE = 0.9


def of(kinds: Sequence[Mapping[bytes, Use]]) -> tuple[list[View], list[Ints]]:
    """The views, the whole log first, and the layer of each keyed input of each kind."""
    if max(map(len, kinds)) <= FEWEST_TURNS:
        return [View([0])], [np.zeros(len(inputs), dtype=np.int64) for inputs in kinds]
    positions = [np.array([at for _, at in inputs.values()], dtype=np.int64) for inputs in kinds]
    ends = band_ends(np.concatenate(positions))
    layers = [
        2 * (len(ends) - np.searchsorted(ends[::-1], at, "right")) + _is_first(inputs)
        for inputs, at in zip(kinds, positions, strict=True)
    ]
    count = 2 * (1 + len(ends))
    sizes = np.array([np.bincount(each, minlength=count) for each in layers])
    views = []
    for start in range(0, count, 2):
        every, first = sizes[:, start:].sum(axis=1), sizes[:, start + 1 :: 2].sum(axis=1)
        if every.max() >= FEWEST_TURNS:
            views.append(View(range(start, count)))
        if first.max() >= FEWEST_TURNS and first.sum() <= FIRST_USES * every.sum():
            views.append(View(range(start + 1, count, 2)))
    return views, layers


def band_ends(positions: Ints) -> Ints:
    """Falling positions, of which each has at most half as many turns before it as the last."""
    reached, size = np.bincount(positions).cumsum(), len(positions)
    ends: list[int] = []
    while len(ends) + 1 < MOST_BANDS and (end := int(reached.searchsorted(size / 2, "right"))):
        if not (size := int(reached[end - 1])):
            break
        ends.append(end)
    return np.array(ends, dtype=np.int64)


def prices(views: int) -> list[float]:
    """For each view, 1 over its share of alpha."""
    return [1.0] if views == 1 else [1 / _WHOLE] + [(views - 1) / (1 - _WHOLE)] * (views - 1)


def _is_first(inputs: Mapping[bytes, Use]) -> NDArray[np.bool_]:
    """Whether no other keyed input used each one's context before it."""
    # Few contexts come up twice. Their first bytes find those cheaply.
    starts = np.frombuffer(b"".join([keyed_input[:8] for keyed_input in inputs]), np.uint64)
    ordered = np.sort(starts)
    is_first = ~np.isin(starts, ordered[1:][ordered[1:] == ordered[:-1]])
    listed = list(inputs)
    first: dict[bytes, tuple[Use, bytes, int]] = {}
    for index in np.flatnonzero(~is_first).tolist():
        keyed_input = listed[index]
        own = inputs[keyed_input], keyed_input, index
        if own < first.setdefault(keyed_input[:CONTEXT_SIZE], own):
            first[keyed_input[:CONTEXT_SIZE]] = own
    is_first[[index for _, _, index in first.values()]] = True
    return is_first
