"""What becomes of each step: the counts, the trace, and the policy for faults."""

import logging
import threading
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from seqwm_langchain.core.errors import MarkingError
from seqwm_langchain.logs.trace.writer import TraceWriter

logger = logging.getLogger("seqwm_langchain")


@dataclass
class Stats:
    """How the steps of one `Watermark` went.

    Attributes:
        marked: Steps on which the key decided.
        swapped: Those of them on which the winner was not the draft's tool.
        unmarked: The other steps, by reason.
        unwritten: Lines that could not be written to the trace.
    """

    marked: int = 0
    swapped: int = 0
    unmarked: Counter[str] = field(default_factory=Counter)
    unwritten: int = 0


class Ledger:
    """The state that all conversations of one `Watermark` share."""

    def __init__(self, writer: TraceWriter | None, *, raises: bool) -> None:
        self.writer = writer
        self.raises = raises
        self._lock = threading.Lock()
        self._stats = Stats()
        self._warned: set[str] = set()

    @property
    def stats(self) -> Stats:
        """A snapshot of the counts."""
        with self._lock:
            stats = self._stats
            return Stats(stats.marked, stats.swapped, stats.unmarked.copy(), stats.unwritten)

    def count(self, unmarked: str | None, *, swapped: bool = False) -> None:
        """Count one step."""
        with self._lock:
            if unmarked:
                self._stats.unmarked[unmarked] += 1
            else:
                self._stats.marked += 1
                self._stats.swapped += swapped
        logger.debug("step %s", unmarked or ("marked, swapped" if swapped else "marked"))

    def write(self, line: dict[str, Any]) -> None:
        """Append a line to the trace, if there is one."""
        if self.writer is None:
            return
        try:
            self.writer.write(line)
        except OSError as error:
            with self._lock:
                self._stats.unwritten += 1
            fault = MarkingError(
                f"Cannot write the trace {self.writer.path}: {error.strerror}. "
                "Free some space, or give `trace=` another path.",
                "trace_failed",
            )
            if self.raises:
                raise fault from error
            self.warn(fault.reason, f"{fault} The agent goes on, and its calls are still marked.")

    def fault(self, error: MarkingError) -> None:
        """Raise `error`, or warn of it once and let the agent go on."""
        if self.raises:
            raise error
        self.warn(error.reason, f"{error} The agent goes on, with such steps unmarked.")

    def warn(self, cause: str, message: str) -> None:
        """Log a warning the first time that `cause` comes up."""
        with self._lock:
            first = cause not in self._warned
            self._warned.add(cause)
        logger.log(logging.WARNING if first else logging.DEBUG, "seqwm: %s", message)
