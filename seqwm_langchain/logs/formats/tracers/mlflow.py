"""MLflow's traces, as its API gives them and as rows of `search_traces`."""

from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.formats.tracers.otel import read_span
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.values import (
    Fields,
    fields_of,
    first,
    first_text,
    in_order,
    object_of,
)
from seqwm_langchain.logs.problems import DamagedError

_METADATA = ("trace_metadata", "request_metadata")
_IDS = ("trace_id", "request_id")


def _recognises(record: Fields) -> bool:
    if "info" in record:
        return "spans" in fields_of(record.get("data")) and bool(
            first(fields_of(record["info"]), _IDS)
        )
    return "spans" in record and not record.keys().isdisjoint(_METADATA)


def _read(record: Fields, collector: Collector, context: Context) -> None:
    whole = object_of(record.get("trace"))
    record = whole if _recognises(whole) else record
    info, written = (
        fields_of(record.get("info")) or record,
        (fields_of(record.get("data")) or record)["spans"],
    )
    spans = [
        object_of(span.to_dict() if hasattr(span, "to_dict") else span)
        for span in in_order(written)
    ]
    if not all(spans) or (not spans and isinstance(written, str) and written.strip("[] ")):
        raise DamagedError("this MLflow trace's spans were saved as text that does not parse")
    thread = first_text(object_of(first(info, _METADATA)), ("mlflow.trace.session",))
    for span in spans:
        read_span(
            {"trace_id": first(info, _IDS)} | span,
            collector,
            context._replace(thread=thread or context.thread),
        )


TRACES = Format("MLflow traces", _recognises, _read)
