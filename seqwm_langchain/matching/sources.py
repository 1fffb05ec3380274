"""Sorting out what was handed over: paths, open files or objects."""

import glob
import gzip
import hashlib
import io
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key
from seqwm_langchain.logs.log import Input
from seqwm_langchain.logs.sources.files import expand
from seqwm_langchain.matching.records import ROWS, Batch, batches_of_file, batches_of_rows

_FILE_NAME = re.compile(r"\.(jsonl?|ndjson|[ct]sv|txt|log|gz|parquet)$", re.IGNORECASE)


class Stored(NamedTuple):
    """What was read from a pipe or an open file."""

    name: str
    data: bytes


@dataclass
class Source:
    """Files or objects that can be read more than once.

    Attributes:
        inputs: What each turned out to be, once `batches` has ended.
    """

    files: list[Path | Stored]
    objects: list[Any]
    inputs: list[Input] = field(default_factory=list)

    @classmethod
    def of(cls, given: Any) -> "Source":
        """Sort out paths, folders, globs, open files and objects."""
        if isinstance(given, Key | bytes | int | float | None):
            raise InputError(
                f"Expected files or objects, not {type(given).__name__}. Give a path or a list."
            )
        if hasattr(given, "columns"):  # A data frame's items are the names of its columns.
            given = _rows_of(given)
        single = isinstance(given, str | Mapping) or any(
            hasattr(given, name) for name in ("read", "model_dump", "_fields")
        )
        items = [given] if single or not isinstance(given, Iterable) else list(given)
        if not isinstance(given, str) and not _are_files(items):
            return cls([], items)
        files: dict[object, Path | Stored] = {}
        for item in items:
            if hasattr(item, "read") or os.fspath(item) == "-":
                files[id(item)] = _stored(item if hasattr(item, "read") else sys.stdin)
                continue
            for path, _ in expand(item):
                files[path.resolve()] = path if path.is_file() else _piped(path)
        return cls(list(files.values()), [])

    @property
    def size(self) -> int:
        """The bytes of the files, as stored."""
        return sum(map(_size, self.files))

    def leave_out(self, paths: Iterable[str]) -> list[Path]:
        """Drop these files, unless there are no others, and return those that were here."""
        resolved = {Path(path).resolve() for path in paths}
        found = [
            each for each in self.files if isinstance(each, Path) and each.resolve() in resolved
        ]
        if len(found) == len(self.files):
            return []
        self.files = [each for each in self.files if each not in found]
        return found

    def again(self) -> Any:
        """The same, for the log reader."""
        opened = [each if isinstance(each, Path) else _opened(each) for each in self.files]
        return opened or self.objects

    def batches(self, on_bytes: Callable[[int], object]) -> Iterator[tuple[Input, Batch]]:
        """Each batch, with the input that it is from."""
        self.inputs, done = [], 0
        if self.objects:
            self.inputs.append(Input("The input", "objects"))
            for batch in batches_of_rows(self.objects, ROWS):
                yield self.inputs[-1], batch
        for each in self.files:
            name = str(each) if isinstance(each, Path) else each.name
            self.inputs.append(told := Input(name, "empty"))
            try:
                with each.open("rb") if isinstance(each, Path) else _opened(each) as file:
                    told.sha256 = hashlib.file_digest(file, "sha256").hexdigest()
                    file.seek(0)
                    for batch in batches_of_file(file, told, _size(each)):
                        yield told, batch
                        on_bytes(done + file.tell())
            except (gzip.BadGzipFile, EOFError, zlib.error):
                raise InputError(f"{name} is a damaged gzip file. Copy it again.") from None
            except OSError as error:
                raise InputError(f"Cannot read {name}: {error.strerror}. Check it.") from None
            done += _size(each)


def _rows_of(table: Any) -> list[Any]:
    for method, arguments in (("to_pylist", ()), ("to_dicts", ()), ("to_dict", ("records",))):
        if hasattr(table, method):  # Arrow, Polars and pandas
            return list(getattr(table, method)(*arguments))
    raise InputError(f"Cannot read a {type(table).__name__}. Give its rows as a list of dicts.")


def _are_files(items: list[Any]) -> bool:
    """Tell a list of paths from a list of texts, such as SQL queries."""
    if not items or not all(isinstance(i, str | os.PathLike) or hasattr(i, "read") for i in items):
        return False
    if not all(isinstance(item, str) for item in items):
        return True
    if all(os.path.exists(item) or item == "-" for item in items):
        return True
    plain = all(len(item.split()) == 1 for item in items)
    named = len(items) == 1 or all(map(_FILE_NAME.search, items))
    return plain and (named or any(glob.glob(item) for item in items[:100]))


def _stored(file: Any) -> Stored:
    data = getattr(file, "buffer", file).read()
    data = data.encode(errors="surrogatepass") if isinstance(data, str) else data
    return Stored(str(getattr(file, "name", "<file>")), data)


def _piped(path: Path) -> Stored:
    with path.open("rb") as file:
        return _stored(file)


def _opened(stored: Stored) -> io.BytesIO:
    file = io.BytesIO(stored.data)
    file.name = stored.name
    return file


def _size(file: Path | Stored) -> int:
    return file.stat().st_size if isinstance(file, Path) else len(file.data)
