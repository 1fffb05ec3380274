"""Checking that the keyed winners of our trace are those of the keys that were given."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from seqwm_langchain.core import keyed
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key
from seqwm_langchain.matching.lines import Line

# A key is named from winners alone only if luck would let any of the keys fit them this seldom.
_LUCK = 1e-6


class _Keyed(NamedTuple):
    stream: str
    context: bytes
    counts: Mapping[str, float]
    winner: str

    def fits(self, key: Key) -> bool:
        uniforms = keyed.uniforms(
            key, [keyed.keyed_input(self.context, each) for each in self.counts]
        )
        pairs = zip(self.counts, uniforms.tolist(), strict=True)
        return max(pairs, key=lambda p: math.log(p[1]) / self.counts[p[0]])[0] == self.winner


class Owners:
    """Tells whose key marked each line: by its fingerprint, or else by the winners of its file.

    A turn is never dropped for failing the check. That would keep the turns at which two keys
    agree, whose winners are the likeliest drafts, and an innocent model writes those too.
    """

    def __init__(self, keys: Mapping[str, Key]) -> None:
        self._keys = keys
        self._names = {key.fingerprint: name for name, key in keys.items()}
        self._seen: set[tuple[str | None, str]] = set()
        self._others: Counter[tuple[str, str | None]] = Counter()
        self._unnamed: defaultdict[str, list[_Keyed]] = defaultdict(list)

    def may_own(self, line: Line) -> bool:
        """Whether the line is of one of the keys, or does not say."""
        if line.fingerprint and line.fingerprint not in self._names and not line.shadow:
            self._others[line.fingerprint, line.label] += 1
            return False
        self._seen.add((line.fingerprint, line.file))
        return True

    def key_of(self, line: Line) -> Key:
        """The key of a line that has a fingerprint."""
        return self._keys[self._names[line.fingerprint or ""]]

    def check(self, line: Line, context: bytes, counts: Mapping[str, float], winner: str) -> None:
        """Check a keyed call draw, now or in `settle`."""
        draw = _Keyed(line.stream, context, counts, winner)
        if not line.fingerprint:
            self._unnamed[line.file].append(draw)
        elif not draw.fits(self.key_of(line)):
            raise InputError(
                f"{line.file}: turn {line.turn} names this key, but the key picks another winner "
                "there, so the trace was edited or damaged. Give it as the agent wrote it."
            )

    def settle(self, warnings: list[str]) -> dict[tuple[str | None, str], str | None]:
        """The name of the key behind each fingerprint and file, where it can be told."""
        if self._others:
            (fingerprint, label), _ = self._others.most_common(1)[0]
            whose = f"another key, with the fingerprint {fingerprint}"
            advice = "Give that key"
            if label:
                whose += f" and the label {label!r}"
                advice = "Give its root key, the label with --among, and any --beacon"
            if not self._seen:
                raise InputError(f"Our trace was marked with {whose}. {advice}.")
            warnings.append(
                f"Left out {self._others.total():,} turns of our trace, most of them marked with "
                f"{whose}. {advice}, to use them."
            )
        of_all = self._owner([draw for each in self._unnamed.values() for draw in each])
        files = {file: of_all or self._file_owner(file) for file in self._unnamed}
        if None in files.values():
            warnings.append(
                "A part of our trace has no fingerprints, and its winners do not single out one "
                "key. It counts for the verdict, but names no source. Give each key's lines a file."
            )
        only = next(iter(self._keys)) if len(self._keys) == 1 else None
        return {
            (fingerprint, file): self._names.get(fingerprint or "") or files.get(file, only)
            for fingerprint, file in self._seen
        }

    def _file_owner(self, file: str) -> str | None:
        if name := self._owner(self._unnamed[file]):
            return name
        streams = defaultdict(list)
        for draw in self._unnamed[file]:
            streams[draw.stream].append(draw)
        if not all(any(self._fitting(each)) for each in streams.values()):
            whose = "this key" if len(self._keys) == 1 else "any of these keys"
            raise InputError(
                f"{file} was marked with another key: its winners are not those of {whose}. Give "
                "every key that marked it, and for derived keys their labels with --among."
            )
        return None

    def _owner(self, draws: list[_Keyed]) -> str | None:
        luck = math.fsum(math.log(max(d.counts.values()) / sum(d.counts.values())) for d in draws)
        if len(self._keys) > 1 and luck > math.log(_LUCK / len(self._keys)):
            return None
        return next(iter(self._fitting(draws)), None)

    def _fitting(self, draws: list[_Keyed]) -> Iterable[str]:
        return (name for name, key in self._keys.items() if all(d.fits(key) for d in draws))
