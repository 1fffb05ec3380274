"""Finding files, and cutting each into parts that can be read anywhere."""

import codecs
import glob
import hashlib
import os
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from itertools import chain
from pathlib import Path
from typing import IO, Any

from seqwm_langchain.core.encoding import encoding_of
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.logs.extract import Parsed, Part
from seqwm_langchain.logs.problems import ARCHIVE, Damage, ForeignError
from seqwm_langchain.logs.report import InputReport
from seqwm_langchain.logs.sources import checkpoints, json_documents, json_lines, parquet
from seqwm_langchain.logs.sources.json_documents import Documents
from seqwm_langchain.logs.sources.tables import TableReader
from seqwm_langchain.logs.values import holds_key

BLOCK = 4 << 20
MOST_EXPANSION = 400
_HEAD = 1 << 16
_FREE_EXPANSION = 1 << 20
_ARCHIVES = (b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"BZh91AY", b"7z\xbc\xaf")
_TAR, _TAR_OFFSET = (b"ustar\0", b"ustar  \0"), 257


def expand(path: str | os.PathLike[str]) -> list[tuple[Path, bool]]:
    """The files that a path, folder or glob stands for, and whether each was named outright."""
    text = os.path.expanduser(os.fspath(path))
    if not os.path.exists(text):
        return _matches(text)
    if not os.path.isdir(text):
        return [(Path(text), True)]
    inside = sorted(glob.glob(os.path.join(glob.escape(text), "**"), recursive=True))
    if files := [(Path(each), False) for each in inside if os.path.isfile(each)]:
        return files
    raise InputError(f"The folder {text} holds no files. Give a trace, export or transcript.")


def _matches(text: str) -> list[tuple[Path, bool]]:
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
    """Reads one open file to its end, and notes its hash and any cut in its report.

    Attributes:
        path: The file's path, while its bytes there are those that are being read.
        on_read: Told the size of each block that is read.
    """

    file: IO[Any]
    path: str | None
    report: InputReport
    hashes: bool
    on_read: Callable[[int], object]

    def parts(self, shared: bool) -> Iterator[Part]:
        """Tell the layout from the first bytes. `shared`: whether workers can open the path."""
        head, blocks = _peek(self._stored())
        if head.startswith(b"\x1f\x8b"):
            head, blocks = self._changed(self._gunzipped(blocks))
        if head.startswith(_ARCHIVES) or head.startswith(_TAR, _TAR_OFFSET):
            raise ForeignError(ARCHIVE)
        if head.startswith((b"PAR1", checkpoints.START)):  # They are not read from start to end.
            data = b"".join(block for block in blocks if not self.path)
            if head.startswith(b"PAR1"):
                return parquet.parts(self.file if self.path else BytesIO(data), self.report.name)
            self.report.unit = "checkpoint"
            return _batches(checkpoints.Database(self.path, data))
        head, blocks, start = self._as_utf8(head, blocks)
        if not json_lines.is_json(head):
            return _batches(TableReader(blocks))
        if not json_lines.is_json_lines(head):
            return _batches(Documents(blocks))
        path = self.path if shared and not self.hashes else None
        return self._ranges(path, start) if path else _lines(blocks)

    def _stored(self) -> Iterator[bytes]:
        hasher = hashlib.sha256()
        while block := self.file.read(BLOCK):
            block = block.encode(errors="surrogateescape") if isinstance(block, str) else block
            hasher.update(block if self.hashes else b"")
            self.on_read(len(block))
            yield block
        self.report.input.sha256 = hasher.hexdigest() if self.hashes else None

    def _changed(self, blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
        self.path = None
        return _peek(blocks)

    def _as_utf8(self, head: bytes, blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes], int]:
        """The head and the blocks without a byte-order mark, and where they start."""
        if not (encoding := encoding_of(head)).startswith("utf-8"):
            text = codecs.iterdecode(blocks, encoding, "replace")
            head, blocks = self._changed(map(str.encode, text))
        start = len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8)
        head, blocks = _peek(chain([next(blocks)[start:]], blocks))
        if b"\r" in head.rstrip() and b"\n" not in head and json_lines.is_json(head):
            head, blocks = self._changed(block.replace(b"\r", b"\n") for block in blocks)
        return head, blocks, start

    def _gunzipped(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        name, stream, stored, expanded = self.report.name, zlib.decompressobj(31), 0, 0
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
                            f"{name} expands to over {MOST_EXPANSION} times its size, which "
                            "logs do not. If you trust it, unpack it and give the result."
                        )
                    data = rest
                    yield block
            yield stream.flush()
            intact = stream.eof
        except zlib.error:
            intact = False
        if not intact and not self.report.skip_damaged:
            raise InputError(
                f"{name} is a damaged or incomplete gzip file. Copy it again, or keep what "
                "can be read with --skip-damaged (skip_damaged=True)."
            )
        self.report.cut_short = not intact

    def _ranges(self, path: str, start: int) -> Iterator[Part]:
        """Cut without reading what the workers will read, up to the end or to a very long line."""
        end, longest = os.path.getsize(path), json_documents.LARGEST_WHOLE
        self.on_read(start - self.file.tell())
        while start < end:
            self.file.seek(min(end, start + BLOCK))
            if len(self.file.readline(longest)) == longest:
                break
            self.on_read(self.file.tell() - start)
            yield partial(json_lines.records, path, start, start := self.file.tell())
        self.file.seek(start)
        yield from _lines(self._stored())


def _lines(blocks: Iterator[bytes]) -> Iterator[Part]:
    """Cut after the last line break of each block. A very long line is read as a stream."""
    pending: list[bytes] = []

    def long_line(start: list[bytes]) -> Iterator[bytes]:
        for block in chain(start, blocks):
            line, end, after = block.partition(b"\n")
            yield line
            if end:
                return pending.append(after)

    for block in blocks:
        if cut := block.rfind(b"\n") + 1:
            lines = b"".join([*pending, memoryview(block)[:cut]])
            yield partial(json_lines.records, lines, 0, len(lines))
            pending.clear()
        pending.append(block[cut:])
        if sum(map(len, pending)) > json_documents.LARGEST_WHOLE:
            line, pending[:] = long_line(pending[:]), []
            yield from _batches(Documents(line))
            yield Parsed([], lines=1)
            deque(line, 0)
    yield partial(json_lines.records, b"".join(pending), 0, sum(map(len, pending)))


def _batches(source: Documents | TableReader | checkpoints.Database) -> Iterator[Part]:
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
