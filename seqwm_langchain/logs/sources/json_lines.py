"""JSON with one record a line, which can be cut at any line and read anywhere."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import orjson
from msgspec import MsgspecError

from seqwm_langchain.logs.extract import Notes
from seqwm_langchain.logs.problems import NOT_UTF8, TOO_DEEP, TORN_LINES, Damage
from seqwm_langchain.logs.records import Skim
from seqwm_langchain.logs.sources.json_documents import ASIDE, decode, invalid, skip_gap
from seqwm_langchain.logs.trace.line import TORN

_PREAMBLE = re.compile(rf"\A(?:\s+|{ASIDE})*+".encode())
_JSON_START = re.compile(rb'\s*(\{|\[\s*([\[\]{"]|$))')
_OPENER_LINE = re.compile(rb"^[ \t]*[\[{][ \t\r]*$", re.MULTILINE)
_RECORD_LINE = re.compile(rb'^[ \t]*\{"(?!")[^\n]*\}[ \t\r]*$', re.MULTILINE)
_CONSOLE_SPAN = re.compile(
    rb'^\{\s+"name": ".*\s+"context": \{', re.MULTILINE
)  # Amid other output.
_SKIMS_MISSED = 3


def is_json(head: bytes) -> bool:
    """Whether a file that starts with `head` is JSON, even if its first line is damaged."""
    starts = _JSON_START.match(_PREAMBLE.sub(b"", head))
    return bool(starts or _RECORD_LINE.search(head) or _CONSOLE_SPAN.search(head))


def is_json_lines(head: bytes) -> bool:
    """Whether each line of a JSON file stands alone."""
    first, _, rest = _PREAMBLE.sub(b"", head).partition(b"\n")
    try:
        orjson.loads(first)
    except orjson.JSONDecodeError:
        if first.startswith(b"[") or b"\r" in first.rstrip():
            return False
        if rest.strip() and not rest.lstrip().startswith(b"{") and first.startswith(b"{"):
            return False
    # A pretty-printed document may follow. A killed writer can leave a lone brace only at the end.
    return not _OPENER_LINE.search(head.rstrip().rpartition(b"\n")[0])


def records(data: bytes, notes: Notes, skims: Sequence[Skim]) -> Iterator[tuple[int, Any]]:
    """The records in whole lines."""
    # A skim does not look at the encoding of what it passes over.
    missed = dict.fromkeys(skims if _is_utf8(data) else (), 0)
    view, number, start = memoryview(data), 0, 0
    while start < len(data):
        end = data.find(b"\n", start) + 1 or len(data)
        line, number, start = view[start:end], number + 1, end
        try:
            record = (missed and _skimmed(line, missed)) or orjson.loads(line)
        except orjson.JSONDecodeError:
            if not (odd := bytes(line).strip()):
                continue
            yield from _odd_line(odd, number, notes)
        else:
            yield number, record
        notes.last_line = number
    notes.lines = number


def records_at(
    path: str, start: int, size: int, notes: Notes, skims: Sequence[Skim]
) -> Iterator[tuple[int, Any]]:
    """The same, for a file that this process can open itself."""
    with open(path, "rb") as file:
        file.seek(start)
        return records(file.read(size), notes, skims)


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _skimmed(line: memoryview, missed: dict[Skim, int]) -> Any:
    """A line as one of the formats parses it. One that keeps missing is tried no more."""
    for skim in tuple(missed):
        try:
            if record := skim(line):
                missed[skim] = 0
                return record
        except (MsgspecError, ValueError, RecursionError):
            pass
        missed[skim] += 1
        if missed[skim] == _SKIMS_MISSED:
            del missed[skim]
    return None


def _odd_line(line: bytes, number: int, notes: Notes) -> Iterator[tuple[int, Any]]:
    """What strict JSON refuses: NaN, a lone surrogate, several values, or a stray mark."""
    if line.endswith(TORN):
        notes.skipped[TORN_LINES] += 1
        return
    try:
        text = line.decode()
        at = skip_gap(text, 0)
        while at < len(text):
            record, at = decode(text, at)
            yield number, record
            at = skip_gap(text, at)
    except UnicodeDecodeError as error:
        notes.damage.append(Damage(number, NOT_UTF8, error.end == len(line)))
    except ValueError as error:
        notes.damage.append(
            Damage(number, invalid(error), line[:1] in b"{[" and _ends_early(error))
        )
    except RecursionError:
        notes.damage.append(Damage(number, TOO_DEEP))


def _ends_early(error: ValueError) -> bool:
    """Whether more text could have made it valid."""
    if not isinstance(error, json.JSONDecodeError):
        return False
    return error.msg.startswith("Unterminated") or not {"}", "]"} & set(error.doc[error.pos :])
