"""Sending trace lines to a file, a pipe or a function, from any number of threads and processes."""

import errno
import json
import os
import select
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from seqwm_langchain.core.locks import Lock
from seqwm_langchain.logs.trace.line import TORN, now

Sink = Callable[[dict[str, Any]], object]
DATE = "{date}"
"""In a trace's path, this stands for the day of each line, in UTC."""
_LONGEST_LINE = 1 << 20
_LONGEST_WAIT, _POLL = 5.0, 0.0005  # Seconds, for a reader or another writer that has stopped.
_STANDARD = {"/dev/stdout": 1, "/dev/stderr": 2, "/dev/fd/1": 1, "/dev/fd/2": 2}


class TraceWriter:
    """Appends whole lines. It holds no file open, so a trace can be rotated at any time.

    Args:
        path: A file, which may have `{date}` in its path, or a pipe.
        private: Whether the lines hold users' data, so that only the owner may read a new file.
    """

    def __init__(self, path: str | os.PathLike[str], *, private: bool = False) -> None:
        self.path = Path(path).expanduser().absolute()
        self._mode = 0o600 if private else 0o666
        self._lock = Lock()
        self._stalled = self._torn = False

    def __call__(self, line: dict[str, Any]) -> None:
        self.write(line)

    @property
    def memory_path(self) -> Path | None:
        """The hidden file through which all writers of this trace share their used contexts."""
        if str(self.path) in _STANDARD or _is_stream(self.path):
            return None
        parts = self.path.parts
        first = next((n for n, part in enumerate(parts) if DATE in part), len(parts) - 1)
        return Path(*parts[:first], f".{'-'.join(parts[first:]).replace(DATE, 'daily')}.used")

    @property
    def is_readable_by_others(self) -> bool:
        """Whether today's file exists already, and lets other users read it."""
        try:
            mode = os.stat(str(self.path).replace(DATE, now()[:10])).st_mode
        except OSError:
            return False
        return sys.platform != "win32" and stat.S_ISREG(mode) and bool(mode & stat.S_IROTH)

    def write(self, line: dict[str, Any]) -> None:
        """Append one line, or raise `OSError`."""
        data = json.dumps(line, separators=(",", ":")).encode() + b"\n"
        path = str(self.path).replace(DATE, (line.get("time") or now())[:10])
        with self._lock:
            if path in _STANDARD:  # Opened anew, it may be a socket, or lose its place in a file.
                self._send(_STANDARD[path], data)
            elif _is_stream(path):
                # Without the flag, opening a pipe that nobody reads would stop the agent.
                pipe = os.open(path, os.O_WRONLY | getattr(os, "O_NONBLOCK", 0))
                try:
                    os.set_blocking(pipe, True)
                    self._send(pipe, data)
                finally:
                    os.close(pipe)
            else:
                self._append(path, data)

    @property
    def _patience(self) -> float:
        """Once a wait has been in vain, no step waits again until a line has gone through."""
        return 0 if self._stalled else _LONGEST_WAIT

    def _append(self, path: str, data: bytes) -> None:
        with self._open(path) as file, _locked(file.fileno(), "flock", self._patience) as has_turn:
            self._stalled = not has_turn  # An append lands whole even without the lock.
            file.write(_missing_end(file) + data)
            file.flush()

    def _send(self, pipe: int, data: bytes) -> None:
        # A pipe would mix the long lines of several processes. This kind of lock also parts workers
        # who share one open pipe.
        with _locked(pipe, "lockf", self._patience) as has_turn:
            rest = memoryview(TORN + b"\n" + data if self._torn else data)
            while rest and has_turn and _has_room(pipe, self._patience):
                rest = rest[os.write(pipe, rest[: getattr(select, "PIPE_BUF", None)]) :]
                self._stalled, self._torn = False, bool(rest)
        if rest:
            self._stalled = True
            raise OSError(errno.EAGAIN, "its reader has stopped reading")

    def _open(self, path: str) -> BinaryIO:
        def opener(name: str, flags: int) -> int:
            try:
                return os.open(name, flags, self._mode)
            except FileNotFoundError:
                os.makedirs(os.path.dirname(name), exist_ok=True)
                return os.open(name, flags, self._mode)

        return open(path, "a+b", opener=opener)


def _is_stream(path: str | Path) -> bool:
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


def _has_room(pipe: int, seconds: float) -> bool:
    if sys.platform == "win32":
        return True
    poll = select.poll()
    poll.register(pipe, select.POLLOUT)
    return bool(poll.poll(1000 * seconds))


@contextmanager
def _locked(descriptor: int, kind: str, seconds: float) -> Iterator[bool]:
    """Hold a lock among processes, where there are such. Yields False if another kept it."""
    if sys.platform == "win32":
        yield True
        return
    import fcntl

    lock, deadline, has_turn = getattr(fcntl, kind), time.monotonic() + seconds, True
    while has_turn:
        try:
            lock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            break
        except (BlockingIOError, PermissionError):
            has_turn = time.monotonic() < deadline
            time.sleep(_POLL)
        except OSError:
            break
    try:
        yield has_turn
    finally:
        # Closing would not free the lock while a forked child has the file open, too.
        with suppress(OSError):
            lock(descriptor, fcntl.LOCK_UN)


def _missing_end(file: BinaryIO) -> bytes:
    """What closes the file's last line, if a killed writer or a full disk left it open."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(0, size - 1))
    if not size or file.read(1) == b"\n":
        return b""
    file.seek(max(0, size - _LONGEST_LINE))
    try:
        json.loads(file.read(_LONGEST_LINE).rpartition(b"\n")[2])
    except ValueError:
        return TORN + b"\n"
    return b"\n"
