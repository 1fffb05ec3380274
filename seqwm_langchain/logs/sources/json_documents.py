"""JSON laid out in any way and of any size, read as a stream."""

import codecs
import json
import re
from collections.abc import Generator, Iterator
from typing import Any

from seqwm_langchain.core.literals import is_cut
from seqwm_langchain.logs import problems
from seqwm_langchain.logs.extract import END_OF_LIST, Listed, Records
from seqwm_langchain.logs.messages.context import STREAM_MODES, Context
from seqwm_langchain.logs.problems import LARGEST_RECORD, Damage
from seqwm_langchain.logs.values import has_any, words

LARGEST_WHOLE = 8 << 20
"""A longer array or object is opened, and the records in it are read one at a time."""
ASIDE = r"```[a-z]*|(?://|#) [^\r\n]*"  # A Markdown fence, or a comment.
decode = json.JSONDecoder(strict=False).raw_decode

_GAP = re.compile(rf"(?:[\s,\ufeff\x00\x1a\x1e]+|{ASIDE})*+")
# These are parts of one record, and mean something only beside its other fields.
_KEPT_WHOLE = words(
    "inputs outputs input output request response messages conversations content attributes extra "
    "metadata steps events"
)
_OPENED: Any = object()


class _BrokenError(Exception):
    """Carries a `Damage` out of the values around it."""


class Documents:
    """Gives the records in a stream of bytes, and a `Damage` in the place of a broken one.

    Attributes:
        line: The line that has been reached.
        done: About how many bytes have been read.
    """

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.line, self.done = 1, 0
        self._blocks = blocks
        self._decoder = codecs.getincrementaldecoder("utf-8")()
        self._text = ""
        self._at = 0

    def records(self) -> Records:
        """Each outermost value. An outermost list of records comes one item at a time."""
        try:
            while mark := self._peek():
                if mark == "[" and not self._is_streamed_tuple():
                    yield from self._items()
                else:
                    yield from self._record(listed=False)
        except UnicodeDecodeError as error:
            line = self.line + self._text.count("\n", self._at)
            line += error.object.count(b"\n", 0, error.start)
            yield line, Damage(line, problems.NOT_UTF8)
        except OverflowError:
            yield self.line, Damage(self.line, problems.TOO_LARGE)

    def _is_streamed_tuple(self) -> bool:
        """Whether the next array is one chunk of a graph, with its mode, namespace or metadata."""
        try:
            items, _ = decode(self._text, self._at)
        except (ValueError, RecursionError):
            return False
        return (len(items) == 2 and items[0] in STREAM_MODES) or bool(Context().streamed(items))

    def _items(self) -> Records:
        self._move(self._at + 1)
        yield self.line, END_OF_LIST
        while (mark := self._peek()) and mark != "]":
            yield from self._record(listed=True)
        if not mark:
            yield self.line, Damage(self.line, "the file ends inside an array")
        self._move(self._at + len(mark))
        yield self.line, END_OF_LIST

    def _record(self, listed: bool) -> Records:
        line = self.line
        try:
            value = yield from self._value(LARGEST_WHOLE)
        except _BrokenError as error:
            yield line, error.args[0]
            self._skip()
        else:
            if value is not _OPENED:
                yield line, Listed(value) if listed else value

    def _value(self, most: int) -> Generator[tuple[int, Any], None, Any]:
        """Return the next value. Of one that is longer than `most`, yield the records inside."""
        while True:
            try:
                value, end = decode(self._text, self._at)
                if end == len(self._text) and isinstance(value, int | float) and self._fill():
                    continue  # The number may go on in the next block.
            except json.JSONDecodeError as error:
                is_long = len(self._text) - self._at > most and self._text[self._at] in "[{"
                if is_cut(error) and is_long and most < LARGEST_RECORD:
                    return (yield from self._opened())
                if is_cut(error) and self._fill():
                    continue
                line = self.line + self._text.count("\n", self._at, error.pos)
                raise _BrokenError(Damage(line, invalid(error))) from None
            except ValueError as error:
                raise _BrokenError(Damage(self.line, invalid(error))) from None
            except RecursionError:
                raise _BrokenError(Damage(self.line, problems.TOO_DEEP)) from None
            self._move(end)
            return value

    def _opened(self) -> Generator[tuple[int, Any], None, Any]:
        """Yield the records in a large array or object, and return the object's other fields."""
        if self._text[self._at] == "[":
            yield from self._items()
            return _OPENED
        self._move(self._at + 1)
        fields: dict[str, Any] = {}
        start, is_opened = self.done, False
        while (mark := self._peek()) != "}":
            key = (yield from self._value(LARGEST_RECORD)) if mark == '"' else None
            if key is None or self._peek() != ":":
                raise _BrokenError(Damage(self.line, "it is not valid JSON (expecting a field)"))
            self._move(self._at + 1)
            self._peek()
            value = yield from self._value(LARGEST_RECORD if key in _KEPT_WHOLE else LARGEST_WHOLE)
            if value is _OPENED:
                is_opened = True
            else:
                fields[key] = value
            if len(fields) > 1000 and self.done - start > LARGEST_WHOLE:  # Records by their ids.
                yield self.line, fields
                fields, start = {}, self.done
        self._move(self._at + 1)
        has_more = any(isinstance(each, list) and each for each in fields.values())
        return fields if not is_opened or has_more or has_any(fields, _KEPT_WHOLE) else _OPENED

    def _skip(self) -> None:
        """Go on at the next line that opens a record at the damaged one's indentation."""
        indent = self._text[self._text.rfind("\n", 0, self._at) + 1 : self._at]
        opener = "\n" + (indent if indent.isspace() else "") + "{"
        while (start := self._text.find(opener, self._at)) < 0:
            self._move(max(self._at, len(self._text) - len(opener)))
            if not self._fill():
                return self._move(len(self._text))
        return self._move(start + len(opener) - 1)

    def _peek(self) -> str:
        while True:
            self._move(skip_gap(self._text, self._at))
            if self._at < len(self._text) or not self._fill():
                return self._text[self._at : self._at + 1]

    def _move(self, to: int) -> None:
        self.line += self._text.count("\n", self._at, to)
        self.done += to - self._at
        self._at = to

    def _fill(self) -> bool:
        """At least double what is unread, so that a large record is parsed only a few times."""
        unread = len(self._text) - self._at
        if unread > LARGEST_RECORD:
            raise OverflowError
        blocks, size = [], 0
        for block in self._blocks:
            blocks.append(block)
            size += len(block)
            if size >= min(unread, LARGEST_RECORD - unread + 1):
                break
        keep = max(0, self._at - 256)  # Enough to see a record's indentation.
        self._text = self._text[keep:] + self._decoder.decode(b"".join(blocks))
        self._at -= keep
        return bool(blocks)


def skip_gap(text: str, at: int) -> int:
    """The index of the next value."""
    return _GAP.match(text, at).end()  # type: ignore[union-attr]


def invalid(error: ValueError) -> str:
    """Why text does not parse."""
    if not isinstance(error, json.JSONDecodeError):
        return "it holds a number with too many digits"
    if re.search(r"\\[*_\[\]#<>`~|.!-]", error.doc[max(0, error.pos - 1) : error.pos + 2]):
        return problems.MARKDOWN
    if re.match(r"'[^'\n]*':|[A-Z]\w+\(", error.doc[error.pos : error.pos + 200]):
        return problems.PRINTED
    cause = error.msg.removesuffix(" at").removesuffix(" starting").lower()
    return f"it is not valid JSON ({cause})"
