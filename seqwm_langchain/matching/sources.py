"""Cutting files of no known format, or objects, into batches of records."""

import codecs
import csv
import glob
import gzip
import hashlib
import io
import json
import os
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import msgspec
import orjson

from seqwm_langchain.core.encoding import encoding_of
from seqwm_langchain.core.errors import InputError, missing_extra
from seqwm_langchain.core.key import Key
from seqwm_langchain.logs.log import Input
from seqwm_langchain.logs.sources.files import MOST_EXPANSION, expand

BLOCK = 1 << 20
ARCHIVE, BINARY = "an archive other than gzip", "binary data"
_HEAD = 1 << 16
_ROWS = 2000
_ARCHIVES = (b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"BZh91AY", b"7z\xbc\xaf")
_MEMBERS = msgspec.json.Decoder(list[msgspec.Raw] | dict[str, msgspec.Raw])


class Text(NamedTuple):
    """Lines of a file that are not JSON."""

    text: str


Records = Iterable[tuple[int, Any]]
"""JSON values or `Text`, each with the number of its line, row or item."""
Batch = Callable[[], Records]
"""A part of an input that can be sent to another process, and parsed there."""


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

    def again(self) -> Any:
        """The same, for the log reader."""
        opened = [each if isinstance(each, Path) else _opened(each) for each in self.files]
        return opened or self.objects

    def batches(self, on_bytes: Callable[[int], object]) -> Iterator[tuple[Input, Batch]]:
        """Each batch, with the input that it is from."""
        self.inputs, done = [], 0
        if self.objects:
            self.inputs.append(Input("The input", "objects"))
            for batch in _rows(self.objects, _ROWS):
                yield self.inputs[-1], batch
        for each in self.files:
            name = str(each) if isinstance(each, Path) else each.name
            self.inputs.append(told := Input(name, "empty"))
            try:
                with each.open("rb") if isinstance(each, Path) else _opened(each) as file:
                    told.sha256 = hashlib.file_digest(file, "sha256").hexdigest()
                    file.seek(0)
                    for batch in _file(file, told, _size(each)):
                        yield told, batch
                        on_bytes(done + file.tell())
            except (gzip.BadGzipFile, EOFError, zlib.error):
                raise InputError(f"{name} is a damaged gzip file. Copy it again.") from None
            except OSError as error:
                raise InputError(f"Cannot read {name}: {error.strerror}. Check it.") from None
            done += _size(each)


def parse(data: bytes | str) -> Any:
    """JSON, with NaN and lone surrogates as Python writes them. Raises `ValueError` otherwise."""
    try:
        return orjson.loads(data)
    except ValueError:
        try:
            return json.loads(data, strict=False)
        except RecursionError:
            raise ValueError("nested too deeply") from None


def _are_files(items: list[Any]) -> bool:
    """Tell a list of paths from a list of texts, such as SQL queries."""
    if not items or not all(isinstance(i, str | os.PathLike) or hasattr(i, "read") for i in items):
        return False
    if not all(isinstance(item, str) for item in items):
        return True
    if all(os.path.exists(item) or item == "-" for item in items):
        return True
    plain = all(len(item.split()) == 1 for item in items)
    return plain and (len(items) == 1 or any(glob.glob(item) for item in items[:100]))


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


def _file(file: IO[bytes], told: Input, size: int) -> Iterator[Batch]:
    is_gzip = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    with gzip.open(file) if is_gzip else nullcontext(file) as plain:
        head = plain.read(_HEAD)
        plain.seek(0)
        encoding = encoding_of(head)
        start = head.decode(encoding, "replace").lstrip("\0")
        if head.startswith(b"PAR1"):
            told.kind = "Parquet"
            yield from _parquet(plain, told.name)
        elif head.startswith(_ARCHIVES) or head.startswith(b"ustar", 257):
            told.kind = ARCHIVE
        elif _is_binary(start, encoding):
            told.kind = BINARY
        elif start.strip():
            blocks = _blocks(plain, encoding, told.name, MOST_EXPANSION * max(size, 4096))
            yield from _text(blocks, start, told)


def _is_binary(start: str, encoding: str) -> bool:
    if encoding.endswith(("-le", "-be")):  # A zero byte led to that guess, and any bytes decode.
        return len(start.encode("ascii", "ignore")) < len(start) / 4
    return sum(map(start.count, "\0\1\2\3\4\5\ufffd")) > len(start) / 5


def _blocks(file: Any, encoding: str, name: str, most: int) -> Iterator[bytes]:
    """The file as UTF-8, in runs of whole lines."""
    blocks: Iterable[bytes] = iter(partial(file.read, BLOCK), b"")
    if encoding != "utf-8":
        blocks = (text.encode() for text in codecs.iterdecode(blocks, encoding, "replace"))
    pending: list[bytes] = []
    for block in blocks:
        if file.tell() > most:
            raise InputError(
                f"{name} expands to over {MOST_EXPANSION} times its size. If you trust it, unpack "
                "it and give the result."
            )
        if cut := block.rfind(b"\n") + 1:
            yield b"".join([*pending, block[:cut]])
            pending = []
        pending.append(block[cut:])
    yield b"".join(pending)


def _text(blocks: Iterator[bytes], start: str, told: Input) -> Iterator[Batch]:
    first_lines = [line.strip() for line in start.splitlines() if line.strip()][:3]
    is_lines = len(start) < _HEAD // 4 or len(first_lines) > 1
    is_lines = is_lines and _is_json(first_lines[0])
    told.kind = "JSON Lines" if is_lines else "text"
    named_table = told.name.lower().removesuffix(".gz").endswith((".csv", ".tsv"))
    if not is_lines and first_lines[0].startswith(("{", "[")):
        blocks = iter(whole := list(blocks))
        with suppress(msgspec.DecodeError, RecursionError):
            documents = list(_documents(b"".join(whole)))
            told.kind = "JSON"
            average = sum(map(len, documents)) // max(len(documents), 1)
            yield from _rows(documents, BLOCK // (average + 1) + 1, parse)
            return
    elif not is_lines and (delimiter := _delimiter(start, named_table)):
        blocks = iter(whole := list(blocks))
        told.kind = "a table"
        yield from _rows(_table(whole, delimiter), _ROWS)
        if named_table:  # Any other may be source code with a comma on each line.
            return
    line = 1
    for block in blocks:
        yield partial(_lines, block, line)
        line += block.count(b"\n")


def _is_json(line: str) -> bool:
    with suppress(ValueError):
        return isinstance(parse(line), dict | list)
    return False


def _lines(block: bytes, first: int) -> Records:
    text: list[bytes] = []
    for number, line in enumerate([*block.splitlines(), b"{}"], first):
        value = None
        if line.lstrip(b"\0 \t").startswith((b"{", b"[")):
            with suppress(ValueError):
                value = parse(line.lstrip(b"\0"))
        if value is None:
            text.append(line)
            continue
        if text:
            if (joined := b"\n".join(text).decode(errors="replace")).strip():
                yield number - len(text), Text(joined)
            text = []
        if value:
            yield number, value


def _documents(data: Any) -> Iterator[bytes]:
    """An array's items, so that each is a record, also where a large object holds the array."""
    members = _MEMBERS.decode(data)
    if isinstance(members, dict) and len(data) <= BLOCK:
        yield bytes(data)
        return
    for member in members.values() if isinstance(members, dict) else members:
        if len(member) > BLOCK and bytes(memoryview(member)[:1]) in b"[{":
            yield from _documents(member)
        else:
            yield bytes(member)


def _delimiter(start: str, named_table: bool) -> str | None:
    """The one that gives most of the first rows the same number of cells."""
    best, best_fit = "," if named_table else None, 0.0 if named_table else 0.7
    for delimiter in "\t;|,":
        with suppress(csv.Error):
            rows = csv.reader(io.StringIO(start, newline=""), delimiter=delimiter)
            widths = [len(row) for row in islice(rows, 50) if row]
            fit = max((widths.count(w) for w in widths if w > 1), default=0) / len(widths)
            if fit > best_fit and len(widths) > 1:
                best, best_fit = delimiter, fit
    return best


def _table(blocks: list[bytes], delimiter: str) -> Iterator[dict[str, str]]:
    csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))
    texts = (io.StringIO(block.decode(errors="replace"), newline="") for block in blocks)
    header: list[str] = []
    for row in csv.reader(chain.from_iterable(texts), delimiter=delimiter):
        if len(row) > len(header):  # A title above the header has fewer cells.
            header = row if len(set(row)) == len(row) else [*map(str, range(len(row)))]
        yield {name: cell for name, cell in zip(header, row, strict=False) if cell}


def _parquet(file: Any, name: str) -> Iterator[Batch]:
    try:
        import pyarrow  # type: ignore[import-untyped, unused-ignore]
        import pyarrow.parquet  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        raise missing_extra("Reading Parquet", "parquet") from None
    try:
        first = 1
        for batch in pyarrow.parquet.ParquetFile(file).iter_batches(_ROWS, use_threads=False):
            timeless = [f.name for f in batch.schema if not pyarrow.types.is_temporal(f.type)]
            rows = batch.select(timeless).to_pylist(maps_as_pydicts="lossy")
            yield partial(_numbered, rows, first, None)
            first += len(rows)
    except (pyarrow.ArrowException, OSError, ValueError):
        raise InputError(f"{name} is a damaged Parquet file. Export it again.") from None


def _rows(
    rows: Iterable[Any], size: int, convert: Callable[[Any], Any] | None = None
) -> Iterator[Batch]:
    rest, first = iter(rows), 1
    while batch := list(islice(rest, size)):
        yield partial(_numbered, batch, first, convert)
        first += len(batch)


def _numbered(rows: list[Any], first: int, convert: Callable[[Any], Any] | None) -> Records:
    return enumerate(map(convert, rows) if convert else rows, first)
