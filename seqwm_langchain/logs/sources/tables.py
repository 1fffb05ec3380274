"""Text that is not JSON: a table with a header, one name a line, or a server's events."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from io import StringIO
from itertools import chain, islice
from typing import Any

from seqwm_langchain.logs.formats.actions import NAME_FIELDS, PLAIN_FIELDS
from seqwm_langchain.logs.messages.calls import ARGUMENT_FIELDS
from seqwm_langchain.logs.messages.context import STREAM_FIELDS
from seqwm_langchain.logs.messages.values import holds_key, is_name
from seqwm_langchain.logs.problems import (
    LARGEST_RECORD,
    NOT_UTF8,
    PRINTED,
    TOO_LARGE,
    Damage,
    ForeignError,
)
from seqwm_langchain.logs.records import Row
from seqwm_langchain.logs.sources import server_events

Records = Iterator[tuple[int, Any]]

_TITLE_ROWS = 20
_END = "end"
# Columns in which an export keeps JSON.
_EXPORTED = re.compile(
    r"(in|out)put_messages|(inputs?|outputs?|attributes)(\..+)?|spans|messages|conversations|run_type|response|observations|trajectory|chat|span_kind"
    r"|tool_calls|content|completion|text"
)
_COLUMN = re.compile(r"[\w.:/()$%#@-]{0,200}")


def lists_actions(columns: Iterable[str]) -> bool:
    """Whether a header vouches for its rows as actions. A `name` alone does not."""
    named = set(columns) - {""}
    if "role" in named and not named.isdisjoint(("content", "tool_calls")):  # Messages.
        return False
    if not named.isdisjoint(NAME_FIELDS[:-1]):
        return True
    others = named - {"name", *PLAIN_FIELDS, *STREAM_FIELDS, *ARGUMENT_FIELDS}
    is_spans = others and not named.isdisjoint(("input", "output", "type", "span_id", "trace_id"))
    return "name" in named and (
        not others
        or not named.isdisjoint(("args", "arguments"))
        or not (is_spans or named.isdisjoint((*STREAM_FIELDS, *ARGUMENT_FIELDS)))
    )


class Table:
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
        if server_events.START.match("".join(head)):
            return server_events.records(chain(head, self._lines))
        if not (header := _find_header(head)):
            return self._names(head)
        index, delimiter = header
        return self._rows(chain(head[index:], self._lines), index, delimiter)

    def _decoded(self, blocks: Iterator[bytes]) -> Iterator[str]:
        rest = ""
        for text in codecs.iterdecode(blocks, "utf-8", "replace"):
            if "\0" in text:
                raise ForeignError("it is not text")
            if len(rest) > LARGEST_RECORD:
                raise ForeignError(f"it is not JSON, and {TOO_LARGE}")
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
        columns, following = list(map(_snake, titles)), header + 2
        is_action = lists_actions(columns)
        # A column keeps its spelling only where that is an export's own, such as `traceId`.
        titles = [
            title if title[:1].islower() and " " not in title else column
            for title, column in zip(titles, columns, strict=True)
        ]
        used = (
            {*NAME_FIELDS, *STREAM_FIELDS, *ARGUMENT_FIELDS, "digest"}
            if is_action and "run_type" not in columns
            else set(columns)
        )
        try:
            for row in rows:
                line, following = following, header + 1 + rows.line_num
                if has_ended:
                    if row != [_END]:
                        yield line, Damage(line, "it opens a quote that is never closed")
                    break
                cells = [cell.strip() for cell in row]
                plain = dict(zip(columns, cells, strict=False))
                if not any(cells) or (
                    len(cells[0]) < 200
                    and _snake(cells[0]) == columns[0]
                    and list(map(_snake, cells)) == columns
                ):
                    continue
                if any(cells[len(columns) :]):
                    yield (
                        line,
                        Damage(line, "it has more cells than the header, so quotes are missing"),
                    )
                elif any("\ufffd" in cell for column, cell in plain.items() if column in used):
                    yield line, Damage(line, NOT_UTF8)
                elif len(columns) == 1 and is_action and not is_name(cells[0]):
                    yield line, Damage(line, "it is not a tool's name")
                else:
                    fields = {
                        title: cell
                        for title, cell in zip(titles, cells, strict=False)
                        if cell and cell not in ("null", "None", "NaN")
                    }
                    yield line, Row(fields, plain, is_action)
        except csv.Error:
            yield following, Damage(following, TOO_LARGE)

    def _names(self, lines: list[str]) -> Records:
        for line in self._lines:
            if self.done > LARGEST_RECORD:
                raise ForeignError(
                    f"it is neither JSON nor a table, and over {LARGEST_RECORD >> 20} MB"
                )
            lines.append(line)
        names = [(number, _bare(line)) for number, line in enumerate(lines, 1)]
        names = [(number, name) for number, name in names if name and not name.startswith("#")]
        if len(names) == 1 and holds_key(names[0][1]):
            raise ForeignError("it looks like a key file")
        if sum(is_name(name) for _, name in names) < 0.75 * len(names):
            is_printed = any(
                re.search(r"\w+Message\(|'(role|tool_calls)': |Ai Message =", line)
                for line in lines[:1000]
            )
            raise ForeignError(
                f"{PRINTED}, so save the messages as JSON instead"
                if is_printed
                else "it is not JSON, a table with a `tool` column, or one name a line"
            )
        for number, name in names:
            cause = NOT_UTF8 if "\ufffd" in name else "it is not a tool's name"
            yield number, name if is_name(name) else Damage(number, cause)


def _find_header(lines: list[str]) -> tuple[int, str] | None:
    """The header's index and the delimiter. A title may stand above it."""
    filled = ((index, line) for index, line in enumerate(lines) if line.strip(" \t\n,;"))
    for rank, (index, line) in enumerate(islice(filled, _TITLE_ROWS)):
        delimiter = max(",;\t|", key=line.count)
        named = {_snake(cell) for cell in line[:100_000].split(delimiter)} - {""}
        if len(named) == 1 and rank and any(is_name(_bare(above)) for above in lines[:index]):
            continue  # In a list of names, a tool may well be called `action`.
        is_export = any(map(_EXPORTED.fullmatch, named)) and all(map(_COLUMN.fullmatch, named))
        if lists_actions(named) or (
            is_export and (len(named) > 1 or "{" in "".join(lines[index + 1 : index + 2]))
        ):
            return index, delimiter
        below = lines[index + 1 : index + 3]
        is_header = len(named) > 2 and all(map(is_name, _cells(line.strip(), delimiter)))
        if is_header and all(len(_cells(each, delimiter)) == len(named) for each in below):
            return None  # It is another table's header, and a row of that may say `tool`.
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=delimiter), [])


def _snake(title: str) -> str:
    return re.sub(r"[\s-]+", "_", title.strip().strip('"').strip().lower())


def _bare(line: str) -> str:
    return line.strip().rstrip(",;").strip('"')
