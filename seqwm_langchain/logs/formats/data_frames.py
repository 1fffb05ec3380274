"""A data frame of spans as pandas saves it in JSON by default, column by column, or `split`."""

from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.values import Fields, fields_of, first, items_of

_IDS = frozenset(("context.span_id", "span_id", "trace_id", "traceId", "request_id"))
_STARTS = ("start_time", "startTime", "request_time", "timestamp_ms", "timestamp")


def _recognises(record: Fields) -> bool:
    if "columns" in record and "data" in record:
        return not _IDS.isdisjoint(map(str, items_of(record["columns"])))
    rows = fields_of(first(record, _STARTS)).keys()
    if not rows or "type" in rows or _IDS.isdisjoint(record):  # A schema gives each field a type.
        return False
    return all(fields_of(column).keys() == rows for column in record.values())


def _read(frame: Fields, collector: Collector, context: Context) -> list[Fields]:
    if items_of(frame.get("columns")):
        names = list(map(str, frame["columns"]))
        return [dict(zip(names, items_of(row), strict=False)) for row in items_of(frame["data"])]
    rows = next(iter(frame.values()))
    return [{name: column[row] for name, column in frame.items()} for row in rows]


FRAMES = Format("a data frame", _recognises, _read)
