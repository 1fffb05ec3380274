"""Langfuse: traces and observations, from its API, SDKs, pages and ingestion batches."""

from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.formats.tracers.otel import read_span
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.values import (
    THREAD_FIELDS,
    Fields,
    fields_of,
    first,
    first_text,
    in_order,
    object_of,
)

_TYPES = frozenset(
    ("GENERATION", "SPAN", "EVENT", "AGENT", "TOOL", "CHAIN", "RETRIEVER", "EVALUATOR",
     "EMBEDDING", "GUARDRAIL")
)  # fmt: skip
_TRACES = ("traceId", "trace_id", "traceid")
_PARENTS = ("parentObservationId", "parent_observation_id", "parentobservationid")
_STARTS = ("startTime", "start_time", "starttime")
_TRACE_MARKS = ("htmlPath", "html_path", "bookmarked")
_BATCHED = ("generation-create", "generation-update", "span-create", "span-update", "trace-create")


def _is_observation(record: Fields) -> bool:
    kind = record.get("type")
    is_known = isinstance(kind, str) and kind.rpartition(".")[2].strip() in _TYPES
    return (
        is_known
        and not record.keys().isdisjoint((*_TRACES[::2], *_PARENTS, *_STARTS))
        and "attributes" not in record
    )


def _is_trace(record: Fields) -> bool:
    if "observations" in record and (observations := in_order(record["observations"])):
        return _is_observation(fields_of(observations[0])) or "htmlPath" in record
    return "id" in record and "input" in record and not record.keys().isdisjoint(_TRACE_MARKS)


def _recognises(record: Fields) -> bool:
    return (
        _is_observation(record)
        or _is_trace(record)
        or (record.get("type") in _BATCHED and "body" in record)
    )


def _read(record: Fields, collector: Collector, context: Context) -> None:
    if record.get("type") in _BATCHED:
        kind = record["type"].partition("-")[0].upper()
        record = fields_of(record.get("body")) | (
            {}
            if kind == "TRACE"
            else {
                "type": kind,
                "parentObservationId": fields_of(record.get("body")).get("parentObservationId"),
            }
        )
    if _is_observation(record):
        return _read_observation(record, collector, context)
    trace = fields_of(record.get("trace")) or record
    own = first_text(trace, ("id",))
    context = context._replace(thread=first_text(trace, THREAD_FIELDS) or context.thread)
    for observation in filter(None, map(fields_of, in_order(record.get("observations")))):
        _read_observation({"traceId": own} | observation, collector, context)
    root = {name: trace.get(name) for name in ("input", "output", "metadata", "timestamp")}
    return read_span(root | {"trace_id": own, "span_id": own, "type": "chain"}, collector, context)


def _read_observation(record: Fields, collector: Collector, context: Context) -> None:
    metadata = object_of(record.get("metadata"))
    # What came in through OpenTelemetry keeps its attributes.
    attributes = dict(object_of(metadata.get("attributes")))
    attributes["options"] = object_of(first(record, ("modelParameters", "model_parameters")))
    span = {
        name: record.get(name)
        for name in ("id", "name", "input", "output", "level", *THREAD_FIELDS)
    } | {
        "type": str(record.get("type")).rpartition(".")[2].strip(),
        "trace_id": first(record, _TRACES),
        "parent_id": first(record, _PARENTS),
        "start_time": first(record, _STARTS),
        "end_time": first(record, ("endTime", "end_time")),
        "attributes": attributes,
        "metadata": {key: value for key, value in metadata.items() if key != "attributes"},
    }
    read_span(span, collector, context)


OBSERVATIONS = Format("Langfuse observations", _recognises, _read)
