"""The lines of our own trace."""

from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.values import Fields
from seqwm_langchain.logs.trace.reader import from_line, is_line


def _read(line: Fields, collector: Collector, context: Context) -> None:
    if collector.options.bare:
        collector.extract.notes.skipped["trace lines"] += 1
    else:
        collector.turns.append(from_line(line))


TRACE = Format("seqwm trace", is_line, _read)
