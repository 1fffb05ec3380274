"""The samples of an Inspect evaluation log. Their events repeat their messages."""

from typing import Any

from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.values import Fields, fields_of, items_of


def _recognises(record: Fields) -> bool:
    if "eval" in record and "samples" in record:  # The plan names tools, and calls none.
        return "task" in fields_of(record["eval"])
    return "epoch" in record and "messages" in record and ("events" in record or "target" in record)


def _read(sample: Fields, collector: Collector, context: Context) -> Any:
    if "samples" in sample:
        return sample["samples"]
    events = map(fields_of, items_of(sample.get("events")))
    collector.copies([event for event in events if event.get("event") == "tool"])
    return {"messages": sample["messages"]}


SAMPLES = Format("Inspect samples", _recognises, _read)
