"""The answers that a model has given, kept so that none is paid for twice."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from seqwm_langchain.core.errors import InputError

_HEADER = b'{"seqwm_probe": 1}\n'


class Answers:
    """A JSON Lines file of `[hash of the question, answer]`. Without a path, it is all in memory.

    Attributes:
        reused: How many answers came from an earlier run.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path)
        self.reused = 0
        self._earlier: dict[str, Any] = {}
        self._known: dict[str, Any] = {}
        if self.path:
            self._open(self.path)

    def has(self, question: object) -> bool:
        """Whether the answer to `question` is at hand."""
        name = _hash(question)
        return name in self._known or name in self._earlier

    def get(self, question: object, ask: Callable[[], Any]) -> Any:
        """The saved answer to `question`, or else that of `ask`, which is saved at once."""
        name = _hash(question)
        if name in self._earlier:
            self._known[name] = self._earlier.pop(name)
            self.reused += 1
        if name not in self._known:
            self._known[name] = ask()
            self._append(json.dumps([name, self._known[name]]).encode() + b"\n")
        return self._known[name]

    def _open(self, path: Path) -> None:
        try:
            with open(path, "rb") as file:
                header = file.read(len(_HEADER))
                lines = file.readlines() if header == _HEADER else []
        except FileNotFoundError:
            header, lines = b"", []
        except OSError as error:
            raise self._unusable(error) from error
        if header not in (b"", _HEADER):
            raise InputError(f"{path} is not a probe's resume file. Name a new file.")
        for line in lines:
            with suppress(ValueError, TypeError):  # A line that was cut short is asked again.
                name, answer = json.loads(line)
                self._earlier[name] = answer
        # Writing now finds a folder that is missing or read-only before anything is paid for.
        torn = lines and not lines[-1].endswith(b"\n")
        self._append(b"\n" if torn else b"" if header else _HEADER)

    def _append(self, data: bytes) -> None:
        if self.path is None:
            return
        try:
            with open(self.path, "ab", opener=lambda p, flags: os.open(p, flags, 0o600)) as file:
                file.write(data)
        except OSError as error:
            raise self._unusable(error) from error

    def _unusable(self, error: OSError) -> InputError:
        return InputError(
            f"Cannot keep the model's answers in {self.path}: {error.strerror}. "
            "Name another file with --resume."
        )


def holds_answers(path: Path) -> bool:
    """Whether `path` is a resume file with anything in it."""
    with suppress(OSError), open(path, "rb") as file:
        return file.read(len(_HEADER)) == _HEADER and bool(file.read(1))
    return False


def _hash(question: object) -> str:
    return hashlib.sha256(json.dumps(question).encode()).hexdigest()[:32]
