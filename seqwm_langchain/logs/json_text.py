"""JSON as people save it: one record a line, pretty-printed, or concatenated."""

import codecs
import json
import re
from collections.abc import Iterator
from io import BytesIO

import orjson

from seqwm_langchain.logs.findings import Damage, Findings
from seqwm_langchain.logs.records import TOO_DEEP, Scanner
from seqwm_langchain.logs.trace.line import TORN

LARGEST_RECORD = 128 << 20
TOO_LARGE = f"a record is over the limit of {LARGEST_RECORD >> 20} MB"
NOT_UTF8 = "it is not UTF-8 or UTF-16 text"
TORN_LINES = "lines that a killed writer left unfinished"

_decode = json.JSONDecoder(strict=False).raw_decode
_ASIDE = r"```[a-z]*|(?://|#) [^\r\n]*"  # A Markdown fence, or a comment.
_GAP = re.compile(rf"(?:[\s,\ufeff\x00\x1a\x1e]+|{_ASIDE})*+")
_PREAMBLE = re.compile(rf"\A(?:\s+|{_ASIDE})*+".encode())
_JSON_START = re.compile(rb'\s*(\{|\[\s*([\[\]{"]|$))')
_OPENER_LINE = re.compile(rb"^[ \t]*[\[{][ \t\r]*$", re.MULTILINE)
_RECORD_LINE = re.compile(rb'^[ \t]*\{"[^\n]*\}[ \t\r]*$', re.MULTILINE)
_LONGEST_TOKEN = 16


def is_json(head: bytes) -> bool:
    """Whether a file that starts with `head` is JSON, even if its first line is damaged."""
    return bool(_JSON_START.match(_PREAMBLE.sub(b"", head)) or _RECORD_LINE.search(head))


def is_json_lines(head: bytes) -> bool:
    """Whether each line of a JSON file stands alone, so that the file can be split anywhere."""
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


def scan_lines(data: bytes, prompts: bool) -> Findings:
    """Scan whole lines of JSON."""
    scanner = Scanner(prompts)
    found, number = scanner.found, 0
    for number, line in enumerate(BytesIO(data), 1):
        try:
            record = orjson.loads(line)
        except orjson.JSONDecodeError:
            if not line.strip():
                continue
            _scan_odd_line(line.strip(), number, scanner)
        else:
            scanner.add(record, number)
        found.last_line = number
    found.lines = number
    return scanner.finish()


def scan_range(path: str, start: int, size: int, prompts: bool) -> Findings:
    """Scan whole lines of a file that this process can open itself."""
    with open(path, "rb") as file:
        file.seek(start)
        return scan_lines(file.read(size), prompts)


def _scan_odd_line(line: bytes, number: int, scanner: Scanner) -> None:
    """Scan what strict JSON refuses: NaN, a lone surrogate, several values, or a stray mark."""
    if line.endswith(TORN):
        scanner.found.skipped[TORN_LINES] += 1
        return
    try:
        text = line.decode()
        at = _skip_gap(text, 0)
        while at < len(text):
            record, at = _decode(text, at)
            scanner.add(record, number)
            at = _skip_gap(text, at)
    except UnicodeDecodeError as error:
        scanner.found.damage.append(Damage(number, NOT_UTF8, error.end == len(line)))
    except ValueError as error:
        unfinished = line[:1] in b"{[" and _ends_early(error)
        scanner.found.damage.append(Damage(number, _invalid(error), unfinished))
    except RecursionError:
        scanner.found.damage.append(Damage(number, TOO_DEEP))


class Documents:
    """Scans JSON laid out in any way. An outermost array is read one element at a time."""

    def __init__(self, blocks: Iterator[bytes], prompts: bool) -> None:
        self._blocks = blocks
        self._scanner = Scanner(prompts)
        self._decoder = codecs.getincrementaldecoder("utf-8")()
        self._text = ""
        self._at = 0
        self._line = 1

    def scan(self, skip_damaged: bool) -> Findings:
        """Scan to the end, or to the first damage unless that is to be skipped."""
        scanner, in_array = self._scanner, False
        damage = scanner.found.damage
        try:
            while (mark := self._peek()) and (skip_damaged or not damage):
                if mark == ("]" if in_array else "["):
                    self._move(self._at + 1)
                    scanner.end_list()
                    in_array = not in_array
                else:
                    self._record()
            if in_array and not damage:
                damage.append(Damage(self._line, "the file ends inside an array"))
        except UnicodeDecodeError as error:
            line = self._line + self._text.count("\n", self._at)
            damage.append(Damage(line + error.object.count(b"\n", 0, error.start), NOT_UTF8))
        except OverflowError:
            damage.append(Damage(self._line, TOO_LARGE))
        return scanner.finish()

    def _record(self) -> None:
        while True:
            try:
                record, end = _decode(self._text, self._at)
            except json.JSONDecodeError as error:
                near_end = error.pos > len(self._text) - _LONGEST_TOKEN
                if (near_end or error.msg.startswith("Unterminated")) and self._fill():
                    continue
                line = self._line + self._text.count("\n", self._at, error.pos)
                return self._skip(Damage(line, _invalid(error)))
            except ValueError as error:
                return self._skip(Damage(self._line, _invalid(error)))
            except RecursionError:
                return self._skip(Damage(self._line, TOO_DEEP))
            self._scanner.add(record, self._line)
            return self._move(end)

    def _skip(self, damage: Damage) -> None:
        """Go on at the next line that opens a record at the damaged one's indentation."""
        self._scanner.found.damage.append(damage)
        indent = self._text[self._text.rfind("\n", 0, self._at) + 1 : self._at]
        opener = "\n" + (indent if indent.isspace() else "") + "{"
        while (start := self._text.find(opener, self._at)) < 0:
            self._move(max(self._at, len(self._text) - len(opener)))
            if not self._fill():
                return self._move(len(self._text))
        return self._move(start + len(opener) - 1)

    def _peek(self) -> str:
        while True:
            self._move(_skip_gap(self._text, self._at))
            if self._at < len(self._text) or not self._fill():
                return self._text[self._at : self._at + 1]

    def _move(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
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


def _skip_gap(text: str, at: int) -> int:
    return _GAP.match(text, at).end()  # type: ignore[union-attr]


def _ends_early(error: ValueError) -> bool:
    """Whether more text could have made it valid."""
    if not isinstance(error, json.JSONDecodeError):
        return False
    return error.msg.startswith("Unterminated") or not {"}", "]"} & set(error.doc[error.pos :])


def _invalid(error: ValueError) -> str:
    if not isinstance(error, json.JSONDecodeError):
        return "it holds a number with too many digits"
    return (
        f"it is not valid JSON ({error.msg.removesuffix(' at').removesuffix(' starting').lower()})"
    )
