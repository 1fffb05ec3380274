"""OpenTelemetry: OTLP, Tempo, Jaeger, Zipkin, the console exporter and Phoenix.

Other tracers' spans are read as these are, once their own fields are made attributes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypedDict

import msgspec

from seqwm_langchain.logs.extract import Place
from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.values import (
    THREAD_FIELDS,
    Fields,
    fields_of,
    first,
    first_text,
    in_order,
    items_of,
    nested,
    object_of,
)
from seqwm_langchain.logs.spans import conventions
from seqwm_langchain.logs.spans.attributes import Attributes, Pair
from seqwm_langchain.logs.spans.span import Kind, Span, sortable_time

_RESOURCES = ("resourceSpans", "resource_spans", "batches")
_SCOPES = ("scopeSpans", "scope_spans", "instrumentationLibrarySpans")
_SPAN_IDS = ("spanId", "span_id", "spanID", "SpanId")
_TRACE_IDS = ("traceId", "trace_id", "traceID", "TraceId")
_PARENTS = (
    *("parentSpanId", "parent_span_id", "parent_id", "parentId", "parentSpanID", "ParentSpanId"),
    "parentUuid",
)
_NAMES = ("name", "operationName", "span_name", "SpanName", "Name")
_STARTS = (
    *("startTimeUnixNano", "start_time_unix_nano", "start_time", "startTime", "start_time_ns"),
    *("start_timestamp", "started_at", "startedAt", "StartTime", "timestamp", "Timestamp"),
)
_ENDS = (
    *("endTimeUnixNano", "end_time_unix_nano", "end_time", "endTime", "end_time_ns"),
    *("end_timestamp", "ended_at", "endedAt", "EndTime"),
)
_ATTRIBUTES = ("attributes", "span_attributes", "SpanAttributes", "Attributes", "tags")
_EVENTS = ("events", "span_events", "logs", "Events")
_CHILDREN = ("child_spans", "children", "spans")
_MARKS = (
    "openinference.span.kind",
    "gen_ai.operation.name",
    "mlflow.spanType",
    "traceloop.span.kind",
)
_OWN = {
    conventions.OWN_KIND: ("span_kind", "spanKind", "span_type", "type", "kind"),
    conventions.OWN_INPUT: ("input", "inputs"),
    conventions.OWN_OUTPUT: ("output", "outputs"),
}

_Span = TypedDict(  # noqa: UP013
    "_Span",
    {
        "traceId": str, "spanId": str, "parentSpanId": str, "name": str, "status": Any,
        "startTimeUnixNano": Any, "endTimeUnixNano": Any, "attributes": list[Pair], "events": Any,
    },
    total=False,
)  # fmt: skip
_Scope = TypedDict("_Scope", {"spans": list[_Span]})  # noqa: UP013
_Resource = TypedDict("_Resource", {"scopeSpans": list[_Scope]})  # noqa: UP013
_Export = TypedDict("_Export", {"resourceSpans": list[_Resource]})  # noqa: UP013


def read_span(record: Fields, collector: Collector, context: Context) -> None:
    """Read a span in any spelling, and those that are nested in it."""
    if "context.span_id" in record or "context.trace_id" in record:  # A row of a data frame.
        record = nested(record.items())
    ids = object_of(first(record, ("context", "_spanContext", "SpanContext")))
    trace = first_text(ids, _TRACE_IDS) or first_text(record, _TRACE_IDS)
    own = first_text(ids, _SPAN_IDS) or first_text(record, (*_SPAN_IDS, "id", "uuid"))
    parent = first_text(record, _PARENTS) or _referenced_parent(record)
    attributes = Attributes(
        first(record, _ATTRIBUTES) or {k: v for k, v in record.items() if "." in str(k)}
    )
    attributes.raw |= {key: value for key, names in _OWN.items() if (value := first(record, names))}
    _offer(
        _Found(record, trace, own, parent, attributes, context), first(record, _EVENTS), collector
    )
    for child in filter(None, map(fields_of, items_of(first(record, _CHILDREN)))):
        read_span({"trace_id": trace, "parent_id": own} | child, collector, context)


@dataclass(slots=True)
class _Found:
    record: Fields
    trace: str
    own: str
    parent: str
    attributes: Attributes
    context: Context


def _offer(found: _Found, written_events: Any, collector: Collector) -> None:
    attributes = found.attributes
    has_events = written_events or "events" in attributes.raw
    events = conventions.events_of(written_events, attributes) if has_events else []
    kind = conventions.kind_of(attributes, events)
    span = partial(_span, found, kind, events)
    if found.trace and not found.parent and (thread := _thread(found, _metadata(found))):
        collector.extract.threads[found.trace] = thread
    collector.spans.offer(
        kind, found.trace, not found.parent, span, conventions.whole_outputs(attributes)
    )


def _span(found: _Found, kind: Kind, events: conventions.Events) -> Span:
    record, attributes = found.record, found.attributes
    trace, own, parent = found.trace, found.own, found.parent
    metadata = _metadata(found)
    start, end = first(record, _STARTS), first(record, _ENDS)
    if not end and isinstance(start, int) and isinstance(record.get("duration"), int):
        end = start + record["duration"]
    # A span's id need only be unique within its trace.
    place = Place(
        sortable_time(start), own and f"{trace}/{own}", parent and f"{trace}/{parent}", trace,
        _thread(found, metadata), str(metadata.get("langgraph_checkpoint_ns") or ""),
        sortable_time(end),
    )  # fmt: skip
    return Span(
        kind,
        conventions.name_of(kind, first_text(record, _NAMES), attributes),
        place,
        conventions.inputs_of(kind, attributes, events),
        conventions.outputs_of(attributes, events),
        conventions.settings_of(attributes) if kind is Kind.MODEL else {},
        metadata,
        attributes.text(conventions.CALL_IDS) if kind is Kind.TOOL else "",
        _failed(record, attributes),
        _rest(record, attributes, events) if kind is Kind.UNKNOWN else (),
    )


def _metadata(found: _Found) -> Fields:
    return conventions.metadata_of(found.attributes) or object_of(found.record.get("metadata"))


def _thread(found: _Found, metadata: Fields) -> str:
    """LangGraph's thread, or else the tracer's session."""
    return (
        first_text(metadata, THREAD_FIELDS[:1])
        or found.attributes.text(conventions.THREADS)
        or first_text(metadata, THREAD_FIELDS)
        or first_text(found.record, THREAD_FIELDS)
        or found.context.thread
    )


def _rest(record: Fields, attributes: Attributes, events: conventions.Events) -> Iterator[Any]:
    yield from conventions.rest_of(attributes, events)
    known = (*_ATTRIBUTES, *_EVENTS, *_CHILDREN, "input", "inputs", "output", "outputs")
    yield {key: value for key, value in record.items() if key not in known}


def _referenced_parent(record: Fields) -> str:
    reference = (
        first(record, ("parent", "parentSpanContext"))
        or (in_order(record.get("references")) or [None])[0]
    )
    return first_text(fields_of(reference), _SPAN_IDS)


def _failed(record: Fields, attributes: Attributes) -> bool:
    status = record.get("status")
    code = first(status, ("code", "status_code")) if isinstance(status, dict) else status
    code = code or first(record, ("status_code", "level")) or attributes.text(("otel.status_code",))
    return code == 2 or "error" in str(code).lower() or bool(record.get("error_info"))


def _is_span(record: Fields) -> bool:
    if "context.span_id" in record or any(mark in record for mark in _MARKS):
        return True
    if conventions.is_kind(first(record, _OWN[conventions.OWN_KIND])) and first(
        record, _STARTS[:-2]
    ):
        return "name" in record and "content" not in record  # A home-made span.
    has_id = first_text(record, _SPAN_IDS) or first_text(
        fields_of(record.get("context")), _SPAN_IDS
    )
    if (has_id or ("traceId" in record and "id" in record)) and first(record, _NAMES):
        return not record.keys().isdisjoint(
            (*_ATTRIBUTES, "startTimeUnixNano", "span_kind", "span_type")
        )
    return any(mark in fields_of(first(record, _ATTRIBUTES)) for mark in _MARKS)


def _is_export(record: Fields) -> bool:
    resources = items_of(first(record, _RESOURCES))
    return bool(resources) and not fields_of(resources[0]).keys().isdisjoint(_SCOPES)


def _read_export(record: Fields, collector: Collector, context: Context) -> None:
    for resource in map(fields_of, first(record, _RESOURCES)):
        for scope in map(fields_of, items_of(first(resource, _SCOPES))):
            for span in map(fields_of, items_of(scope.get("spans"))):
                _read_exported(span, collector, context)


def _read_exported(span: Fields, collector: Collector, context: Context) -> None:
    """Most spans are spelled as OTLP prescribes, which spares trying the other spellings."""
    trace, own, parent = span.get("traceId"), span.get("spanId"), span.get("parentSpanId", "")
    if type(trace) is str and type(own) is str and type(parent) is str:
        found = _Found(span, trace, own, parent, Attributes(span.get("attributes")), context)
        _offer(found, span.get("events"), collector)
    else:
        read_span(span, collector, context)


def _is_log_record(record: Fields) -> bool:
    if "body" not in record or not first_text(record, _SPAN_IDS):
        return False
    [(name, _)] = conventions.events_of([record], Attributes(None))
    return name.startswith("gen_ai.") or "input" in fields_of(record["body"])


def _read_log_record(record: Fields, collector: Collector, context: Context) -> None:
    """Some instrumentations send a span's messages as log records, one record for each."""
    place = {"traceId": first_text(record, _TRACE_IDS), "spanId": first_text(record, _SPAN_IDS)}
    start = first(record, ("timeUnixNano", "observedTimeUnixNano", "timestamp"))
    body = fields_of(record["body"])
    span = place | {"start_time": start, "input": body.get("input"), "output": body.get("output")}
    events = collector.gather(
        tuple(place.values()),
        lambda events: read_span(span | {"events": events}, collector, context),
    )
    events.append(record)


def _skim(line: memoryview) -> Fields | None:
    if b'"resourceSpans"' not in bytes(line[:64]):
        return None
    export: Any = _decode(line)
    return export if export["resourceSpans"] else None


_decode = msgspec.json.Decoder(_Export).decode
_NAME = "OpenTelemetry spans"
EXPORT = Format(_NAME, _is_export, _read_export, _skim)
SPANS = Format(_NAME, _is_span, read_span)
LOGS = Format("OpenTelemetry logs", _is_log_record, _read_log_record)
