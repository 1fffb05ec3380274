"""A running test for live traffic."""

import math
import os
import tempfile
from collections.abc import Iterable
from hashlib import sha256
from itertools import chain
from pathlib import Path
from typing import Any, NoReturn, Self

import msgspec
import numpy as np

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.locks import Lock
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.core.secrecy import hides_keys
from seqwm_langchain.detection.bets import SHAPE, Bets
from seqwm_langchain.detection.deduplicator import Deduplicator
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.result import Match
from seqwm_langchain.logs.read import scan
from seqwm_langchain.logs.streams import assembly
from seqwm_langchain.logs.workers import Workers
from seqwm_langchain.verification import options
from seqwm_langchain.verification.traffic import Traffic

_LARGEST_LOG = 700.0  # Just under that of the largest float.
_MAGIC, _HEADER = b"seqwm monitor ", b"seqwm monitor 1\n"


class _Settings(msgspec.Struct):
    """What a monitor tests. `names` holds each key's name by its fingerprint."""

    names: dict[str, str]
    among: list[str] | None
    beacon: str | None
    scheme: Scheme | None
    alpha: float


class _Saved(msgspec.Struct):
    settings: _Settings
    traffic: Traffic
    wealth: bytes
    best: bytes
    highest: float
    log_e_value: float
    period: int
    deduplicator: Deduplicator
    contexts: set[bytes]


class Monitor:
    """Watches traffic for the mark of `key`, or of any of several keys.

    However often it is looked at, the chance that it ever detects unmarked traffic is at most
    `alpha` (Ville's inequality). Its memory is bounded, and threads may share it.

    Args:
        among: Labels. Each `key.derive(label)` is tested, and `source` names the one detected.
        beacon: The public random value that the agent mixed into its key.

    Example:
        >>> monitor = Monitor(Key.generate())
        >>> monitor.update([("user", "Hello"), ("assistant", "Hi")]).detected
        False
    """

    @hides_keys
    def __init__(
        self,
        key: Key | Iterable[Key],
        *,
        scheme: Scheme | None = None,
        alpha: float = 0.01,
        among: Iterable[str] | None = None,
        beacon: str | None = None,
    ) -> None:
        options.check(scheme, alpha)
        labels = None if among is None else options.labels(among)
        keys = options.candidates(key, labels, beacon)
        names = {each.fingerprint: name for name, each in keys.items()}
        settings = _Settings(names, labels, beacon, scheme, float(alpha))
        self._start(settings, keys.values(), Bets.on(len(names)), Traffic())

    @hides_keys
    def update(self, source: Any) -> Self:
        """Add anything that `verify` takes, down to one line of a trace.

        What was added before does not count again.
        """
        if not self._keys:
            raise InputError(
                "This monitor was loaded without its key, so it can only be read. "
                "Use Monitor.load(path, key) to go on."
            )
        with Workers() as workers:
            scanned = scan(source, workers, hashes=False)
        new = [placed for bucket in scanned.buckets.values() for placed in assembly.unpack(bucket)]
        with self._lock:
            joined = (stream for _, stream in assembly.assemble(self._traffic.with_ancestors(new)))
            evidence = Evidence.of(chain(joined, scanned.log.streams), self._settings.scheme)
            self._traffic.count(new, scanned.log.streams)
            self._bets.add(evidence, self._keys)
        return self

    @property
    def e_value(self) -> float:
        """What a stake of 1 on the mark has become. Unmarked traffic keeps its mean at 1."""
        return math.exp(min(self._bets.log_e_value, _LARGEST_LOG))

    @property
    def p_value(self) -> float:
        """1 over the highest e-value so far. It is valid whenever it is read."""
        return _p_value(self._bets.highest)

    @property
    def detected(self) -> bool:
        """Whether `p_value` has reached `alpha`. Once true, it stays true."""
        return self.p_value <= self.alpha

    @property
    def matches(self) -> tuple[Match, ...]:
        """With labels or several keys, each that is detected on its own, the strongest first."""
        names = self._settings.names
        if len(names) == 1 and not self._settings.among:
            return ()
        ranked = sorted(zip((-self._bets.best).tolist(), names.values(), strict=True))
        found = (Match(name, _p_value(-lowest)) for lowest, name in ranked)
        return tuple(match for match in found if match.p_value <= self.alpha)

    @property
    def source(self) -> str | None:
        """The label or fingerprint of the first of `matches`."""
        return next((match.name for match in self.matches), None)

    @property
    def calls(self) -> int:
        """How many distinct tool calls have been seen."""
        return self._traffic.calls

    @hides_keys
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write its state, which holds no key, to a file that only its owner can read.

        An earlier state there is replaced in one step. No other file is.
        """
        with self._lock:
            bets, settings = self._bets, msgspec.structs.replace(self._settings, alpha=self.alpha)
            wealth, best = (each.astype("<f8").tobytes() for each in (bets.wealth, bets.best))
            saved = _Saved(
                settings, self._traffic, wealth, best, bets.highest, bets.log_e_value, bets.period,
                bets.deduplicator, bets.contexts,
            )  # fmt: skip
            data = msgspec.msgpack.encode(saved)
        try:
            _replace(Path(path), _HEADER + sha256(data).digest() + data)
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Choose another path."
            ) from None

    @classmethod
    @hides_keys
    def load(cls, path: str | os.PathLike[str], key: Key | Iterable[Key] | None = None) -> Self:
        """Restore what `save` wrote, with its labels, beacon, scheme and alpha.

        Args:
            key: What the monitor was made with. Without it, the monitor can only be read.
        """
        saved = _read(Path(path))
        settings, monitor = saved.settings, cls.__new__(cls)
        keys = {} if key is None else options.candidates(key, settings.among, settings.beacon)
        if keys and {each.fingerprint for each in keys.values()} != settings.names.keys():
            raise InputError(f"{path} is the state of another key. Give the one that made it.")
        wealth, best = (np.frombuffer(each, "<f8").copy() for each in (saved.wealth, saved.best))
        bets = Bets(
            wealth.reshape(-1, *SHAPE), best, saved.highest, saved.log_e_value, saved.period,
            saved.deduplicator, saved.contexts,
        )  # fmt: skip
        monitor._start(settings, keys.values(), bets, saved.traffic)
        return monitor

    def __repr__(self) -> str:
        return f"Monitor(detected={self.detected}, p_value={self.p_value:.3g}, calls={self.calls})"

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Monitor holds the key, so it is not pickled. Use save and Monitor.load.")

    def _start(
        self, settings: _Settings, keys: Iterable[Key], bets: Bets, traffic: Traffic
    ) -> None:
        numbers = {fingerprint: number for number, fingerprint in enumerate(settings.names)}
        self.alpha = settings.alpha
        self._keys = {key.fingerprint: (numbers[key.fingerprint], key) for key in keys}
        self._settings, self._bets, self._traffic, self._lock = settings, bets, traffic, Lock()


def _p_value(log_e_value: float) -> float:
    return math.exp(-min(max(log_e_value, 0.0), _LARGEST_LOG))


def _replace(path: Path, data: bytes) -> None:
    if path.exists():
        with path.open("rb") as file:
            if file.read(len(_MAGIC)) not in (b"", _MAGIC):
                raise InputError(f"{path} exists and is no monitor's state. Choose another path.")
    descriptor, temporary = tempfile.mkstemp(prefix=f".{path.name}.", dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as written:
            written.write(data)
            written.flush()
            os.fsync(descriptor)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _read(path: Path) -> _Saved:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if not data.startswith(_MAGIC):
        raise InputError(f"{path} is no monitor's state. Give a file that Monitor.save wrote.")
    if not data.startswith(_HEADER):
        raise InputError(f"A later release saved {path}. Upgrade seqwm-langchain.")
    checksum, body = data[len(_HEADER) :][:32], data[len(_HEADER) + 32 :]
    if sha256(body).digest() != checksum:
        raise InputError(f"{path} is damaged or cut short. Load an earlier copy, or start anew.")
    return msgspec.msgpack.decode(body, type=_Saved)
