"""Appending to a trace, from any number of threads and processes."""

import json
import os
import sys
import threading
from pathlib import Path
from typing import Any, BinaryIO

from seqwm_langchain.logs.trace.line import TORN

_LONGEST_LINE = 1 << 20


class TraceWriter:
    """Appends whole lines. It holds no file open, so a trace can be rotated at any time."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        self._lock = threading.Lock()

    def write(self, line: dict[str, Any]) -> None:
        """Append one line, or raise `OSError`."""
        data = json.dumps(line, separators=(",", ":")).encode() + b"\n"
        with self._lock, self._open() as file:
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX)
            file.write(_missing_end(file) + data)

    def _open(self) -> BinaryIO:
        try:
            return self.path.open("a+b")
        except FileNotFoundError:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            return self.path.open("a+b")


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
