"""LangSmith's runs, in any of the shapes that its SDK, CLI, API and exports give them."""

from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, TypedDict

import msgspec
from msgspec import Raw

from seqwm_langchain.core.actions import digest
from seqwm_langchain.logs.extract import Place
from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.context import Context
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
from seqwm_langchain.logs.spans.span import Kind, Span, sortable_time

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


_decode = msgspec.json.Decoder(_Skimmed).decode
_decode_extra = msgspec.json.Decoder(_Extra).decode


def _skim(line: memoryview) -> Fields | None:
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
    get = run.get
    if children := get("child_runs") or get("children"):
        own = get("id") or get("run_id") or digest(run)
        trace = get("trace_id") or own
        alone = {"id": own, "trace_id": trace, "child_runs": None, "children": None}
        _read(run | alone, collector, context)
        for child in filter(None, map(fields_of, items_of(children))):
            _read(child | {"trace_id": trace, "parent_run_id": own}, collector, context)
        return
    written = get("run_type") or ("tool" if get("type") == "tool" else "")
    kind = _kind(written if type(written) is str else str(getattr(written, "value", written)))
    parent = str(get("parent_run_id") or (in_order(get("parent_run_ids")) or [""])[-1])
    span = partial(_span, run, kind, parent)
    collector.spans.offer(kind, str(get("trace_id") or ""), not parent, span, [get("outputs")])


@lru_cache(64)
def _kind(run_type: str) -> Kind:
    return _KINDS.get(run_type.strip().lower(), Kind.STEP)


def _span(run: Fields, kind: Kind, parent: str) -> Span:
    get = run.get
    extra = _extra(get("extra"))
    metadata = object_of(extra.get("metadata") or _value(get("metadata")) or get("custom_metadata"))
    order = str(get("dotted_order") or "")
    place = Place(
        order.rpartition(".")[2][:21] or sortable_time(get("start_time")),
        str(get("id") or get("run_id") or ""),
        parent,
        str(get("trace_id") or order[22:58]),
        str(get("thread_id") or first_text(metadata, THREAD_FIELDS)),
        str(metadata.get("langgraph_checkpoint_ns") or ""),
    )
    inputs: Any = map(_value, [get("inputs")])
    outputs = _value(get("outputs"))
    if kind is Kind.TOOL:  # Hidden inputs look like none, but then the outputs are hidden too.
        inputs = [each or {} for each in inputs if each or outputs]
    settings = object_of(extra.get("options")) | object_of(extra.get("invocation_params"))
    name, call_id = str(get("name") or "tool"), str(extra.get("tool_call_id") or "")
    return Span(
        kind, name, place, inputs, [outputs], settings, metadata, call_id, bool(get("error"))
    )


def _extra(field: Any) -> Fields:
    if type(field) is Raw:
        with suppress(msgspec.MsgspecError, ValueError):
            return dict(_decode_extra(field))
    return fields_of(_value(field))


def _value(field: Any) -> Any:
    """A field that tables hold as text."""
    value = decoded(field)
    if isinstance(value, str) and value.startswith("{"):
        raise DamagedError("this run's inputs, outputs or metadata are not valid JSON")
    return value


RUNS = Format("LangSmith runs", _is_run, _read, _skim)
BARE_RUNS = Format(RUNS.name, _is_bare_run, _read)
