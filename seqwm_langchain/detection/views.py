"""The parts of a bare log that may be all that was marked.

A bare log does not say which of its turns were keyed. Releases before 0.3 keyed all of them. Since
then only a context's first use is keyed, and a budget pays for early turns alone. So the log is
also tested in narrower views, each inside the one before: its first uses, and then ever earlier
turns among those. The log alone fixes the views.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from seqwm_langchain.core.keyed import CONTEXT_SIZE
from seqwm_langchain.detection.scores.weights import Ints
from seqwm_langchain.detection.steps import Use

# The share of alpha that the whole log keeps. The narrower views split the rest.
_WHOLE = 0.9
# A view costs about a fifth more evidence, so it must leave out more noise than that.
_FIRST_USES, _EARLIER = 0.8, 0.5
# Fewer bare turns than this could seldom pay for a view.
_FEWEST_TURNS = 24
_MOST_VIEWS = 7


def depths(kinds: Sequence[Mapping[bytes, Use]]) -> tuple[int, list[Ints]]:
    """The number of views, and for each site of each kind the last view that holds it."""
    found = [np.zeros(len(sites), dtype=np.int64) for sites in kinds]
    if max(map(len, kinds)) <= _FEWEST_TURNS:
        return 1, found
    positions = [_first_positions(sites) for sites in kinds]
    # How many first uses there are up to each position.
    longest = 1 + max(int(each.max(initial=0)) for each in positions)
    reached = np.array([np.bincount(p[p >= 0], minlength=longest).cumsum() for p in positions])
    sizes, turns = reached.sum(axis=0), reached.max(axis=0)

    views, size = 1, sum(map(len, kinds))
    narrowing = _FIRST_USES if sizes[-1] <= _FIRST_USES * size else _EARLIER
    while views < _MOST_VIEWS:
        last = int(sizes.searchsorted(narrowing * size, "right")) - 1
        if last < 0 or turns[last] < _FEWEST_TURNS:
            break
        for depth, position in zip(found, positions, strict=True):
            depth += (position >= 0) & (position <= last)
        views, size, narrowing = views + 1, int(sizes[last]), _EARLIER
    return views, found


def prices(views: int) -> list[float]:
    """For each view, 1 over its share of alpha."""
    return [1.0] if views == 1 else [1 / _WHOLE] + [(views - 1) / (1 - _WHOLE)] * (views - 1)


def _first_positions(sites: Mapping[bytes, Use]) -> Ints:
    """Each site's position in its stream, or -1 if another site used its context first."""
    positions = np.fromiter([position for _, position in sites.values()], np.int64, len(sites))
    starts = np.frombuffer(b"".join([site[:8] for site in sites]), np.uint64)
    ordered = np.sort(starts)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(repeated):
        return positions
    listed, shared = list(sites), np.flatnonzero(np.isin(starts, repeated))
    first: dict[bytes, tuple[Use, bytes, int]] = {}
    for index in shared.tolist():
        site = listed[index]
        own = sites[site], site, index
        if own < first.setdefault(site[:CONTEXT_SIZE], own):
            first[site[:CONTEXT_SIZE]] = own
    positions[np.setdiff1d(shared, [index for _, _, index in first.values()])] = -1
    return positions
