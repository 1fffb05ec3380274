"""Parquet files."""

from collections.abc import Iterator, Sequence
from typing import IO, Any

from seqwm_langchain.core.errors import InputError, missing_extra
from seqwm_langchain.logs.extract import Notes
from seqwm_langchain.logs.problems import LARGEST_RECORD, TOO_LARGE, Damage
from seqwm_langchain.logs.records import Row, Skim
from seqwm_langchain.logs.sources.tables import lists_actions

_BATCH_ROWS = 256
_UNUSED_COLUMNS = ("events", "serialized", "feedback_stats", "tags")


def batches(file: IO[bytes], name: str) -> Iterator[Any]:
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
            yield batch
    except (pyarrow.ArrowException, OSError, UnicodeError):
        raise InputError(
            f"{name} is a damaged Parquet file. Download or export it again."
        ) from None


def records(batch: Any, notes: Notes, _: Sequence[Skim]) -> Iterator[tuple[int, Any]]:
    """The rows of a batch."""
    notes.lines = notes.last_line = batch.num_rows
    try:
        rows = batch.to_pylist()
    except (ValueError, OverflowError):
        notes.damage.append(Damage(1, "a value in it or the next rows cannot be decoded"))
        return
    is_action = lists_actions(batch.schema.names)
    for number, row in enumerate(rows, 1):
        fields = _native(row, batch.schema)
        yield number, Row(fields, fields, is_action)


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
