"""The lines of our own trace."""

from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.values import Fields
from seqwm_langchain.logs.trace.line import FIELD
from seqwm_langchain.logs.trace.reader import from_line


def _recognises(record: Fields) -> bool:
    if FIELD not in record:
        return False
    # A stamp that only hands the history on has a state and no turn.
    return "turn" in record or not (isinstance(record[FIELD], dict | str) or "state" in record)


def _read(line: Fields, collector: Collector, context: Context) -> None:
    collector.turns.append(from_line(line))


TRACE = Format("seqwm trace", _recognises, _read)
