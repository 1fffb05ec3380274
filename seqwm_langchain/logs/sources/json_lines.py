"""JSON with one record a line, which can be cut at any line and read anywhere."""

import json
import re
from io import BytesIO

import orjson

from seqwm_langchain.logs.extract import Decode, Notes, Records
from seqwm_langchain.logs.problems import NOT_UTF8, TOO_DEEP, TORN_LINES, Damage
from seqwm_langchain.logs.sources.json_documents import ASIDE, decode, invalid, skip_gap
from seqwm_langchain.logs.trace.line import TORN

_BUFFER = 1 << 18
_PREAMBLE = re.compile(rf"\A(?:\s+|{ASIDE})*+".encode())
_JSON_START = re.compile(rb'\s*(\{|\[\s*([\[\]{"]|$))')
_OPENER_LINE = re.compile(rb"^[ \t]*[\[{][ \t\r]*$", re.MULTILINE)
_RECORD_LINE = re.compile(rb'^[ \t]*\{"(?!")[^\n]*\}[ \t\r]*$', re.MULTILINE)
_CONSOLE_SPAN = re.compile(rb'^\{\s+"name": ".*\s+"context": \{', re.M)  # Amid other output.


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


def records(source: str | bytes, start: int, end: int, notes: Notes, typed: Decode) -> Records:
    """The records in a range of whole lines, of a file or of bytes, that no typed decoder reads."""
    with open(source, "rb", _BUFFER) if isinstance(source, str) else BytesIO(source) as file:
        file.seek(start)
        while start < end and (line := file.readline(end - start)):
            start += len(line)
            notes.lines = number = notes.lines + 1
            # A decoder does not look at the encoding of what it passes over.
            if not ((line.isascii() or _is_utf8(line)) and typed(number, line)):
                if line.isspace():
                    continue
                try:
                    yield number, orjson.loads(line)
                except orjson.JSONDecodeError:
                    yield from _odd_line(line.strip(), number, notes)
            notes.last_line = number


def _is_utf8(data: bytes) -> bool:
    try:
        return bool(data.decode())
    except UnicodeDecodeError:
        return False


def _odd_line(line: bytes, number: int, notes: Notes) -> Records:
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
        yield number, Damage(number, NOT_UTF8, error.end == len(line))
    except ValueError as error:
        yield number, Damage(number, invalid(error), line[:1] in b"{[" and _ends_early(error))
    except RecursionError:
        yield number, Damage(number, TOO_DEEP)


def _ends_early(error: ValueError) -> bool:
    """Whether more text could have made it valid."""
    if not isinstance(error, json.JSONDecodeError):
        return False
    return error.msg.startswith("Unterminated") or not {"}", "]"} & set(error.doc[error.pos :])
