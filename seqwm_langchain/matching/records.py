"""Cutting a file of no known format into batches of records."""

import codecs
import csv
import gzip
import io
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from itertools import chain, count, islice
from typing import IO, Any, NamedTuple

import msgspec
import orjson

from seqwm_langchain.core.encoding import encoding_of
from seqwm_langchain.core.errors import InputError, missing_extra
from seqwm_langchain.logs.log import Input
from seqwm_langchain.logs.sources.files import MOST_EXPANSION
from seqwm_langchain.logs.trace.line import FIELD

BLOCK = 1 << 20
ARCHIVE, BINARY = "an archive other than gzip", "binary data"
_HEAD = 1 << 16
ROWS = 2000
_MANY_ITEMS, _TITLE_ROWS = 16, 4
_ARCHIVES = (b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"BZh91AY", b"7z\xbc\xaf")
_MEMBERS = msgspec.json.Decoder(list[msgspec.Raw] | dict[str, msgspec.Raw])


class Text(NamedTuple):
    """Lines of a file that are not JSON."""

    text: str


Records = Iterable[tuple[int, Any]]
"""JSON values or `Text`, each with the number of its line, row or item."""
Batch = Callable[[], Records]
"""A part of an input that can be sent to another process, and parsed there."""


def parse(data: bytes | str) -> Any:
    """JSON, with NaN and lone surrogates as Python writes them. Raises `ValueError` otherwise."""
    try:
        return orjson.loads(data)
    except ValueError:
        try:
            return json.loads(data, strict=False)
        except RecursionError:
            raise ValueError("nested too deeply") from None


def batches_of_file(file: IO[bytes], told: Input, size: int) -> Iterator[Batch]:
    """Tell the layout from the first bytes, and note it in `told`."""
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
        # A block is cut only once another follows, so that a small file stays one text.
        if pending and (cut := pending[-1].rfind(b"\n") + 1):
            yield b"".join([*pending[:-1], pending[-1][:cut]])
            pending = [pending[-1][cut:]]
        pending.append(block)
    yield b"".join(pending)


def _text(blocks: Iterator[bytes], start: str, told: Input) -> Iterator[Batch]:
    first_lines = [line.strip() for line in start.splitlines() if line.strip()][:2]
    is_lines = len(first_lines) > 1 and _is_json(first_lines[0])
    told.kind = "JSON Lines" if is_lines else "text"
    named_table = told.name.lower().removesuffix(".gz").endswith((".csv", ".tsv"))
    if not is_lines and first_lines[0].startswith(("{", "[")):
        blocks = iter(whole := list(blocks))
        with suppress(msgspec.DecodeError, RecursionError):
            documents = list(_documents(b"".join(whole)))
            told.kind = "JSON"
            average = sum(map(len, documents)) // max(len(documents), 1)
            yield from batches_of_rows(documents, BLOCK // (average + 1) + 1, parse)
            return
    elif not is_lines and (delimiter := _delimiter(start, named_table)):
        blocks = iter(whole := list(blocks))
        told.kind = "a table"
        yield from batches_of_rows(_table(whole, delimiter), ROWS)
        if named_table:  # Any other may be source code with a comma on each line.
            return
    line = 1
    for block in blocks:
        yield partial(_lines, block, line, is_lines)
        line += block.count(b"\n")


def _is_json(line: str) -> bool:
    with suppress(ValueError):
        return isinstance(parse(line), dict | list)
    return False


def _lines(block: bytes, first: int, is_json: bool) -> Records:
    """Each line of JSON, and the text between. In source code, an indented line is text."""
    text: list[bytes] = []
    for number, line in enumerate([*block.splitlines(), b"{}"], first):
        value = None
        if line.lstrip(b"\0 \t" if is_json else b"\0").startswith((b"{", b"[")):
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
    """An array's items, so that each is a record, also where an object only wraps the array."""
    members = _MEMBERS.decode(data)
    if isinstance(members, list):
        yield from map(bytes, members)
        return
    name = max(members, key=lambda name: len(members[name]), default="")
    inner = members.get(name, b"")
    is_wrapper = len(inner) > 0.9 * len(data) and FIELD not in members
    if is_wrapper and bytes(memoryview(inner)[:1]) in (b"[", b"{"):
        items = list(_documents(inner))
        # With a few items or plain values, the object may itself be a call.
        if len(data) > BLOCK or sum(item.startswith(b"{") for item in items) >= _MANY_ITEMS:
            del members[name]
            yield from [*items, msgspec.json.encode(members)]
            return
    yield bytes(data)


def _delimiter(start: str, named_table: bool) -> str | None:
    """The one that gives most of the first rows the same number of cells."""
    best, best_fit = "," if named_table else None, 0.7
    for delimiter in "\t;|,":
        with suppress(csv.Error):
            rows = csv.reader(io.StringIO(start, newline=""), delimiter=delimiter)
            # A statement that ends in a semicolon is one cell.
            widths = [len(row) if any(row[1:]) else 1 for row in islice(rows, 50) if any(row)]
            usual = max((widths.count(w) for w in widths if w > 1), default=0)
            fit = usual / max(len(widths), 1)
            if fit > best_fit and len(widths) > 1:
                best, best_fit = delimiter, fit
    return best


def _table(blocks: list[bytes], delimiter: str) -> Iterator[dict[str, str]]:
    csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))
    texts = (io.StringIO(block.decode(errors="replace"), newline="") for block in blocks)
    header: list[str] = []
    for number, row in enumerate(csv.reader(chain.from_iterable(texts), delimiter=delimiter)):
        # A title above the header has fewer cells.
        if number < _TITLE_ROWS and sum(map(bool, row)) > sum(map(bool, header)):
            header = row if len(set(row)) == len(row) else header
        names = chain(header, map(str, count(len(header))))
        yield {name: cell for name, cell in zip(names, row, strict=False) if cell}


def _parquet(file: Any, name: str) -> Iterator[Batch]:
    try:
        import pyarrow  # type: ignore[import-untyped, unused-ignore]
        import pyarrow.parquet  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        raise missing_extra("Reading Parquet", "parquet") from None
    try:
        first = 1
        for batch in pyarrow.parquet.ParquetFile(file).iter_batches(ROWS, use_threads=False):
            timeless = [f.name for f in batch.schema if not pyarrow.types.is_temporal(f.type)]
            rows = batch.select(timeless).to_pylist(maps_as_pydicts="lossy")
            yield partial(_numbered, rows, first, None)
            first += len(rows)
    except (pyarrow.ArrowException, OSError, ValueError):
        raise InputError(f"{name} is a damaged Parquet file. Export it again.") from None


def batches_of_rows(
    rows: Iterable[Any], size: int, convert: Callable[[Any], Any] | None = None
) -> Iterator[Batch]:
    """`size` rows at a time. Each is converted where its batch is read."""
    rest, first = iter(rows), 1
    while batch := list(islice(rest, size)):
        yield partial(_numbered, batch, first, convert)
        first += len(batch)


def _numbered(rows: list[Any], first: int, convert: Callable[[Any], Any] | None) -> Records:
    return enumerate(map(convert, rows) if convert else rows, first)
