"""The memory of used keyed values, so that each settles one draw only.

It is a fixed table of short tags, in buckets that each forget their least recently used tag. So it
never fills up, and a value that keeps coming back is never forgotten. Taking a new value for a
used one, which happens about once in 500 million, costs only that step's keyed evidence.
"""

import contextlib
import hashlib
import itertools
import mmap
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from seqwm_langchain.core.locks import Lock

_TAG, _TAGS_IN_BUCKET, _BUCKETS = 4, 8, 1 << 17
_BUCKET = _TAG * _TAGS_IN_BUCKET
_LONGEST_WAIT = 0.25
# A lock on a file belongs to the whole process, so its threads take turns by this one.
_lock = Lock()


class Memory:
    """Remembers about a million values in 4 MiB.

    Args:
        path: A file through which processes and restarts share it. Without one, or while it cannot
            be used, it lives in this process and those that are forked from it.

    Attributes:
        error: Why the file could not be used, the last time that happened.
        ready: Whether `prepare` has nothing left to do.
        serials: Numbers that tell its fresh draws apart.
    """

    def __init__(self, path: Path | None = None) -> None:
        self.path = None if sys.platform == "win32" else path
        self.error: OSError | None = None
        self._table = mmap.mmap(-1, _BUCKETS * _BUCKET)
        self.ready = self.path is None
        self.serials = itertools.count()

    def prepare(self) -> None:
        """Make the file's folder. A claim would, but that may be slow, and on an event loop."""
        with contextlib.suppress(OSError):
            if self.path:
                self.path.parent.mkdir(parents=True, exist_ok=True)
        self.ready = True

    def claim(self, fingerprint: str, uses: Sequence[bytes]) -> bool:
        """Use up the values that `uses` name under a key. Returns whether all of them were new."""
        hashes = [hashlib.sha256(fingerprint.encode() + each).digest() for each in uses]
        tags = [(int.from_bytes(each[:4]) % _BUCKETS * _BUCKET, each[-_TAG:]) for each in hashes]
        with _lock:
            if self.path:
                try:
                    return _claim_in_file(self.path, tags)
                except OSError as error:
                    self.error = error
            all_new = True
            for start, tag in tags:
                new, bucket = _with_tag(self._table[start : start + _BUCKET], tag)
                self._table[start : start + _BUCKET] = bucket
                all_new &= new
            return all_new


def _claim_in_file(path: Path, tags: list[tuple[int, bytes]]) -> bool:
    import fcntl

    try:
        file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    except FileNotFoundError:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        deadline = time.monotonic() + _LONGEST_WAIT
        while True:
            try:  # Unlike `flock`, this kind of lock is not handed down to a forked child.
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except (BlockingIOError, PermissionError):
                if time.monotonic() > deadline:  # Its holder is stopped, and the agent must go on.
                    return False
                os.sched_yield()
        all_new = True
        for start, tag in tags:
            new, bucket = _with_tag(os.pread(file, _BUCKET, start).ljust(_BUCKET, b"\0"), tag)
            os.pwrite(file, bucket, start)
            all_new &= new
        return all_new
    finally:
        os.close(file)


def _with_tag(bucket: bytes, tag: bytes) -> tuple[bool, bytes]:
    """Whether `tag` is new to `bucket`, and the bucket with it in front."""
    tags = [bucket[at : at + _TAG] for at in range(0, _BUCKET, _TAG)]
    first = tag not in tags
    tags.pop(-1 if first else tags.index(tag))
    return first, b"".join([tag, *tags])
