"""LangSmith's runs, in each shape that its SDK, CLI and API give them, and LangChain's events."""

import re
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, TypedDict

import msgspec
from msgspec import Raw

from seqwm_langchain.core.actions import digest
from seqwm_langchain.logs import values
from seqwm_langchain.logs.extract import Origin
from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.problems import DamagedError
from seqwm_langchain.logs.spans.span import Kind, Span, sortable_time
from seqwm_langchain.logs.values import THREAD_FIELDS, Fields, fields_of, first_text, object_of

_KINDS = {"llm": Kind.MODEL, "chat_model": Kind.MODEL, "tool": Kind.TOOL, "": Kind.UNKNOWN}
_EVENT = re.compile(r"on_(chat_model|llm|chain|tool|retriever|prompt|parser)_(start|stream|end)")


class _Settings(TypedDict, total=False):
    tools: list[Raw] | None
    functions: Any
    tool_choice: Any
    ls_structured_output_format: Any


class _Extra(TypedDict, total=False):
    metadata: Any
    tool_call_id: Any
    options: _Settings
    invocation_params: _Settings


_decode_extra = msgspec.json.Decoder(_Extra).decode


def _is_bare_run(record: Fields) -> bool:
    """A run as the web page shows it, or the `patch` operation that completes one."""
    if "outputs" in record:
        return values.has_any(record, ("inputs", "trace_id", "end_time"))
    return record.get("operation") in ("post", "patch") and "id" in record


def _read_run(run: Fields, collector: Collector, context: Context) -> None:
    get = run.get
    if children := get("child_runs") or get("children"):
        own = get("id") or get("run_id") or digest(run)
        ids = {"trace_id": get("trace_id") or own}
        _read_run(run | ids | {"id": own, "child_runs": None, "children": None}, collector, context)
        for child in filter(None, values.objects(children)):
            _read_run(child | ids | {"parent_run_id": own}, collector, context)
        return
    written = get("run_type") or ("tool" if get("type") == "tool" else "")
    kind = _kind(written if type(written) is str else str(getattr(written, "value", written)))
    parent = str(get("parent_run_id") or ("", *values.in_order(get("parent_run_ids")))[-1])
    span = partial(_span, run, kind, parent)
    collector.spans.offer(kind, str(get("trace_id") or ""), not parent, span, [get("outputs")])


@lru_cache(64)
def _kind(run_type: str) -> Kind:
    return _KINDS.get(run_type.strip().lower(), Kind.STEP)


def _span(run: Fields, kind: Kind, parent: str) -> Span:
    get, extra = run.get, _extra(run.get("extra"))
    metadata = object_of(extra.get("metadata") or _value(get("metadata")) or get("custom_metadata"))
    inputs: Any = map(_value, [get("inputs")])
    outputs = _value(get("outputs"))
    if kind is Kind.TOOL:  # Hidden inputs look like none, but then the outputs are hidden too.
        inputs = [each or {} for each in inputs if each or outputs]
    settings = object_of(extra.get("options")) | object_of(extra.get("invocation_params"))
    name, origin = str(get("name") or "tool"), _origin(run, parent, metadata)
    span = Span(kind, name, origin, inputs, [outputs], settings, metadata)
    span.call_id, span.failed = str(extra.get("tool_call_id") or ""), bool(get("error"))
    return span


def _origin(run: Fields, parent: str, metadata: Fields) -> Origin:
    get, order = run.get, str(run.get("dotted_order") or "")
    time = order.rpartition(".")[2][:21] or sortable_time(get("start_time"))
    own, trace = str(get("id") or get("run_id") or ""), str(get("trace_id") or order[22:58])
    thread = str(get("thread_id") or first_text(metadata, THREAD_FIELDS))
    task = str(metadata.get("langgraph_checkpoint_ns") or "")
    return Origin(time, own, parent, trace, thread, task)


def _extra(field: Any) -> Fields:
    if type(field) is Raw:
        with suppress(msgspec.MsgspecError, ValueError):
            return dict(_decode_extra(field))
    return fields_of(_value(field))


def _value(field: Any) -> Any:
    """A field that tables hold as text."""
    if isinstance(value := values.decoded(field), str) and value.startswith("{"):
        raise DamagedError("this run's inputs, outputs or metadata are not valid JSON")
    return value


def _is_event(record: Fields) -> object:
    return "data" in record and _EVENT.fullmatch(str(record.get("event")))


def _read_event(event: Fields, collector: Collector, context: Context) -> Any:
    """An event of `astream_events`. The end of a run repeats its chunks, if the log has that."""
    what, _, stage = event["event"][3:].rpartition("_")
    data, metadata = fields_of(event["data"]), fields_of(event.get("metadata"))
    if stage == "end":
        parents = list(map(str, values.items_of(event.get("parent_ids"))))
        trace = parents[0] if parents else event["run_id"] if what == "chain" else ""
        ids = {"id": event["run_id"], "trace_id": trace}
        origin = _origin(ids, parents[-1] if parents else "", metadata)
        given = [data.get("input")], [data.get("output")]
        collector.spans.add(Span(_kind(what), str(event.get("name")), origin, *given, {}, metadata))
    is_chunk = (what, stage) == ("chat_model", "stream")
    return [data.get("chunk"), {"langgraph_node": ""} | metadata] if is_chunk else None


RUNS = Format("LangSmith runs", ("run_type", "dotted_order"), bool, _read_run)
BARE_RUNS = Format(RUNS.name, ("outputs", "operation"), _is_bare_run, _read_run)
EVENTS = Format("LangChain events", ("run_id",), _is_event, _read_event)
