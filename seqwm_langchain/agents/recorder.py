"""What becomes of each step: the counts, the metrics, the trace, and the policy for faults."""

import logging
import traceback
from collections import Counter
from copy import deepcopy
from typing import Any

from seqwm_langchain.agents import metrics
from seqwm_langchain.agents.silence import Silence
from seqwm_langchain.agents.stats import Stats, Tokens, evidence_of, in_doubt, token_fields
from seqwm_langchain.core.decision import Choice
from seqwm_langchain.core.errors import MarkingError
from seqwm_langchain.core.locks import Lock
from seqwm_langchain.core.memory import Memory
from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.core.secrecy import redacted
from seqwm_langchain.logs.trace.line import present
from seqwm_langchain.logs.trace.writer import Sink, TraceWriter

logger = logging.getLogger("seqwm_langchain")
_MOST_UNWRITTEN = 256


class Recorder:
    """The state that all conversations of one `Watermark` share.

    Attributes:
        memory: The used contexts, which are shared with the other writers of the trace.
    """

    def __init__(self, writer: Sink | None, *, raises: bool, shares_memory: bool = True) -> None:
        self.writer = writer
        self.raises = raises
        shared = shares_memory and isinstance(writer, TraceWriter) and writer.memory_path
        self.memory = Memory(shared or None)
        self._lock = Lock()
        self._stats = Stats()
        self._silence = Silence()
        self._warned: set[str] = set()
        self._passed: dict[tuple[str | None, str], Counter[str]] = {}

    @property
    def stats(self) -> Stats:
        """A snapshot of the counts."""
        with self._lock:
            return deepcopy(self._stats)

    def count(
        self,
        choice: Choice,
        *,
        swapped: bool = False,
        node: str | None = None,
        began: float | None = None,
    ) -> None:
        """Count one step, which `began` at this monotonic time."""
        doubt, evidence = in_doubt(choice), evidence_of(choice)
        sure = choice.drawn and not doubt
        reason = str(choice.unmarked) if choice.unmarked and not sure else None
        outcome = "sure" if sure else "unmarked" if reason else "marked"
        with self._lock:
            self._stats.evidence += evidence
            if reason:
                self._stats.unmarked[reason] += 1
            elif sure:
                self._stats.sure += 1
            else:
                self._stats.marked += 1
                self._stats.swapped += swapped
                self._silence.end()
            if doubt:
                self._silence.note_doubt()
        if outcome != "marked":
            self.idle(reason or Reason.NO_DOUBT, began)
        metrics.step(outcome, reason, node, evidence)
        logger.debug("step %s%s", reason or outcome, ", swapped" if swapped else "")

    def pass_over(self, reason: str, node: str | None, tokens: dict[str, int] | None) -> None:
        """Count a model call that is no step. With `tokens`, the trace's next line tells of it."""
        name = node, str(reason)
        with self._lock:
            self._stats.passed_over[name[1]] += 1
            room = name in self._passed or len(self._passed) < _MOST_UNWRITTEN
            if self.writer and tokens is not None and room:
                self._passed.setdefault(name, Counter()).update(tokens, calls=1)
        metrics.step("passed_over", name[1], node)

    def idle(self, cause: str, began: float | None = None) -> None:
        """Note a model call that left no evidence, and warn if that goes on."""
        with self._lock:
            warning = self._silence.extend(cause, began)
        if warning:
            self.warn(*warning)

    def run_ended(self) -> None:
        """Note the end of a marked chain or graph, and warn if they never call a model."""
        with self._lock:
            warning = self._silence.run_ended()
        if warning:
            self.warn(*warning)

    def spend(
        self, own: Tokens, extra: Tokens, node: str | None, seconds: float | None = None
    ) -> dict[str, int]:
        """Count a model call's tokens and the time added to it. Returns a line's `tokens`."""
        with self._lock:
            stats = self._stats
            stats.input_tokens += own.input
            stats.cached_tokens += own.cached
            stats.output_tokens += own.output
            stats.extra_input_tokens += extra.input
            stats.extra_cached_tokens += extra.cached
            stats.extra_output_tokens += extra.output
            stats.added_seconds += seconds or 0.0
        metrics.cost(own, extra, seconds, node)
        return token_fields(own, extra)

    def fall_back(self, cause: MarkingError) -> None:
        """Count a step that the backbone marked in its second way, and say so once."""
        with self._lock:
            self._stats.fallbacks[str(cause.reason)] += 1
        self.warn(f"fallback {cause.reason}", str(cause), cause.__cause__)

    def write(self, line: dict[str, Any]) -> None:
        """Send a line to the trace, if there is one."""
        if self.writer is None:
            return
        with self._lock:
            passed, self._passed = self._passed, {}
        summed = [
            present(node=node, reason=reason, calls=sums.pop("calls"), tokens=dict(sums))
            for (node, reason), sums in passed.items()
        ]
        try:
            self.writer(line | present(passed=summed))
        except Exception as error:
            with self._lock:
                self._stats.unwritten += 1
            fault = MarkingError(self._unwritten(error), Reason.TRACE_FAILED)
            if self.raises:
                raise fault from error
            self.warn(fault.reason, f"{fault} The agent goes on, and its calls are still marked.")
            return
        if failure := self.memory.error:
            self.memory.error = None
            self.warn(
                "memory",
                f"Cannot use {self.memory.path}: {failure.strerror}. Until this process may write "
                "that file, other processes and restarts may settle a repeated context as it did.",
            )

    def fault(self, error: MarkingError, *, may_raise: bool = True) -> None:
        """Raise `error`, or warn of it once and let the agent go on."""
        if self.raises and may_raise:
            raise error
        if error.reason == Reason.INTERNAL_ERROR:  # Its calls lack stamps, but went around nothing.
            self._warned.add("went_around")
        message = f"{error} The agent goes on, with such steps unmarked."
        self.warn(error.reason, message, error.__cause__)

    def warn(self, cause: str, message: str, error: BaseException | None = None) -> None:
        """Log a warning the first time that `cause` comes up, with the traceback of a bug."""
        bug = error if _is_bug(error) else None
        name = f"{cause} {type(bug).__name__}" if bug else cause
        with self._lock:
            first = name not in self._warned
            self._warned.add(name)
        if bug and first:
            # As text: an error tracker would record the frames' locals, which hold drafts and key.
            message += "\n" + "".join(traceback.format_exception(bug)).rstrip()
        if logger.isEnabledFor(level := logging.WARNING if first else logging.DEBUG):
            logger.log(level, "seqwm: %s", redacted(message))

    def _unwritten(self, error: Exception) -> str:
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {str(error)[:200]!r}"
        if not isinstance(self.writer, TraceWriter):
            return f"The function given as `trace=` failed with {cause}."
        advice = "Make it writable, with space to spare or a reader, or give `trace=` another path."
        return f"Cannot write the trace {self.writer.path}: {cause}. {advice}"


def _is_bug(error: BaseException | None) -> bool:
    """Whether an error is of a kind that code causes, and not a server or a disk."""
    built_in = error is not None and type(error).__module__ == "builtins"
    return built_in and not isinstance(error, OSError)
