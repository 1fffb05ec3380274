"""Pairing our drafts with the pieces that may be copies of them, and measuring how near they are.

What is found for a turn depends on the material, that turn's drafts and those of earlier turns.
A later turn may depend on this turn's winner, so nothing here counts over the whole trace.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from numpy.typing import NDArray

from seqwm_langchain.logs.workers import Workers
from seqwm_langchain.matching.arrays import (
    Hashes,
    Indices,
    best_of_each,
    find,
    halves,
    holds,
    is_first,
    joined,
    ranks,
    runs,
    sorted_set,
)
from seqwm_langchain.matching.draws import Draw
from seqwm_langchain.matching.material import START, Material, mixed, number
from seqwm_langchain.matching.pieces import pieces_of_drafts
from seqwm_langchain.matching.wealth import Floats

# A feature leads from a turn to pieces only while few earlier turns and few pieces have it.
_MOST_TURNS, _MOST_PIECES = 8, 64
_LEADS_A_TURN, _PIECES_A_TURN, _PIECES_A_PLACE = 48, 4, 16
_LARGEST_RECORD = 64  # Pieces. A larger one may hold many requests.
_TURNS_A_BLOCK, _DRAFTS_A_JOB = 2000, 8000
ANYWHERE = np.uint64(2)


class Drafts:
    """The candidates of all draws, as columns.

    Attributes:
        turns: The index of each one's draw.
        features: The index of a draft joined to each of its features, in order.
    """

    def __init__(self, draws: Sequence[Draw], workers: Workers) -> None:
        self.sizes = np.array([len(draw.candidates) for draw in draws])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.turns = np.repeat(np.arange(len(draws)), self.sizes)
        every = [each for draw in draws for each in draw.candidates]
        self.chances = np.array([each.chance for each in every])
        self.digests = np.array([number(each.digest) for each in every], np.uint64)
        self.requests = np.array([number(draw.line.request) for draw in draws], np.uint64)
        self.before = np.array([_call_before(draw) for draw in draws], np.uint64)
        arguments, values, features = [each.arguments for each in every], [], []
        jobs = (
            (at, partial(pieces_of_drafts, arguments[at : at + _DRAFTS_A_JOB]))
            for at in range(0, len(every), _DRAFTS_A_JOB)
        )
        # Losing drafts stay on this machine.
        for at, part in (workers if workers.local else Workers()).run(jobs):
            values.append(part.values)
            features.append(part.features + np.uint64(at << 32))
        self.values, self.features = np.concatenate(values), np.concatenate(features)


@dataclass
class Pairs:
    """Drafts, each beside a piece.

    Attributes:
        piece: The hash of the piece's values.
        place: Where both stand: after one request, one call, or both. `is_placed` if anywhere.
        same: 2 for the same digest, 1 for the same values, and 0 for a piece that is only near.
        earlier: For the same call, how many earlier turns had it there among their drafts.
        copies: How many records of the material have the piece.
        shared: The weight of the features that both have. It is -1 without kept drafts.
        unique: About how many of those nothing else has.
        missing: The weight of the draft's other features.
        missing_count, extra_count: How many features only the draft has, and only the piece.
    """

    draft: Indices
    piece: Hashes
    place: Hashes
    same: Indices
    earlier: Indices
    copies: Indices
    shared: Floats
    unique: Floats
    missing: Floats
    missing_count: Floats
    extra_count: Floats

    @property
    def is_placed(self) -> NDArray[np.bool_]:
        placed: NDArray[np.bool_] = self.place != ANYWHERE
        return placed


def find_pairs(drafts: Drafts, material: Material, on_turns: Callable[[int], object]) -> Pairs:
    """All pairs that are worth a bet."""
    order = np.argsort(material.digests)
    values = material.values[order[find(material.digests[order], material.logged[2])[0]]]
    nearness = _Nearness(drafts, material)
    found = [*_same(drafts, material, values, nearness)]
    if len(drafts.features):
        found.append(nearness.of(*_neighbours(drafts, material, values)))
        for start in range(0, len(drafts.sizes), _TURNS_A_BLOCK):
            turns, pieces = nearness.candidates(start, start + _TURNS_A_BLOCK)
            found.append(nearness.of(turns, pieces, np.full(len(turns), ANYWHERE)))
            on_turns(min(start + _TURNS_A_BLOCK, len(drafts.sizes)))
    return Pairs(*(np.concatenate([getattr(p, f.name) for p in found]) for f in fields(Pairs)))


def _call_before(draw: Draw) -> int:
    if draw.before is None:
        return 3  # Unlike any of the material's, known or not.
    return number(draw.before[-1].digest) if draw.before else START


def _places(requests: Hashes, before: Hashes) -> list[Hashes]:
    """The request, both, and the call before. A first call has only its request to place it."""
    both = mixed(requests, before)
    return [requests, both, np.where(before == START, both, before)]


def _same(
    drafts: Drafts, material: Material, logged: Hashes, nearness: "_Nearness"
) -> Iterator[Pairs]:
    """The pieces that have a draft's digest or values: anywhere, and at the draft's own place."""
    ours = [place[drafts.turns] for place in _places(drafts.requests, drafts.before)]
    requests, members = _beside_requests(drafts, material)
    anywhere = np.full(len(drafts.turns), ANYWHERE)
    tables = [
        (anywhere, np.full(1, ANYWHERE), material.digests, material.values),
        (ours[0], requests, material.digests[members], material.values[members]),
    ]
    theirs = _places(material.logged[0], material.logged[1])
    tables += [(*both, material.logged[2], logged) for both in zip(ours, theirs, strict=True)]
    for own_places, places, digests, values in tables:
        for same, own, other in ((2, drafts.digests, digests), (1, drafts.values, values)):
            wanted, keys = mixed(own_places, own), mixed(places, other)
            order = np.argsort(keys)
            starts, sizes = find(keys[order], wanted)
            [found] = np.nonzero((sizes > 0) & (own > 0))
            found = found[np.argsort(wanted[found], kind="stable")]
            # Two drafts of one turn may have the same values, and must be treated alike.
            new = is_first(wanted[found]) | is_first(drafts.turns[found])
            earlier = ranks(wanted[found][new])[np.cumsum(new) - 1]
            found, earlier = found[earlier < _MOST_TURNS], earlier[earlier < _MOST_TURNS]
            pieces = values[order[starts[found]]]
            shared = np.where(drafts.values[found] > 0, nearness.totals[found], -1.0)
            yield Pairs(
                found, pieces, own_places[found], np.full(len(found), same), earlier,
                material.copies(pieces), shared, nearness.unique[found], *np.zeros((3, len(found))),
            )  # fmt: skip


def _beside_requests(drafts: Drafts, material: Material) -> tuple[Hashes, Indices]:
    """The pieces of each small record that holds one of our requests, each after that request."""
    [asked] = np.nonzero(holds(sorted_set(drafts.requests), material.digests))
    [starts] = np.nonzero(is_first(material.records))
    record = np.searchsorted(starts, asked, "right") - 1
    sizes = np.diff(starts, append=len(material.records))[record]
    which, members = runs(starts[record], np.where(sizes <= _LARGEST_RECORD, sizes, 0))
    return material.digests[asked[which]], members


def _neighbours(
    drafts: Drafts, material: Material, logged: Hashes
) -> tuple[Indices, Indices, Hashes]:
    """The turns and the logged calls that follow the same request and the same call."""
    order = np.argsort(material.worded)
    starts, is_worded = find(material.worded[order], logged)
    theirs, pieces = mixed(*material.logged[:2])[is_worded > 0], order[starts[is_worded > 0]]
    order = np.argsort(theirs, kind="stable")
    ours = mixed(drafts.requests, drafts.before)
    turns = np.argsort(ours, kind="stable")
    turns = turns[ranks(ours[turns]) < _MOST_TURNS]
    starts, sizes = find(theirs[order], ours[turns])
    which, at = runs(starts, np.minimum(sizes, _PIECES_A_PLACE))
    return turns[which], pieces[order[at]], ours[turns[which]]


def _uniqueness(weights: Floats) -> Floats:
    return weights**16


class _Nearness:
    """Weighs each feature of each turn by how rare it is, in the material and in earlier turns.

    Attributes:
        totals: The weight of all features of each draft.
        unique: About how many of them nothing else has.
    """

    def __init__(self, drafts: Drafts, material: Material) -> None:
        self._drafts, self._material = drafts, material
        owners, self._hashes = halves(drafts.features)
        self._sizes = np.bincount(owners, minlength=len(drafts.turns))
        self._starts = np.cumsum(self._sizes) - self._sizes
        entries, entry = np.unique(joined(self._hashes, drafts.turns[owners]), return_inverse=True)
        hashes, turns = halves(entries)
        earlier = ranks(hashes)

        pairs = material.features.view(np.uint32).reshape(-1, 2)[
            :, :: 1 if np.little_endian else -1
        ]
        in_texts = np.sort(pairs[material.is_text[pairs[:, 1]], 0])
        texts = find(in_texts, hashes.astype(np.uint32))[1]
        del in_texts
        # 1 for a feature that nothing else has, and 0 for one that everything has.
        seen = turns + int(material.is_text.sum()) + 20
        weights = np.maximum(1 - np.log(earlier + np.maximum(texts, 1)) / np.log(seen), 0)
        self._weights = weights[entry]
        self.totals = np.bincount(owners, self._weights, len(drafts.turns)).astype(float)
        self.unique = np.bincount(owners, _uniqueness(self._weights), len(drafts.turns))

        self._postings = material.features << np.uint64(32)
        self._postings |= pairs[:, 1]
        self._postings.sort()
        starts = np.searchsorted(self._postings, joined(hashes, np.zeros(1)))
        sizes = np.searchsorted(self._postings, joined(hashes, np.full(1, 2**32 - 1))) - starts
        [leads] = np.nonzero((earlier < _MOST_TURNS) & (sizes > 0) & (sizes <= _MOST_PIECES))
        leads = leads[best_of_each(turns[leads], weights[leads], _LEADS_A_TURN)]
        self._leads = turns[leads], starts[leads], sizes[leads], weights[leads]

    def candidates(self, start: int, end: int) -> tuple[Indices, Indices]:
        """For some turns, the few pieces that share most of their rare features."""
        block = slice(*np.searchsorted(self._leads[0], [start, end]))
        turns, starts, sizes, weights = (column[block] for column in self._leads)
        which, at = runs(starts, sizes)
        pairs, pair = np.unique(
            joined(turns[which], halves(self._postings[at])[1]), return_inverse=True
        )
        turns, pieces = halves(pairs)
        # A long text has many features by chance.
        scores = np.bincount(pair, weights[which]) / (self._material.sizes[pieces] + 100) ** 0.25
        best = best_of_each(turns, scores, _PIECES_A_TURN)
        return turns[best], pieces[best]

    def of(self, turns: Indices, pieces: Indices, places: Hashes) -> Pairs:
        """Every draft of each turn beside that turn's piece."""
        order = np.argsort(pieces)
        which, draft = runs(self._drafts.starts[turns[order]], self._drafts.sizes[turns[order]])
        pieces, places = pieces[order][which], places[order][which]
        shared, unique, count = np.zeros((3, len(draft)))
        for start in range(0, len(draft), _DRAFTS_A_JOB):
            block = slice(start, start + _DRAFTS_A_JOB)
            row, at = runs(self._starts[draft[block]], self._sizes[draft[block]])
            has = holds(self._material.features, joined(pieces[block][row], self._hashes[at]))
            weights = self._weights[at[has]]
            for sums, each in ((shared, weights), (unique, _uniqueness(weights)), (count, None)):
                sums[block] = np.bincount(row[has], each, len(draft[block]))
        none, values = np.zeros(len(draft), np.int64), self._material.worded[pieces]
        return Pairs(
            draft, values, places, none, none, self._material.copies(values), shared, unique,
            self.totals[draft] - shared, self._sizes[draft] - count,
            self._material.sizes[pieces] - count,
        )  # fmt: skip
