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
from seqwm_langchain.logs.input_report import InputReport
from seqwm_langchain.logs.problems import ForeignError
from seqwm_langchain.logs.records import Listed, Parsed, Part
from seqwm_langchain.logs.sources.files import Splitter, expand
from seqwm_langchain.logs.workers import Workers

OnBytes = Callable[[int, int | None], object]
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

    def parts(self, source: Any) -> Iterator[tuple[InputReport, Part | None]]:
        """Each part of each input, with that input's report."""
        if isinstance(source, Key | bytes | int | float | None):
            raise InputError(
                f"Expected a log, not {type(source).__name__}. "
                "Give a path, an open file, messages, a graph's state or LangSmith runs."
            )
        if _is_file(source):
            source = [source]
        elif not isinstance(source, list | tuple) or hasattr(source, "_fields"):
            is_one = isinstance(source, Mapping | tuple) or hasattr(source, "model_dump")
            is_many = isinstance(source, Iterable) and not is_one
            items = iter(
                source if is_many else [dict(source) if isinstance(source, Mapping) else source]
            )
            first = list(islice(items, 1))
            if not first or not _is_file(first[0]):
                yield from self._objects(chain(first, items), getattr(source, "label", "The input"))
                return
            source = [*first, *items]
        if _are_files(source):
            yield from self._files(source)
        else:
            yield from self._objects(source, "The input")

    def _objects(
        self, items: Iterable[Any], name: str
    ) -> Iterator[tuple[InputReport, Part | None]]:
        report = InputReport(name, named=True, skip_damaged=self.skip_damaged, unit="item")
        yield report, Parsed(enumerate(map(self._listed, items), 1))
        yield report, None

    def _listed(self, item: Any) -> Listed:
        self._done += 1
        if self.on_bytes and not self._done % _ITEMS_A_REPORT:
            self.on_bytes(self._done, None)
        return Listed(item)

    def _files(self, sources: Iterable[Any]) -> Iterator[tuple[InputReport, Part | None]]:
        files: dict[object, tuple[Path | IO[Any], bool]] = {}
        for source in sources:
            if hasattr(source, "read"):
                files[id(source)] = source, True
            elif os.fspath(source) == "-":
                files["-"] = getattr(sys.stdin, "buffer", sys.stdin), True
            else:
                for path, named in expand(source):
                    files.setdefault(path.resolve(), (path, named))
        paths = [file for file, _ in files.values() if isinstance(file, Path) and file.is_file()]
        size = sum(path.stat().st_size for path in paths)
        self._total = size if len(paths) == len(files) else None
        self.workers.expect(size)
        for file, named in files.values():
            name = str(file if isinstance(file, Path) else getattr(file, "name", "<file>"))
            report = InputReport(name, named=named, skip_damaged=self.skip_damaged)
            try:
                for part in self._split(file, report):
                    yield report, part
            except ForeignError as error:
                report.foreign = str(error)
            except (OSError, UnicodeError) as error:
                cause = getattr(error, "strerror", None) or "it is not open for reading as bytes"
                raise InputError(f"Cannot read {name}: {cause}. Check the file.") from None
            yield report, None

    def _split(self, source: Path | IO[Any], report: InputReport) -> Iterator[Part]:
        path = str(source.resolve()) if isinstance(source, Path) and source.is_file() else None
        opened = source.open("rb", _BUFFER) if isinstance(source, Path) else nullcontext(source)
        with opened as file:
            splitter = Splitter(
                file, report.input.name, path, self.workers.local,
                self.skip_damaged, self.hashes, self._advance,
            )  # fmt: skip
            yield from splitter.parts()
        report.input.sha256, report.cut_short = splitter.sha256, splitter.cut_short

    def _advance(self, size: int) -> None:
        self._done += size
        self.workers.expect(self._done)
        if self.on_bytes:
            self.on_bytes(self._done, self._total)


def _is_file(source: object) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "read")


def _are_files(items: list[Any] | tuple[Any, ...]) -> bool:
    """Tell a list of paths from a list of tool names."""
    if not items or not all(map(_is_file, items)):
        return False
    if len(items) == 1 or not all(isinstance(item, str) for item in items):
        return True
    distinct = set(items)
    if any(_LIKE_A_PATH.search(item) or os.path.isfile(item) for item in distinct):
        return True
    return all(map(os.path.exists, distinct))
