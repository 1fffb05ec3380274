"""The events of LangChain's `astream_events`."""

import re
from typing import Any

from seqwm_langchain.logs.extract import Place
from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.values import (
    THREAD_FIELDS,
    Fields,
    fields_of,
    first_text,
    items_of,
)
from seqwm_langchain.logs.spans.span import Kind, Span

_EVENT = re.compile(r"on_(chat_model|llm|chain|tool|retriever|prompt|parser)_(start|stream|end)")
_KINDS = {"chat_model": Kind.MODEL, "llm": Kind.MODEL, "tool": Kind.TOOL}


def _recognises(record: Fields) -> object:
    return "run_id" in record and "data" in record and _EVENT.fullmatch(str(record.get("event")))


def _read(event: Fields, collector: Collector, context: Context) -> Any:
    what, _, stage = event["event"][3:].rpartition("_")
    data, metadata = fields_of(event["data"]), fields_of(event.get("metadata"))
    if stage == "stream":  # The end event repeats it, if the log has that.
        return (
            [data.get("chunk"), {"langgraph_node": ""} | metadata] if what == "chat_model" else None
        )
    if stage == "end":
        parents = [str(each) for each in items_of(event.get("parent_ids"))]
        own, task = str(event["run_id"]), first_text(metadata, ("langgraph_checkpoint_ns",))
        trace = parents[0] if parents else own if what == "chain" else ""
        place = Place(
            "", own, "".join(parents[-1:]), trace, first_text(metadata, THREAD_FIELDS), task
        )
        kind, name = _KINDS.get(what, Kind.STEP), str(event.get("name"))
        collector.spans.add(
            Span(kind, name, place, [data.get("input")], [data.get("output")], {}, metadata)
        )
    return None


EVENTS = Format("LangChain events", _recognises, _read)
