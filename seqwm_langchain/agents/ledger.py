"""What becomes of each step: the counts, the trace, and the policy for faults."""

import logging
import threading
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from seqwm_langchain.agents.silence import Silence
from seqwm_langchain.core.decision import Choice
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
        fallbacks: Steps that the backbone marked in its second way, by reason.
        extra_input_tokens: The tokens read for marking, beyond those of the agent's own answers.
        extra_output_tokens: The tokens written for it.
    """

    marked: int = 0
    swapped: int = 0
    unmarked: Counter[str] = field(default_factory=Counter)
    unwritten: int = 0
    fallbacks: Counter[str] = field(default_factory=Counter)
    extra_input_tokens: int = 0
    extra_output_tokens: int = 0


class Ledger:
    """The state that all conversations of one `Watermark` share."""

    def __init__(self, writer: TraceWriter | None, *, raises: bool) -> None:
        self.writer = writer
        self.raises = raises
        self._lock = threading.Lock()
        self._stats = Stats()
        self._silence = Silence()
        self._warned: set[str] = set()

    @property
    def stats(self) -> Stats:
        """A snapshot of the counts."""
        with self._lock:
            return deepcopy(self._stats)

    def count(self, choice: Choice, *, swapped: bool = False) -> None:
        """Count one step."""
        # A draw with one entrant leaves no evidence. One that names none may have.
        in_doubt = any(each is not None and len(each) != 1 for each in choice.draws or ())
        with self._lock:
            if choice.unmarked:
                self._stats.unmarked[choice.unmarked] += 1
            else:
                self._stats.marked += 1
                self._stats.swapped += swapped
            if in_doubt:
                self._silence.end()
        if not in_doubt:
            self.idle(choice.unmarked or "no_doubt")
        logger.debug("step %s", choice.unmarked or ("marked, swapped" if swapped else "marked"))

    def idle(self, cause: str) -> None:
        """Note a model call that left no evidence, and warn if that goes on."""
        with self._lock:
            warning = self._silence.extend(cause)
        if warning:
            self.warn(*warning)

    def run_ended(self) -> None:
        """Note the end of a marked chain or graph, and warn if they never call a model."""
        with self._lock:
            warning = self._silence.run_ended()
        if warning:
            self.warn(*warning)

    def spend(self, input_tokens: int, output_tokens: int) -> None:
        """Count tokens that marking used."""
        with self._lock:
            self._stats.extra_input_tokens += input_tokens
            self._stats.extra_output_tokens += output_tokens

    def fall_back(self, cause: MarkingError) -> None:
        """Count a step that the backbone marked in its second way, and say so once."""
        with self._lock:
            self._stats.fallbacks[cause.reason] += 1
        self.warn(f"fallback {cause.reason}", str(cause))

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
