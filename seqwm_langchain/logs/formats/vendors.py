"""The tracers' own exports. Each is respelled as a span, which `otel` then reads."""

from seqwm_langchain.logs import values
from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.formats.otel import read_span
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.problems import DamagedError
from seqwm_langchain.logs.values import Fields, fields_of, first, has_any, object_of, words

_OBSERVED = words("GENERATION SPAN EVENT AGENT TOOL CHAIN RETRIEVER EVALUATOR EMBEDDING GUARDRAIL")
_TRACES = words("traceId traceid trace_id")
_PARENTS = words("parentObservationId parent_observation_id parentobservationid")
_STARTS = words("startTime start_time starttime")
_BATCHED = words("generation-create generation-update span-create span-update trace-create")
_PAGE_MARKS = words("htmlPath html_path bookmarked")
_LANGFUSE = (*_TRACES, *_PARENTS, *_STARTS, *_PAGE_MARKS, "body", "observations")
_MLFLOW_METADATA, _MLFLOW_IDS = ("trace_metadata", "request_metadata"), ("trace_id", "request_id")
_OPIK_PLACES = words("trace_id parent_span_id start_time")
_OPIK_TYPES = words("llm tool general guardrail")


def _picked(record: Fields, names: str) -> Fields:
    return {name: record.get(name) for name in names.split()}


def _observed(record: Fields) -> str:
    """The type of a Langfuse observation, if `record` is one."""
    kind = str(record.get("type")).rpartition(".")[2].strip()
    is_one = kind in _OBSERVED and has_any(record, _TRACES[:2] + _PARENTS + _STARTS)
    return kind if is_one and "attributes" not in record else ""


def _is_langfuse(record: Fields) -> object:
    if _observed(record) or (record.get("type") in _BATCHED and "body" in record):
        return True
    if "observations" in record and (observations := values.objects(record["observations"])):
        return _observed(observations[0]) or "htmlPath" in record
    return "id" in record and "input" in record and has_any(record, _PAGE_MARKS)


def _read_langfuse(record: Fields, collector: Collector, context: Context) -> None:
    """Traces and observations, from its API, SDKs, pages and ingestion batches."""
    if record.get("type") in _BATCHED:
        kind, record = record["type"].partition("-")[0].upper(), fields_of(record.get("body"))
        record = record if kind == "TRACE" else {_PARENTS[0]: None} | record | {"type": kind}
    if _observed(record):
        return read_span(_observation(record), collector, context)
    trace = fields_of(record.get("trace")) or record
    own = values.first_text(trace, ("id",))
    context = Context(values.first_text(trace, values.THREAD_FIELDS) or context.thread)
    for each in filter(None, values.objects(record.get("observations"))):
        read_span(_observation({"traceId": own} | each), collector, context)
    root = _picked(trace, "input output metadata timestamp")
    return read_span(root | {"trace_id": own, "span_id": own, "type": "chain"}, collector, context)


def _observation(record: Fields) -> Fields:
    metadata = dict(object_of(record.get("metadata")))
    options = object_of(first(record, ("modelParameters", "model_parameters")))
    return _picked(record, "id name input output level " + " ".join(values.THREAD_FIELDS)) | {
        "type": str(record.get("type")).rpartition(".")[2].strip(),
        "trace_id": first(record, _TRACES),
        "parent_id": first(record, _PARENTS),
        "start_time": first(record, _STARTS),
        "end_time": first(record, ("endTime", "end_time")),
        # What came in through OpenTelemetry keeps its attributes.
        "attributes": object_of(metadata.pop("attributes", None)) | {"options": options},
        "metadata": metadata,
    }


def _is_mlflow(record: Fields) -> object:
    if "info" in record:
        has_id = first(fields_of(record["info"]), _MLFLOW_IDS)
        return has_id and "spans" in fields_of(record.get("data"))
    return "spans" in record and has_any(record, _MLFLOW_METADATA)


def _read_mlflow(record: Fields, collector: Collector, context: Context) -> None:
    """Traces, as its API gives them and as rows of `search_traces`."""
    record = whole if _is_mlflow(whole := object_of(record.get("trace"))) else record
    info = fields_of(record.get("info")) or record
    written = (fields_of(record.get("data")) or record).get("spans")
    items = values.in_order(written)
    spans = [object_of(item.to_dict() if hasattr(item, "to_dict") else item) for item in items]
    if not all(spans) or (not spans and isinstance(written, str) and written.strip("[] ")):
        raise DamagedError("this MLflow trace's spans were saved as text that does not parse")
    thread = values.first_text(object_of(first(info, _MLFLOW_METADATA)), ("mlflow.trace.session",))
    context = context._replace(thread=thread or context.thread)
    for span in spans:
        read_span({"trace_id": first(info, _MLFLOW_IDS)} | span, collector, context)


def _is_braintrust(record: Fields) -> bool:
    return "root_span_id" in record or "input" in record


def _read_braintrust(record: Fields, collector: Collector, context: Context) -> None:
    span = _picked(record, "span_id input output metadata") | {
        **_picked(object_of(record["span_attributes"]), "name type"),
        "trace_id": record.get("root_span_id"),
        "parent_id": (*values.in_order(record.get("span_parents")), None)[0],
        "start_time": object_of(record.get("metrics")).get("start") or record.get("created"),
        "error_info": record.get("error"),
        "attributes": {"options": _picked(object_of(record.get("metadata")), "tools tool_choice")},
    }
    read_span(span, collector, context)


def _is_opik(record: Fields) -> bool:
    if record.get("type") in _OPIK_TYPES:
        is_placed = "name" in record and has_any(record, _OPIK_PLACES)
        return is_placed and not has_any(record, ("content", "tool_call_id", "attributes"))
    is_placed = "id" in record and "start_time" in record
    return is_placed and has_any(record, ("span_count", "llm_span_count", "visibility_mode"))


def _read_opik(record: Fields, collector: Collector, context: Context) -> None:
    # Its pages flatten the input and the output.
    span = values.nested((key, value) for key, value in record.items() if key != "tags")
    if span.get("type") not in _OPIK_TYPES:
        span["trace_id"], span["type"] = span.get("id"), "chain"
    read_span(span | {"type": "chain"} if span["type"] == "general" else span, collector, context)


FORMATS = (
    Format("Langfuse observations", _LANGFUSE, _is_langfuse, _read_langfuse),
    Format("MLflow traces", ("info", "spans"), _is_mlflow, _read_mlflow),
    Format("Braintrust spans", ("span_attributes",), _is_braintrust, _read_braintrust),
    Format("Opik spans", _OPIK_PLACES, _is_opik, _read_opik),
)
