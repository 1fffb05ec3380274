"""Sorting out what `read` was handed: paths, open files, or objects."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key
from seqwm_langchain.logs.extract import Listed, Parsed, Part
from seqwm_langchain.logs.problems import TOO_DEEP, ForeignError
from seqwm_langchain.logs.report import InputReport
from seqwm_langchain.logs.sources.files import Splitter, expand
from seqwm_langchain.logs.workers import Workers

OnBytes = Callable[[int, int | None], object]
_Parts = Iterator[tuple[InputReport, Part | None]]
_ITEMS_A_REPORT = 100
_BUFFER = 1 << 18  # A line of spans has megabytes.
_LIKE_A_PATH = re.compile(r"^-$|[/\\*?]|\.(jsonl?|ndjson|[ct]sv|txt|log|gz|parquet)$", re.I)


@dataclass
class Sources:
    """Cuts a source into parts. After an input's last part comes `None`."""

    workers: Workers
    skip_damaged: bool
    hashes: bool
    on_bytes: OnBytes | None
    _done: int = 0
    _total: int | None = None

    def parts(self, source: Any) -> _Parts:
        """Each part of each input, with that input's report."""
        if isinstance(source, Key | bytes | int | float | None):
            raise InputError(
                f"Expected a log, not {type(source).__name__}. "
                "Give a path, an open file, messages, a graph's state or LangSmith runs."
            )
        is_one = any(hasattr(source, name) for name in ("keys", "model_dump", "_fields"))
        if is_one or _is_file(source) or not isinstance(source, Iterable):
            source = [dict(source) if isinstance(source, Mapping) else source]
        label, items = getattr(source, "label", "The input"), iter(source)
        first = list(islice(items, 1))
        first += items if any(map(_is_file, first)) else ()
        return (
            self._files(first) if _are_files(first) else self._objects(chain(first, items), label)
        )

    def _objects(self, items: Iterable[Any], name: str) -> _Parts:
        report = InputReport(name, named=True, skip_damaged=self.skip_damaged, unit="item")
        yield report, Parsed(enumerate(map(self._listed, items), 1))
        yield report, None

    def _listed(self, item: Any) -> Listed:
        self._done += 1
        if self.on_bytes and not self._done % _ITEMS_A_REPORT:
            self.on_bytes(self._done, None)
        return Listed(item)

    def _files(self, sources: Iterable[Any]) -> _Parts:
        files = _distinct(sources)
        paths = [file for file, _ in files if isinstance(file, Path) and file.is_file()]
        size = sum(path.stat().st_size for path in paths)
        self._total = size if len(paths) == len(files) else None
        self.workers.expect(size)
        for file, named in files:
            name = str(file if isinstance(file, Path) else getattr(file, "name", "<file>"))
            report = InputReport(name, named=named, skip_damaged=self.skip_damaged)
            try:
                yield from ((report, part) for part in self._split(file, report))
            except (ForeignError, RecursionError) as error:
                report.foreign = str(error) if isinstance(error, ForeignError) else TOO_DEEP
            except (OSError, UnicodeError) as error:
                cause = getattr(error, "strerror", None) or "it is not open for reading as bytes"
                raise InputError(f"Cannot read {name}: {cause}. Check the file.") from None
            yield report, None

    def _split(self, source: Path | IO[Any], report: InputReport) -> Iterator[Part]:
        path = str(source.resolve()) if isinstance(source, Path) and source.is_file() else None
        opened = source.open("rb", _BUFFER) if isinstance(source, Path) else nullcontext(source)
        with opened as file:
            splitter = Splitter(file, path, report, self.hashes, self._advance)
            yield from splitter.parts(shared=self.workers.local)

    def _advance(self, size: int) -> None:
        self._done += size
        self.workers.expect(self._done)
        if self.on_bytes:
            self.on_bytes(self._done, self._total)


def _distinct(sources: Iterable[Any]) -> list[tuple[Path | IO[Any], bool]]:
    """Each file once, and whether it was named outright."""
    files: dict[object, tuple[Path | IO[Any], bool]] = {}
    for source in sources:
        if hasattr(source, "read"):
            files[id(source)] = source, True
        elif os.fspath(source) == "-":
            files["-"] = getattr(sys.stdin, "buffer", sys.stdin), True
        else:
            for path, named in expand(source):
                files.setdefault(path.resolve(), (path, named))
    return list(files.values())


def _is_file(source: object) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "read")


def _are_files(items: list[Any]) -> bool:
    """Tell a list of paths from a list of tool names."""
    if not items or not all(map(_is_file, items)):
        return False
    if len(items) == 1 or not all(isinstance(item, str) for item in items):
        return True
    distinct = set(items)
    if any(_LIKE_A_PATH.search(item) or os.path.isfile(item) for item in distinct):
        return True
    return all(map(os.path.exists, distinct))
