"""LangSmith's runs, in any of the shapes that its SDK, CLI, API and exports give them."""

from typing import Any, TypedDict

import msgspec
from msgspec import Raw

from seqwm_langchain.core.actions import digest
from seqwm_langchain.logs.extract import Place
from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.formats.spans.span import Kind, Span, sortable_time
from seqwm_langchain.logs.messages.search import Context
from seqwm_langchain.logs.messages.values import (
    THREAD_FIELDS,
    Fields,
    decoded,
    fields_of,
    first_text,
    in_order,
    items_of,
    object_of,
)
from seqwm_langchain.logs.problems import DamagedError

_KINDS = {"llm": Kind.MODEL, "chat_model": Kind.MODEL, "tool": Kind.TOOL, "": Kind.UNKNOWN}


class _Skimmed(TypedDict, total=False):
    """The fields that are read. The large ones stay unparsed until they are needed."""

    id: Any
    run_id: Any
    name: Any
    run_type: str
    trace_id: Any
    thread_id: Any
    parent_run_id: Any
    parent_run_ids: Any
    dotted_order: Any
    start_time: Any
    error: Any
    child_runs: Any
    children: Any
    inputs: Raw
    outputs: Raw
    extra: Raw
    metadata: Raw
    custom_metadata: Raw


_decode = msgspec.json.Decoder(_Skimmed).decode


def _skim(line: bytes) -> Fields | None:
    run: Any = _decode(line)
    return run if run.get("run_type") and run.get("trace_id") else None


def _is_run(record: Fields) -> bool:
    return "run_type" in record or "dotted_order" in record


def _is_bare_run(record: Fields) -> bool:
    """A run as the web page shows it, or the `patch` operation that completes one."""
    if "outputs" in record:
        return "inputs" in record or "trace_id" in record or "end_time" in record
    return record.get("operation") in ("post", "patch") and "id" in record


def _read(run: Fields, collector: Collector, context: Context) -> None:
    if children := items_of(run.get("child_runs") or run.get("children")):
        own = run.get("id") or run.get("run_id") or digest(run)
        run = run | {"id": own, "trace_id": run.get("trace_id") or own}
    written = run.get("run_type") or ("tool" if run.get("type") == "tool" else "")
    kind = _KINDS.get(str(getattr(written, "value", written)).lower(), Kind.STEP)
    parent = str(run.get("parent_run_id") or (in_order(run.get("parent_run_ids")) or [""])[-1])
    if not collector.spans.passes_over(kind, str(run.get("trace_id")), not parent):
        collector.spans.add(_span(run, kind, parent))
    for child in filter(None, map(fields_of, children)):
        _read(child | {"trace_id": run["trace_id"], "parent_run_id": run["id"]}, collector, context)


def _span(run: Fields, kind: Kind, parent: str) -> Span:
    extra = _value(run.get("extra"))
    extra = fields_of(extra)
    metadata = (
        object_of(extra.get("metadata"))
        or object_of(run.get("metadata"))
        or object_of(run.get("custom_metadata"))
    )
    order = str(run.get("dotted_order") or "")
    place = Place(
        order.rpartition(".")[2][:21] or sortable_time(run.get("start_time")),
        str(run.get("id") or run.get("run_id") or ""),
        parent,
        str(run.get("trace_id") or order[22:58]),
        str(run.get("thread_id") or first_text(metadata, THREAD_FIELDS)),
        str(metadata.get("langgraph_checkpoint_ns") or ""),
    )
    inputs: Any = map(_value, [run.get("inputs")])
    outputs = _value(run.get("outputs"))
    if kind is Kind.TOOL:  # Hidden inputs look like none, but then the outputs are hidden too.
        inputs = [each or {} for each in inputs if each or outputs]
    settings = object_of(extra.get("options")) | object_of(extra.get("invocation_params"))
    name, call_id = str(run.get("name") or "tool"), str(extra.get("tool_call_id") or "")
    return Span(
        kind, name, place, inputs, [outputs], settings, metadata, call_id, bool(run.get("error"))
    )


def _value(field: Any) -> Any:
    """A field that tables hold as text."""
    value = decoded(field)
    if isinstance(value, str) and value.startswith("{"):
        raise DamagedError("this run's inputs, outputs or metadata are not valid JSON")
    return value


RUNS = Format("LangSmith runs", _is_run, _read, _skim)
BARE_RUNS = Format(RUNS.name, _is_bare_run, _read)
