"""Parquet files."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from seqwm_langchain.core.errors import InputError, missing_extra
from seqwm_langchain.logs.extract import Decode, Notes, Part, Records, Row
from seqwm_langchain.logs.problems import LARGEST_RECORD, TOO_LARGE, Damage
from seqwm_langchain.logs.sources.tables import lists_actions
from seqwm_langchain.logs.values import ARGUMENT_FIELDS, NAME_FIELDS, Fields, first_text

_BATCH_ROWS = 256
_UNUSED_COLUMNS = ("events", "serialized", "feedback_stats", "tags")


def parts(file: IO[bytes], name: str) -> Iterator[Part]:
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
        columns = table.schema_arrow.names
        if "run_type" in columns:
            columns = [column for column in columns if column not in _UNUSED_COLUMNS]
        for batch in table.iter_batches(_BATCH_ROWS, columns=columns, use_threads=False):
            for index, field in enumerate(batch.schema):
                if pyarrow.types.is_timestamp(field.type):  # Python has no nanoseconds.
                    times = batch.column(index).cast(pyarrow.timestamp("us"), safe=False)
                    batch = batch.set_column(index, field.name, times)
            yield partial(_records, batch)
    except (pyarrow.ArrowException, OSError, UnicodeError):
        raise InputError(
            f"{name} is a damaged Parquet file. Download or export it again."
        ) from None


def _records(batch: Any, notes: Notes, _: Decode) -> Records:
    notes.lines = notes.last_line = batch.num_rows
    try:
        rows, is_action = batch.to_pylist(), lists_actions(batch.schema.names)
    except (ValueError, OverflowError):
        yield 1, Damage(1, "a value in it or the next rows cannot be decoded")
        return
    for number, row in enumerate(rows, 1):
        fields = _native(row, batch.schema, notes)
        yield number, Row(fields, fields, is_action)


def _native(value: Any, kind: Any, notes: Notes, tool: str = "", path: str = "") -> Any:
    """Undo what columns do to JSON: a map becomes pairs, and a struct has every row's fields."""
    if value is None or isinstance(value, str):
        return value
    if hasattr(kind, "item_type"):
        return {key: _native(item, kind.item_type, notes, tool, path) for key, item in value}
    if isinstance(value, list):
        return [_native(item, kind.value_type, notes, tool, path) for item in value]
    return _struct(value, kind, notes, tool, path) if isinstance(value, dict) else value


def _struct(value: Fields, kind: Any, notes: Notes, tool: str, path: str) -> Fields:
    """A null argument of `tool` is dropped like any other, and noted in case it was a real one."""
    fields, name = {}, "" if "description" in value else first_text(value, NAME_FIELDS)
    for key, item in value.items():
        owner = tool or (name if key in ARGUMENT_FIELDS else "")
        inside = f"{path}/{key}" if tool else ""
        if tool:
            notes.arguments[tool, inside, item is None] += 1
        if item is not None:
            fields[key] = _native(item, kind.field(key).type, notes, owner, inside)
    return fields
