"""Braintrust's rows."""

from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.formats.tracers.otel import read_span
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.values import Fields, first, in_order, object_of


def _recognises(record: Fields) -> bool:
    return "span_attributes" in record and ("root_span_id" in record or "input" in record)


def _read(record: Fields, collector: Collector, context: Context) -> None:
    own, metadata = object_of(record["span_attributes"]), object_of(record.get("metadata"))
    span = {name: record.get(name) for name in ("span_id", "input", "output", "metadata")} | {
        "name": own.get("name"),
        "type": own.get("type"),
        "trace_id": record.get("root_span_id"),
        "parent_id": (in_order(record.get("span_parents")) or [None])[0],
        "start_time": first(object_of(record.get("metrics")), ("start",)) or record.get("created"),
        "error_info": record.get("error"),
        "attributes": {"options": {name: metadata.get(name) for name in ("tools", "tool_choice")}},
    }
    read_span(span, collector, context)


ROWS = Format("Braintrust spans", _recognises, _read)
