"""Finding files, and cutting each into parts that can be scanned anywhere."""

import codecs
import glob
import hashlib
import os
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from itertools import chain
from pathlib import Path
from typing import IO, Any

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.logs import json_text, tables
from seqwm_langchain.logs.findings import Findings, ForeignError
from seqwm_langchain.logs.json_text import LARGEST_RECORD, TOO_LARGE
from seqwm_langchain.logs.records import holds_key

Part = Findings | Callable[[], Findings]
"""What a part holds, or a picklable call that finds out."""

BLOCK = 4 << 20
MOST_EXPANSION = 400
_HEAD = 1 << 16
_FREE_EXPANSION = 1 << 20
_ARCHIVES = (b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"BZh91AY", b"7z\xbc\xaf")
_TAR, _TAR_OFFSET = (b"ustar\0", b"ustar  \0"), 257
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
    prompts: bool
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
        if encoding := _wide_encoding(head):
            self.path = None
            text = codecs.iterdecode(blocks, encoding, "replace")
            head, blocks = _peek(block.encode() for block in text)
        start = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
        head, blocks = _peek(chain([next(blocks)[start:]], blocks))
        if not json_text.is_json(head):
            yield tables.scan_text(self._whole(blocks), self.prompts)
        elif json_text.is_json_lines(head):
            yield from self._lines(blocks, start)
        else:
            yield json_text.Documents(blocks, self.prompts).scan(self.skip_damaged)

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
        """Cut after the last line break of each block."""
        pending: list[bytes] = []
        size = 0
        for block in blocks:
            if size + (block.find(b"\n") + 1 or len(block)) > LARGEST_RECORD:
                raise InputError(f"{self.name}: {TOO_LARGE}. Save it with one run a line.")
            if cut := block.rfind(b"\n") + 1:
                yield self._part([*pending, memoryview(block)[:cut]], start, size + cut)
                start, pending, size = start + size + cut, [], 0
            pending.append(block[cut:])
            size += len(block) - cut
        if size:
            yield self._part(pending, start, size)

    def _part(self, pieces: list[Any], start: int, size: int) -> Part:
        if self.path and self.shared:
            return partial(json_text.scan_range, self.path, start, size, self.prompts)
        return partial(json_text.scan_lines, b"".join(pieces), self.prompts)

    def _parquet(self, blocks: Iterator[bytes]) -> Iterator[Part]:
        if self.path:
            for _ in blocks:  # Parquet is read from its end, but hashed from its start.
                pass
        file = self.file if self.path else BytesIO(b"".join(blocks))
        for batch in tables.parquet_batches(file, self.name):
            yield partial(tables.scan_batch, batch, self.prompts)

    def _whole(self, blocks: Iterator[bytes]) -> bytes:
        data = bytearray()
        for block in blocks:
            data += block
            if len(data) > LARGEST_RECORD:
                raise ForeignError(
                    f"it is not JSON, and over the {LARGEST_RECORD >> 20} MB of a table"
                )
        return bytes(data)


def _peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The start of a file, and all its blocks with that start in the first."""
    first = b""
    for block in blocks:
        first += block
        if len(first) >= _HEAD:
            break
    return first[:_HEAD], chain([first], blocks)


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each of the first ASCII characters.
    even, odd = head[0:16:2], head[1:16:2]
    if len(head) >= 4 and all(even) and not any(odd):
        return "utf-16-le"
    return "utf-16-be" if len(head) >= 4 and all(odd) and not any(even) else None
