"""Text that is not JSON: a table with a header, one name a line, or a server's events."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from io import StringIO
from itertools import chain, islice

from seqwm_langchain.core.literals import INVALID, parse_json
from seqwm_langchain.core.text_calls import calls_in_text
from seqwm_langchain.logs import problems, values
from seqwm_langchain.logs.extract import Records, Row
from seqwm_langchain.logs.problems import LARGEST_RECORD, NOT_UTF8, Damage, ForeignError
from seqwm_langchain.logs.values import ARGUMENT_FIELDS, NAME_FIELDS, STREAM_FIELDS, is_name

_TITLE_ROWS = 20
_PROSE_TRIED = 1 << 20
_EMPTY = ("", "null", "None", "NaN")
_LISTED_COLUMNS = (*NAME_FIELDS, *STREAM_FIELDS, *ARGUMENT_FIELDS, "digest")
_END = "end"
# Columns in which an export keeps JSON.
_EXPORTED = re.compile(
    r"(in|out)put_messages|(inputs?|outputs?|attributes)(\..+)?|spans|messages|conversations|run_type|response|observations|trajectory|chat|span_kind"
    r"|tool_calls|content|completion|text"
)
_EVENTS = re.compile(r"\s*((event|id|retry)?:.*\n\s*)*+data: ?[{\[]")
_PRINTED = re.compile(r"\wMessage\(|'(role|tool_calls)': |Ai Message =")
_COLUMN = re.compile(r"[\w.:/()$%#@-]{0,200}")


def lists_actions(columns: Iterable[str]) -> bool:
    """Whether a header vouches for its rows as actions. A `name` alone does not."""
    named = set(columns) - {""}
    if "role" in named and not named.isdisjoint(("content", "tool_calls")):  # Messages.
        return False
    if not named.isdisjoint(NAME_FIELDS[:-1]):
        return True
    others = named - {"name", *values.PLAIN_FIELDS, *STREAM_FIELDS, *ARGUMENT_FIELDS}
    is_spans = others and not named.isdisjoint(("input", "output", "type", "span_id", "trace_id"))
    return "name" in named and (
        not others
        or not named.isdisjoint(("args", "arguments"))
        or not (is_spans or named.isdisjoint((*STREAM_FIELDS, *ARGUMENT_FIELDS)))
    )


class TableReader:
    """Gives the rows or the names in a stream of bytes, and a `Damage` in the place of a bad one.

    Attributes:
        done: About how many bytes have been read.
    """

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.done = 0
        self._lines = self._decoded(blocks)

    def records(self) -> Records:
        """Each row after the header, or else each name."""
        head = list(islice(self._lines, 10 * _TITLE_ROWS))
        if _EVENTS.match("".join(head)):
            return _events(chain(head, self._lines))
        if not (header := _find_header(head)):
            return self._names(head)
        index, delimiter = header
        return self._rows(chain(head[index:], self._lines), index, delimiter)

    def _decoded(self, blocks: Iterator[bytes]) -> Iterator[str]:
        rest = ""
        for text in codecs.iterdecode(blocks, "utf-8", "replace"):
            if "\0" in text:
                raise ForeignError("it holds NUL bytes, so it is not text")
            if len(rest) > LARGEST_RECORD:
                raise ForeignError(f"it is not JSON, and {problems.TOO_LARGE}")
            text = rest + text
            cut = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
            for line in StringIO(text[:cut], newline=None):
                self.done += len(line)
                yield line
            rest = text[cut:]
        yield from StringIO(rest, newline=None)

    def _rows(self, lines: Iterator[str], header: int, delimiter: str) -> Records:
        csv.field_size_limit(max(csv.field_size_limit(), LARGEST_RECORD))
        has_ended = False

        def end() -> Iterator[str]:
            # An open quote swallows the rest of the file, which shows in what becomes of this row.
            nonlocal has_ended
            has_ended = True
            yield _END

        rows = csv.reader(chain(lines, end()), delimiter=delimiter, skipinitialspace=True)
        titles = [cell.strip() for cell in next(rows)]
        read, line = _Header(titles).row, header + 2
        try:
            for row in rows:
                if has_ended:
                    if row != [_END]:
                        yield line, Damage(line, "it opens a quote that is never closed")
                    break
                if found := read([cell.strip() for cell in row]):
                    yield line, found if isinstance(found, Row) else Damage(line, found)
                line = header + 1 + rows.line_num
        except csv.Error:
            yield line, Damage(line, problems.TOO_LARGE)

    def _names(self, lines: list[str]) -> Records:
        for line in self._lines:
            if self.done > LARGEST_RECORD:
                raise ForeignError(
                    f"it is neither JSON nor a table, and over {LARGEST_RECORD >> 20} MB"
                )
            lines.append(line)
        numbered = enumerate(map(_bare, lines), 1)
        names = [(number, name) for number, name in numbered if name and name[0] != "#"]
        if len(names) == 1 and values.holds_key(names[0][1]):
            raise ForeignError("it looks like a key file")
        if sum(is_name(name) for _, name in names) < 0.75 * len(names):
            return _prose("".join(lines))
        return ((n, name if is_name(name) else Damage(n, _no_name(name))) for n, name in names)


class _Header:
    def __init__(self, titles: list[str]) -> None:
        self.columns = list(map(_snake, titles))
        self.is_action = lists_actions(self.columns)
        # A column keeps its spelling only where that is an export's own, such as `traceId`.
        self.titles = [t if t[:1].islower() and " " not in t else _snake(t) for t in titles]
        is_list = self.is_action and "run_type" not in self.columns
        self.used = _LISTED_COLUMNS if is_list else self.columns

    def row(self, cells: list[str]) -> Row | str:
        """A row, or what is wrong with it. An empty one, or the header again, gives nothing."""
        columns, plain = self.columns, dict(zip(self.columns, cells, strict=False))
        if not any(cells) or [_snake(cell[:200]) for cell in cells] == columns:
            return ""
        if any(cells[len(columns) :]):
            return "it has more cells than the header, so quotes are missing"
        if any("\ufffd" in plain.get(column, "") for column in self.used):
            return NOT_UTF8
        if len(columns) == 1 and self.is_action and not is_name(cells[0]):
            return _no_name(cells[0])
        named = zip(self.titles, cells, strict=False)
        return Row({k: v for k, v in named if v not in _EMPTY}, plain, self.is_action)


def _no_name(text: str) -> str:
    return NOT_UTF8 if "\ufffd" in text else "it is not a tool's name"


def _prose(text: str) -> Records:
    """Any other text is one record if it holds calls, as a rendered conversation does."""
    if _PRINTED.search(start := text[:_PROSE_TRIED]):
        raise ForeignError(f"{problems.PRINTED}, so save the messages as JSON instead")
    if not calls_in_text(start):
        raise ForeignError("it is not JSON, a table with a `tool` column, or one name a line")
    yield 1, {"text": text}


def _events(lines: Iterable[str]) -> Records:
    """Server-sent events, as `curl` saves what LangGraph's server or a model's API streams."""
    event: dict[str, str] = {}
    for number, line in enumerate(chain(lines, [""])):
        field, _, value = line.partition(":")
        if line.strip():
            event[field] = event.get(field, "") + value
            continue
        if (text := event.get("data", "").strip()) not in ("", "[DONE]"):
            data, broken = parse_json(text), Damage(number, "this event's data is not valid JSON")
            name = event.get("event", "").strip()
            yield number, broken if data is INVALID else {"event": name, "data": data}
        event = {}


def _find_header(lines: list[str]) -> tuple[int, str] | None:
    """The header's index and the delimiter. A title may stand above it."""
    filled = ((index, line) for index, line in enumerate(lines) if line.strip(" \t\n,;"))
    for rank, (index, line) in enumerate(islice(filled, _TITLE_ROWS)):
        delimiter = max(",;\t|", key=line.count)
        named = {_snake(cell) for cell in line[:100_000].split(delimiter)} - {""}
        if len(named) == 1 and rank and any(is_name(_bare(above)) for above in lines[:index]):
            continue  # In a list of names, a tool may well be called `action`.
        if lists_actions(named) or _is_export(named, "".join(lines[index + 1 : index + 2])):
            return index, delimiter
        below = lines[index + 1 : index + 3]
        is_header = len(named) > 2 and all(map(is_name, _cells(line.strip(), delimiter)))
        if is_header and all(len(_cells(each, delimiter)) == len(named) for each in below):
            return None  # It is another table's header, and a row of that may say `tool`.
    return None


def _is_export(named: set[str], below: str) -> bool:
    has_json = any(map(_EXPORTED.fullmatch, named)) and (len(named) > 1 or "{" in below)
    return has_json and all(map(_COLUMN.fullmatch, named))


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=delimiter), [])


def _snake(title: str) -> str:
    return re.sub(r"[\s-]+", "_", title.strip().strip('"').strip().lower())


def _bare(line: str) -> str:
    return line.strip().rstrip(",;").strip('"')
