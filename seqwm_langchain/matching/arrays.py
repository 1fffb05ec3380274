"""Joins and groups on sorted arrays, which stand in for dicts where there are millions of keys."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Hashes = NDArray[np.uint64]
Indices = NDArray[np.int64]
_HALF = np.uint64(32)


def joined(upper: NDArray[Any], lower: NDArray[Any]) -> Hashes:
    """Pairs of 32-bit numbers as single ones, which sort by the first."""
    pairs: Hashes = upper.astype(np.uint64) << _HALF | lower.astype(np.uint64)
    return pairs


def halves(pairs: Hashes) -> tuple[Indices, Indices]:
    """The reverse of `joined`."""
    return (pairs >> _HALF).view(np.int64), (pairs & np.uint64(2**32 - 1)).view(np.int64)


def is_first(ordered: NDArray[Any]) -> NDArray[np.bool_]:
    """Which values of a sorted array differ from the one before."""
    first = np.ones(len(ordered), bool)
    first[1:] = ordered[1:] != ordered[:-1]
    return first


def sorted_set(values: Hashes) -> Hashes:
    """The distinct values, in order."""
    ordered = np.sort(values)
    return ordered[is_first(ordered)]


def ranks(ordered: NDArray[Any]) -> Indices:
    """How many equal values stand before each in a sorted array.

    Example:
        >>> ranks(np.array([4, 4, 7, 7, 7])).tolist()
        [0, 1, 0, 1, 2]
    """
    places = np.arange(len(ordered))
    return places - np.maximum.accumulate(np.where(is_first(ordered), places, 0))


def runs(starts: Indices, sizes: Indices) -> tuple[Indices, Indices]:
    """Every index of some runs, each after the number of its run.

    Example:
        >>> [each.tolist() for each in runs(np.array([10, 5]), np.array([1, 2]))]
        [[0, 1, 1], [10, 5, 6]]
    """
    which = np.repeat(np.arange(len(sizes)), sizes)
    return which, np.arange(len(which)) + np.repeat(starts - np.cumsum(sizes) + sizes, sizes)


def find(ordered: NDArray[Any], wanted: NDArray[Any]) -> tuple[Indices, Indices]:
    """Where each wanted value starts in a sorted array, and how often it stands there."""
    order = np.argsort(wanted)  # Looking up in order is several times as fast.
    starts, ends = np.empty((2, len(wanted)), np.int64)
    starts[order] = np.searchsorted(ordered, wanted[order])
    ends[order] = np.searchsorted(ordered, wanted[order], "right")
    return starts, ends - starts


def holds(ordered: Hashes, wanted: Hashes) -> NDArray[np.bool_]:
    """Whether a sorted array has each of the wanted values."""
    if not len(ordered):
        return np.zeros(len(wanted), bool)
    found: NDArray[np.bool_] = ordered.take(np.searchsorted(ordered, wanted), mode="clip") == wanted
    return found


def best_of_each(groups: Indices, scores: NDArray[Any], most: int) -> Indices:
    """The indices of the `most` highest scores in each group, by group. Ties keep their order."""
    order = np.lexsort((-scores, groups))
    return order[ranks(groups[order]) < most]
