"""A suspect's material, read whole and indexed. Nothing in it depends on our winners."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.logs.log import Input
from seqwm_langchain.logs.workers import Workers
from seqwm_langchain.matching.arrays import Hashes, Indices, find, halves, is_first, joined
from seqwm_langchain.matching.pieces import Pieces, pieces_of
from seqwm_langchain.matching.sources import Source

START = 0
"""Stands for the call before a conversation's first."""


def number(digest: str | None) -> int:
    """A digest as a hash. What is none gives one that matches nothing."""
    try:
        return int(digest or "", 16) % 2**64
    except ValueError:
        return 1


def mixed(first: Hashes, second: Hashes) -> Hashes:
    """One hash for two."""
    return (first ^ first >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9) + second


@dataclass(repr=False)
class Material:
    """The pieces of all batches. See `Pieces`.

    Attributes:
        records: For each piece, the index of its input joined to the number of its record.
        sizes: How many features each of `worded` has, ours or not.
        features: Those that some draft of ours has too. No other can be shared.
        logged: For each call of a readable log: its request, the call before, and its digest.
    """

    inputs: Sequence[Input]
    digests: Hashes
    values: Hashes
    records: Hashes
    worded: Hashes
    is_text: NDArray[np.bool_]
    sizes: Indices
    features: Hashes
    shown: dict[int, str]
    logged: Hashes = field(default_factory=lambda: np.zeros((3, 0), np.uint64))

    def add_log(self, streams: Iterable[Stream]) -> None:
        """Note where each call stands in its conversation."""
        rows: list[int] = []
        for stream in streams:
            request, before = number(stream.request), START
            for turn in stream.turns:
                digests = [number(call.digest) for call in turn.calls]
                rows += (request, 1 if turn.after_gap else before, digests[0])
                before = digests[-1]
        self.logged = np.array(rows, np.uint64).reshape(-1, 3).T
        # A trace or a table may give digests in the place of arguments.
        calls = np.unique(self.logged[2])
        new = calls[find(np.sort(self.digests), calls)[1] == 0]
        self.digests = np.concatenate([self.digests, new])
        self.values = np.concatenate([self.values, new])
        self.records = np.concatenate([self.records, ~np.arange(len(new), dtype=np.uint64)])

    def copies(self, values: Hashes) -> Indices:
        """How many records hold each of some pieces."""
        return np.maximum(find(self._once_a_record, values)[1], 1)

    @cached_property
    def _once_a_record(self) -> Hashes:
        _, first = np.unique(mixed(self.values, self.records), return_index=True)
        return np.sort(self.values[first])

    def where(self, values: Hashes) -> list[str]:
        """The file and the record in which each of some pieces first stands."""
        order = np.argsort(self.values, kind="stable")
        files, records = halves(self.records[order[find(self.values[order], values)[0]]])
        return [
            f"{self.inputs[file].name}:{record}" if file < len(self.inputs) else "the log"
            for file, record in zip(files.tolist(), records.tolist(), strict=True)
        ]


def read_material(
    source: Source, ours: Hashes, workers: Workers, show: bool, on_bytes: Callable[[int], object]
) -> Material:
    """Read all of `source` on `workers`, which see nothing of our trace.

    Args:
        ours: The features of our drafts.
        show: Keep the pieces' text.
    """
    bits = min((32 * len(ours)).bit_length(), 27)  # A table of hashes' first bits, mostly empty.
    is_ours = np.zeros(1 << bits, bool)
    is_ours[halves(ours)[1] >> 32 - bits] = True
    jobs = (
        ((len(source.inputs) - 1, told), partial(pieces_of, batch, bool(len(ours)), show))
        for told, batch in source.batches(on_bytes)
    )
    parts: list[Pieces] = []
    shown: dict[int, str] = {}
    records, sizes = [np.zeros(0, np.uint64)], [np.zeros(0, np.int64)]
    for (file, told), part in workers.run(jobs):
        told.records += int(is_first(part.records).sum())
        records.append(joined(np.full(len(part.records), file), part.records))
        owners, hashes = halves(part.features)
        sizes.append(np.bincount(owners, minlength=len(part.worded)))
        part.features = part.features[is_ours[hashes >> 32 - bits]]
        shown |= part.shown
        parts.append(part)

    def all_of(name: str, kind: type = np.uint64) -> NDArray[Any]:
        return np.concatenate([np.zeros(0, kind), *[getattr(part, name) for part in parts]])

    # A piece that several batches hold keeps the features of its first.
    worded = all_of("worded")
    first = np.zeros(len(worded), bool)
    first[np.unique(worded, return_index=True)[1]] = True
    numbers, start = np.cumsum(first) - 1, 0
    for part in parts:
        owners, hashes = halves(part.features)
        part.features = joined(numbers[owners + start], hashes)[first[owners + start]]
        start += len(part.worded)
    return Material(
        source.inputs,
        all_of("digests"),
        all_of("values"),
        np.concatenate(records),
        worded[first],
        all_of("is_text", bool)[first],
        np.concatenate(sizes)[first],
        all_of("features"),
        shown,
    )
