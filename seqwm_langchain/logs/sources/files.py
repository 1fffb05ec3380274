"""Finding files, and cutting each into parts that can be read anywhere."""

import codecs
import glob
import hashlib
import os
import zlib
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from itertools import chain
from pathlib import Path
from typing import IO, Any

from seqwm_langchain.core.encoding import encoding_of
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.logs.messages.values import holds_key
from seqwm_langchain.logs.problems import Damage, ForeignError
from seqwm_langchain.logs.records import Parsed, Part
from seqwm_langchain.logs.sources import json_documents, json_lines, parquet
from seqwm_langchain.logs.sources.json_documents import Documents
from seqwm_langchain.logs.sources.tables import Table

BLOCK = 4 << 20
MOST_EXPANSION = 400
_HEAD = 1 << 16
_FREE_EXPANSION = 1 << 20
_ARCHIVES = (b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"BZh91AY", b"7z\xbc\xaf")
_TAR, _TAR_OFFSET = (b"ustar\0", b"ustar  \0"), 257


def expand(path: str | os.PathLike[str]) -> list[tuple[Path, bool]]:
    """The files that a path, folder or glob stands for, and whether each was named outright."""
    text = os.path.expanduser(os.fspath(path))
    if os.path.isdir(text):
        inside = glob.glob(os.path.join(glob.escape(text), "**"), recursive=True)
        if files := [(Path(each), False) for each in sorted(inside) if os.path.isfile(each)]:
            return files
        raise InputError(f"The folder {text} holds no files. Give a trace, export or transcript.")
    if os.path.exists(text):
        return [(Path(text), True)]
    if holds_key(text):
        raise InputError("That looks like a key, not a log's path. Give the log first.")
    if len(text) > 1000 or "\n" in text or text.startswith(("{", "[{")):
        raise InputError("That is text, not a path. Give a path, or wrap the text in io.StringIO.")
    if not (matches := sorted(glob.glob(text, recursive=True))):
        raise InputError(f"There is no file or folder {text}. Check the path.")
    folders = [match for match in matches if os.path.isdir(match) and os.listdir(match)]
    files = [(Path(match), False) for match in matches if os.path.isfile(match)]
    return files + [file for folder in folders for file in expand(folder)]


@dataclass
class Splitter:
    """Reads one open file to its end.

    Attributes:
        path: The file's path, if it can be read again from any offset.
        shared: Whether workers can open that path themselves.
        hashes: Whether to work out `sha256`.
        on_read: Told the size of each block that is read.
        sha256: The hash of the file's bytes, once `parts` has ended.
        cut_short: Whether damage to its compression hid the rest of the file.
    """

    file: IO[Any]
    name: str
    path: str | None
    shared: bool
    skip_damaged: bool
    hashes: bool
    on_read: Callable[[int], object]
    sha256: str | None = None
    cut_short: bool = False

    def parts(self) -> Iterator[Part]:
        """Tell the format from the first bytes, never from the name."""
        head, blocks = _peek(self._stored())
        if head.startswith(b"\x1f\x8b"):
            self.path = None
            head, blocks = _peek(self._gunzipped(blocks))
        if head.startswith(_ARCHIVES) or head.startswith(_TAR, _TAR_OFFSET):
            raise ForeignError("it is an archive other than gzip, so unpack it first")
        if head.startswith(b"PAR1"):
            yield from self._parquet(blocks)
            return
        if not (encoding := encoding_of(head)).startswith("utf-8"):
            self.path = None
            text = codecs.iterdecode(blocks, encoding, "replace")
            head, blocks = _peek(block.encode() for block in text)
        start = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
        head, blocks = _peek(chain([next(blocks)[start:]], blocks))
        if b"\r" in head.rstrip() and b"\n" not in head and json_lines.is_json(head):
            self.path = None
            head, blocks = _peek(block.replace(b"\r", b"\n") for block in blocks)
        if not json_lines.is_json(head):
            yield from _batches(Table(blocks))
        elif json_lines.is_json_lines(head):
            yield from self._lines(blocks, start)
        else:
            yield from _batches(Documents(blocks))

    def _stored(self) -> Iterator[bytes]:
        hasher = hashlib.sha256()
        while block := self.file.read(BLOCK):
            if isinstance(block, str):
                block = block.encode(errors="surrogateescape")
            if self.hashes:
                hasher.update(block)
            self.on_read(len(block))
            yield block
        self.sha256 = hasher.hexdigest() if self.hashes else None

    def _gunzipped(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        stream, stored, expanded = zlib.decompressobj(31), 0, 0
        try:
            for data in blocks:
                while data := data.lstrip(b"\0") if stream.eof else data:
                    if stream.eof:
                        stream = zlib.decompressobj(31)
                    block = stream.decompress(data, BLOCK)
                    rest = stream.unused_data if stream.eof else stream.unconsumed_tail
                    stored, expanded = stored + len(data) - len(rest), expanded + len(block)
                    if expanded > max(_FREE_EXPANSION, MOST_EXPANSION * stored):
                        raise InputError(
                            f"{self.name} expands to over {MOST_EXPANSION} times its size, which "
                            "logs do not. If you trust it, unpack it and give the result."
                        )
                    data = rest
                    yield block
            yield stream.flush()
            intact = stream.eof
        except zlib.error:
            intact = False
        if not intact and not self.skip_damaged:
            raise InputError(
                f"{self.name} is a damaged or incomplete gzip file. Copy it again, or keep what "
                "can be read with --skip-damaged (skip_damaged=True)."
            )
        self.cut_short = not intact

    def _lines(self, blocks: Iterator[bytes], start: int) -> Iterator[Part]:
        """Cut after the last line break of each block. A very long line is read as a stream."""
        if self.path and self.shared and not self.hashes:
            start = yield from self._ranges(self.path, start)
            blocks = self._stored()
        pending: list[bytes] = []
        size = 0
        for block in blocks:
            if size > json_documents.LARGEST_WHOLE:
                line = _LongLine(chain(pending, [block], blocks))
                yield from _batches(Documents(iter(line)))
                yield Parsed([], lines=1)
                block, start, pending, size = line.rest(), start + line.size, [], 0
            if cut := block.rfind(b"\n") + 1:
                yield self._part([*pending, memoryview(block)[:cut]], start, size + cut)
                start, pending, size = start + size + cut, [], 0
            pending.append(block[cut:])
            size += len(block) - cut
        if size:
            yield self._part(pending, start, size)

    def _ranges(self, path: str, start: int) -> Generator[Part, None, int]:
        """Cut without reading what the workers will read, up to the end or to a very long line."""
        end = os.path.getsize(path)
        self.on_read(start - self.file.tell())
        while start < end:
            self.file.seek(min(end, start + BLOCK))
            if (
                len(self.file.readline(json_documents.LARGEST_WHOLE))
                == json_documents.LARGEST_WHOLE
            ):
                break
            size = min(end, self.file.tell()) - start
            self.on_read(size)
            yield partial(json_lines.records_at, path, start, size)
            start += size
        self.file.seek(start)
        return start

    def _part(self, pieces: list[Any], start: int, size: int) -> Part:
        if self.path and self.shared:
            return partial(json_lines.records_at, self.path, start, size)
        return partial(json_lines.records, b"".join(pieces))

    def _parquet(self, blocks: Iterator[bytes]) -> Iterator[Part]:
        if self.path:
            for _ in blocks:  # Parquet is read from its end, but hashed from its start.
                pass
        file = self.file if self.path else BytesIO(b"".join(blocks))
        for batch in parquet.batches(file, self.name):
            yield partial(parquet.records, batch)


class _LongLine:
    """The blocks up to the next line break."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.size = 0
        self._blocks = blocks
        self._after: bytes | None = None

    def __iter__(self) -> Iterator[bytes]:
        while self._after is None and (block := next(self._blocks, None)) is not None:
            line, end, after = block.partition(b"\n")
            self.size += len(line) + len(end)
            self._after = after if end else None
            yield line

    def rest(self) -> bytes:
        """What the last block holds after the line."""
        for _ in self:
            pass
        return self._after or b""


def _batches(source: Documents | Table) -> Iterator[Part]:
    """The records of a layout that must be parsed in order, about a block at a time."""
    batch, start = [], 0
    for line, record in source.records():
        batch.append((line, record))
        if source.done - start > BLOCK or isinstance(record, Damage):
            yield Parsed(batch)
            batch, start = [], source.done
    yield Parsed(batch)


def _peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The start of a file, and all its blocks with that start in the first."""
    first = b""
    for block in blocks:
        first += block
        if len(first) >= _HEAD:
            break
    return first[:_HEAD], chain([first], blocks)
