"""Tables: CSV, one name a line, and Parquet."""

import csv
import re
from collections.abc import Iterator
from io import StringIO
from itertools import islice
from typing import IO, Any

from seqwm_langchain.core.errors import InputError, missing_extra
from seqwm_langchain.logs.findings import Damage, Findings, ForeignError
from seqwm_langchain.logs.json_text import LARGEST_RECORD, NOT_UTF8, TOO_LARGE
from seqwm_langchain.logs.messages import ARGUMENT_FIELDS
from seqwm_langchain.logs.records import (
    NAME_FIELDS,
    PLAIN_FIELDS,
    STREAM_FIELDS,
    Scanner,
    holds_key,
    is_name,
)

_TITLE_ROWS = 20
_END = "end"
_BATCH_ROWS = 256
_UNUSED_COLUMNS = ("events", "serialized", "feedback_stats", "error", "tags")


def scan_text(data: bytes, prompts: bool) -> Findings:
    """Scan a table with a header, or else one name a line."""
    if b"\0" in data:
        raise ForeignError("it is not text")
    text = data.decode(errors="replace")
    lines = StringIO(text, newline=None).readlines()
    scanner = Scanner(prompts)
    if header := _find_header(lines):
        _scan_table(lines, *header, scanner)
    else:
        _scan_names(lines, scanner)
    scanner.end_list()
    return scanner.finish()


def parquet_batches(file: IO[bytes], name: str) -> Iterator[Any]:
    """A Parquet file's rows, a few at a time."""
    try:
        import pyarrow  # type: ignore[import-untyped, unused-ignore]
        import pyarrow.parquet  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        raise missing_extra("Reading Parquet", "parquet") from None
    try:
        table = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        for group in map(table.metadata.row_group, range(table.num_row_groups)):
            if group.total_byte_size > LARGEST_RECORD * max(group.num_rows, 1):
                raise InputError(f"{name}: {TOO_LARGE}. Export it without the largest runs.")
        columns = [column for column in table.schema_arrow.names if column not in _UNUSED_COLUMNS]
        for batch in table.iter_batches(_BATCH_ROWS, columns=columns, use_threads=False):
            for index, field in enumerate(batch.schema):
                if pyarrow.types.is_timestamp(field.type):  # Python has no nanoseconds.
                    times = batch.column(index).cast(pyarrow.timestamp("us"), safe=False)
                    batch = batch.set_column(index, field.name, times)
            yield batch
    except (pyarrow.ArrowException, OSError, UnicodeError):
        raise InputError(
            f"{name} is a damaged Parquet file. Download or export it again."
        ) from None


def scan_batch(batch: Any, prompts: bool) -> Findings:
    """Scan Parquet rows."""
    scanner = Scanner(prompts)
    try:
        rows = batch.to_pylist()
    except (ValueError, OverflowError):
        rows = []
        scanner.found.damage.append(Damage(1, "a value in it or the next rows cannot be decoded"))
    for number, row in enumerate(rows, 1):
        scanner.add(_native(row, batch.schema), number)
    scanner.found.lines = scanner.found.last_line = batch.num_rows
    return scanner.finish()


def _native(value: Any, kind: Any) -> Any:
    """Undo what columns do to JSON: a map becomes pairs, and a struct has every row's fields."""
    if value is None or isinstance(value, str):
        return value
    if hasattr(kind, "item_type"):
        return {key: _native(item, kind.item_type) for key, item in value}
    if isinstance(value, list):
        return [_native(item, kind.value_type) for item in value]
    if isinstance(value, dict):
        return {k: _native(v, kind.field(k).type) for k, v in value.items() if v is not None}
    return value


def _find_header(lines: list[str]) -> tuple[int, str, list[str]] | None:
    """The header's index, the delimiter and the columns. A title may stand above it."""
    filled = ((index, line) for index, line in enumerate(lines) if line.strip(" \t\n,;"))
    for rank, (index, line) in enumerate(islice(filled, _TITLE_ROWS)):
        delimiter = max(",;\t|", key=line.count)
        cells = line[:10_000].split(delimiter)
        columns = [
            re.sub(r"[\s-]+", "_", cell.strip().strip('"').strip().lower()) for cell in cells
        ]
        named = set(columns) - {""}
        known = named & {*STREAM_FIELDS, *ARGUMENT_FIELDS, "run_type"}
        if len(named) == 1 and rank and any(is_name(_bare(above)) for above in lines[:index]):
            continue  # In a list of names, a tool may well be called `action`.
        if named & set(NAME_FIELDS[:-1]) or ("name" in named and known):
            return index, delimiter, columns
        if "name" in named and named <= {"name", *PLAIN_FIELDS}:
            return index, delimiter, columns
    return None


def _scan_table(
    lines: list[str], header: int, delimiter: str, columns: list[str], scanner: Scanner
) -> None:
    csv.field_size_limit(max(csv.field_size_limit(), LARGEST_RECORD))
    name = next(field for field in NAME_FIELDS if field in columns)
    used = {name, *STREAM_FIELDS, *ARGUMENT_FIELDS, "digest"}
    if "run_type" in columns:
        used = set(columns)
    # An open quote swallows the rest of the file, which shows in what becomes of a last row.
    rows = csv.reader([*lines[header + 1 :], _END], delimiter=delimiter, skipinitialspace=True)
    damage, following = scanner.found.damage, header + 2
    for row in rows:
        line, following = following, header + 2 + rows.line_num
        if header + 1 + rows.line_num > len(lines):
            if row != [_END]:
                damage.append(Damage(line, "it opens a quote that is never closed"))
            break
        cells = [cell.strip() for cell in row]
        record = {key: cell for key, cell in zip(columns, cells, strict=False) if key in used}
        if not any(cells) or [re.sub(r"\s+", "_", cell.lower()) for cell in cells] == columns:
            continue
        if any(cells[len(columns) :]):
            damage.append(Damage(line, "it has more cells than the header, so quotes are missing"))
        elif any("\ufffd" in cell for cell in record.values()):
            damage.append(Damage(line, NOT_UTF8))
        elif len(columns) == 1 and not is_name(cells[0]):
            damage.append(Damage(line, "it is not a tool's name"))
        elif not record.get(name):
            scanner.found.skipped["rows without a tool's name"] += 1
        else:
            scanner.add(record, line)


def _bare(line: str) -> str:
    return line.strip().rstrip(",;").strip('"')


def _scan_names(lines: list[str], scanner: Scanner) -> None:
    names = [(number, _bare(line)) for number, line in enumerate(lines, 1)]
    names = [(number, name) for number, name in names if name and not name.startswith("#")]
    if len(names) == 1 and holds_key(names[0][1]):
        raise ForeignError("it looks like a key file")
    if sum(is_name(name) for _, name in names) < 0.75 * len(names):
        raise ForeignError("it is not JSON, a table with a `tool` column, or one name a line")
    for number, name in names:
        if is_name(name):
            scanner.add(name, number)
        else:
            cause = NOT_UTF8 if "\ufffd" in name else "it is not a tool's name"
            scanner.found.damage.append(Damage(number, cause))
