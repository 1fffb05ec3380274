"""OpenTelemetry: OTLP, Tempo, Jaeger, Zipkin, the console exporter, Phoenix, and data frames."""

from collections.abc import Iterator
from typing import Any

from seqwm_langchain.logs import values
from seqwm_langchain.logs.extract import Origin
from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.spans import conventions
from seqwm_langchain.logs.spans.span import Attributes, Kind, Span, sortable_time
from seqwm_langchain.logs.values import Fields, fields_of, first, first_text, objects, words

_RESOURCES = words("resourceSpans resource_spans batches")
_SCOPES = words("scopeSpans scope_spans instrumentationLibrarySpans")
_SPAN_IDS = words("spanId span_id spanID SpanId")
_TRACE_IDS = words("traceId trace_id traceID TraceId")
_PARENTS = words(
    "parentSpanId parent_span_id parent_id parentId parentSpanID ParentSpanId parentUuid"
)
_NAMES = words("name operationName span_name SpanName Name")
_STARTS = words(
    "startTimeUnixNano start_time_unix_nano start_time startTime start_time_ns start_timestamp "
    "started_at startedAt StartTime timestamp Timestamp"
)
_ENDS = words(
    "endTimeUnixNano end_time_unix_nano end_time endTime end_time_ns end_timestamp ended_at "
    "endedAt EndTime"
)
_ATTRIBUTES = words("attributes span_attributes SpanAttributes Attributes tags")
_EVENTS = words("events span_events logs Events")
_CHILDREN = words("child_spans children spans")
_MARKS = words("openinference.span.kind gen_ai.operation.name mlflow.spanType traceloop.span.kind")
_OWN = {
    "own.kind": words("span_kind spanKind span_type type kind"),
    "own.input": ("input", "inputs"),
    "own.output": ("output", "outputs"),
}
_SIGNS = (*_MARKS, *_STARTS[:-2], *_SPAN_IDS, *_ATTRIBUTES, "context.span_id", "context", "traceId")
_ID_COLUMNS = frozenset(("context.span_id", "span_id", "trace_id", "traceId", "request_id"))


def read_span(record: Fields, collector: Collector, context: Context) -> None:
    """Read a span in any spelling, and those that are nested in it."""
    if "context.span_id" in record or "context.trace_id" in record:  # A row of a data frame.
        record = values.nested(record.items())
    ids = values.object_of(first(record, ("context", "_spanContext", "SpanContext")))
    trace = first_text(ids, _TRACE_IDS) or first_text(record, _TRACE_IDS)
    own = first_text(ids, _SPAN_IDS) or first_text(record, (*_SPAN_IDS, "id", "uuid"))
    [reference, *_] = objects(record.get("references")) or [{}]
    link = first(record, ("parent", "parentSpanContext")) or reference
    parent = first_text(record, _PARENTS) or first_text(fields_of(link), _SPAN_IDS)
    dotted = {key: value for key, value in record.items() if "." in str(key)}
    attributes = Attributes(first(record, _ATTRIBUTES) or dotted)
    attributes.raw |= {key: value for key, names in _OWN.items() if (value := first(record, names))}
    _Written(record, (trace, own, parent), attributes, context).offer(collector)
    for child in filter(None, objects(first(record, _CHILDREN))):
        read_span({"trace_id": trace, "parent_id": own} | child, collector, context)


class _Written:
    """A span of which no more is parsed than is needed to decide whether to read it."""

    def __init__(self, record: Fields, ids: Any, attributes: Attributes, context: Context) -> None:
        self.record, self.ids, self.attributes, self.context = record, ids, attributes, context
        events = first(record, _EVENTS)
        has_events = events or "events" in attributes.raw
        self.events = conventions.events_of(events, attributes) if has_events else []
        self.kind = conventions.kind_of(attributes, self.events)

    def offer(self, collector: Collector) -> None:
        trace, _, parent = self.ids
        if trace and not parent and (thread := self._thread(self._metadata())):
            collector.extract.threads[trace] = thread
        outputs = self.attributes.each(conventions.OUTPUTS)
        collector.spans.offer(self.kind, trace, not parent, self._span, outputs)

    def _span(self) -> Span:
        record, attributes, kind = self.record, self.attributes, self.kind
        metadata = self._metadata()
        start, end = first(record, _STARTS), first(record, _ENDS)
        if not end and isinstance(start, int) and isinstance(record.get("duration"), int):
            end = start + record["duration"]
        trace = self.ids[0]  # A span's id need only be unique within its trace.
        own, parent = (each and f"{trace}/{each}" for each in self.ids[1:])
        task = str(metadata.get("langgraph_checkpoint_ns") or "")
        origin = Origin(sortable_time(start), own, parent, trace, self._thread(metadata), task)
        origin.end = sortable_time(end)
        return Span(
            kind,
            conventions.name_of(kind, first_text(record, _NAMES), attributes),
            origin,
            conventions.inputs_of(kind, attributes, self.events),
            conventions.outputs_of(attributes, self.events),
            conventions.settings_of(attributes) if kind is Kind.MODEL else {},
            metadata,
            attributes.text(*conventions.CALL_IDS) if kind is Kind.TOOL else "",
            self._failed(),
            self._rest() if kind is Kind.UNKNOWN else (),
        )

    def _metadata(self) -> Fields:
        noted = conventions.metadata_of(self.attributes)
        return noted or values.object_of(self.record.get("metadata"))

    def _thread(self, metadata: Fields) -> str:
        """LangGraph's thread, or else the tracer's session."""
        own = first_text(metadata, ("thread_id",)) or self.attributes.text(*conventions.THREADS)
        others = (first_text(each, values.THREAD_FIELDS) for each in (metadata, self.record))
        return own or next(filter(None, others), self.context.thread)

    def _failed(self) -> bool:
        status = self.record.get("status")
        code = first(status, ("code", "status_code")) if isinstance(status, dict) else status
        code = code or first(self.record, ("status_code", "level"))
        code = code or self.attributes.text("otel.status_code")
        return code == 2 or "error" in str(code).lower() or bool(self.record.get("error_info"))

    def _rest(self) -> Iterator[Any]:
        yield from conventions.rest_of(self.attributes, self.events)
        known = (*_ATTRIBUTES, *_EVENTS, *_CHILDREN, "input", "inputs", "output", "outputs")
        yield {key: value for key, value in self.record.items() if key not in known}


def _is_span(record: Fields) -> bool:
    if "context.span_id" in record or values.has_any(record, _MARKS):
        return True
    kind = str(first(record, _OWN["own.kind"])).lower()
    if kind in conventions.KINDS and first(record, _STARTS[:-2]):
        return "name" in record and "content" not in record  # A home-made span.
    has_id = any(first_text(each, _SPAN_IDS) for each in (record, fields_of(record.get("context"))))
    if (has_id or record.keys() >= {"traceId", "id"}) and first(record, _NAMES):
        return values.has_any(record, (*_ATTRIBUTES, "startTimeUnixNano", "span_kind", "span_type"))
    return values.has_any(fields_of(first(record, _ATTRIBUTES)), _MARKS)


def _is_export(record: Fields) -> bool:
    [resource, *_] = values.items_of(first(record, _RESOURCES)) or [None]
    return values.has_any(fields_of(resource), _SCOPES)


def _read_export(record: Fields, collector: Collector, context: Context) -> None:
    resources = objects(first(record, _RESOURCES))
    scopes = (scope for each in resources for scope in objects(first(each, _SCOPES)))
    for span in (span for scope in scopes for span in objects(scope.get("spans"))):
        ids: Any = span.get("traceId"), span.get("spanId"), span.get("parentSpanId", "")
        if {str}.issuperset(map(type, ids)):  # Most are spelled as OTLP prescribes.
            _Written(span, ids, Attributes(span.get("attributes")), context).offer(collector)
        else:
            read_span(span, collector, context)


def _is_log_record(record: Fields) -> bool:
    if "body" not in record or not first_text(record, _SPAN_IDS):
        return False
    [(name, _)] = conventions.events_of([record], Attributes(None))
    return name.startswith("gen_ai.") or "input" in fields_of(record["body"])


def _read_log_record(record: Fields, collector: Collector, context: Context) -> None:
    """Some instrumentations send a span's messages as log records, one record for each."""
    ids = {"traceId": first_text(record, _TRACE_IDS), "spanId": first_text(record, _SPAN_IDS)}
    start = first(record, ("timeUnixNano", "observedTimeUnixNano", "timestamp"))
    body = fields_of(record["body"])
    span = ids | {"start_time": start, "input": body.get("input"), "output": body.get("output")}

    def read(events: list[Fields]) -> None:
        read_span(span | {"events": events}, collector, context)

    collector.deferred.setdefault(tuple(ids.values()), (read, []))[1].append(record)


def _is_frame(record: Fields) -> bool:
    if "columns" in record and "data" in record:
        return not _ID_COLUMNS.isdisjoint(map(str, values.items_of(record["columns"])))
    if _ID_COLUMNS.isdisjoint(record):
        return False
    starts = first(record, ("start_time", "startTime", "request_time", "timestamp_ms", "timestamp"))
    rows = fields_of(starts).keys()  # A schema gives each field a type.
    return (
        bool(rows)
        and "type" not in rows
        and all(fields_of(c).keys() == rows for c in record.values())
    )


def _read_frame(frame: Fields, collector: Collector, context: Context) -> list[Fields]:
    """The rows of a data frame as pandas saves it in JSON: column by column, or `split`."""
    if names := list(map(str, values.items_of(frame.get("columns")))):
        rows = map(values.items_of, values.items_of(frame["data"]))
        return [dict(zip(names, row, strict=False)) for row in rows]
    labels = next(iter(frame.values()))
    return [{name: cells[label] for name, cells in frame.items()} for label in labels]


FRAMES = Format("a data frame", ("columns", *_ID_COLUMNS), _is_frame, _read_frame)
EXPORT = Format("OpenTelemetry spans", _RESOURCES, _is_export, _read_export)
SPANS = Format(EXPORT.name, _SIGNS, _is_span, read_span)
LOGS = Format("OpenTelemetry logs", ("body",), _is_log_record, _read_log_record)
