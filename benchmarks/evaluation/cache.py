"""Results kept on disk, so that a stopped run resumes and tables share their work."""

import hashlib
import pickle
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

_Value = TypeVar("_Value")


class Cache:
    """Values by the `repr` of their key. Each is committed as soon as it is computed."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._db = sqlite3.connect(path, isolation_level=None, timeout=60)
        self._db.execute("PRAGMA synchronous = OFF")
        self._db.execute("CREATE TABLE IF NOT EXISTS cache (key BLOB PRIMARY KEY, value BLOB)")

    def __contains__(self, key: object) -> bool:
        return self._stored(key) is not None

    def get(self, key: object, compute: Callable[..., _Value], *arguments: object) -> _Value:
        """The stored value, or else `compute(*arguments)`."""
        row = self._stored(key)
        return pickle.loads(row[0]) if row else self.renew(key, compute, *arguments)

    def renew(self, key: object, compute: Callable[..., _Value], *arguments: object) -> _Value:
        """Compute the value and store it, whatever was stored."""
        value = compute(*arguments)
        self._db.execute("REPLACE INTO cache VALUES (?, ?)", [_name(key), pickle.dumps(value)])
        return value

    def _stored(self, key: object) -> tuple[bytes] | None:
        return self._db.execute("SELECT value FROM cache WHERE key = ?", [_name(key)]).fetchone()


def _name(key: object) -> bytes:
    return hashlib.sha256(repr(key).encode()).digest()
