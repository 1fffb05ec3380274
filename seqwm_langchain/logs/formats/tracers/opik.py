"""Opik's spans and traces, from its SDK, its API and its pages."""

from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.formats.tracers.otel import read_span
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.values import Fields, first, nested

_TYPES = ("llm", "tool", "general", "guardrail")
_PLACES = ("trace_id", "parent_span_id", "start_time")
_TRACE_MARKS = ("span_count", "llm_span_count", "visibility_mode")


def _recognises(record: Fields) -> bool:
    if record.get("type") in _TYPES:
        is_message = "content" in record or "tool_call_id" in record
        return (
            not is_message
            and "name" in record
            and not record.keys().isdisjoint(_PLACES)
            and "attributes" not in record
        )
    return "id" in record and "start_time" in record and not record.keys().isdisjoint(_TRACE_MARKS)


def _read(record: Fields, collector: Collector, context: Context) -> None:
    if any("." in str(key) for key in record):  # Its pages flatten the input and the output.
        record = nested(record.items())
    span = {key: value for key, value in record.items() if key != "tags"}
    if record.get("type") not in _TYPES:
        span |= {"trace_id": first(record, ("id",)), "type": "chain"}
    elif record["type"] == "general":
        span["type"] = "chain"
    read_span(span, collector, context)


SPANS = Format("Opik spans", _recognises, _read)
