"""What one input held, what was skipped in it, and whether that is an error."""

from collections import Counter
from typing import Any

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.logs import problems
from seqwm_langchain.logs.extract import Extract
from seqwm_langchain.logs.log import Input
from seqwm_langchain.logs.problems import (
    EMPTY_RUNS,
    ENDS_OF_CALLS,
    EXPECTED_TOOLS,
    EXPECTED_TURNS,
    TORN_LINES,
    UNKNOWN_RECORDS,
    Damage,
)

_FORMATS = "Give a seqwm trace, an export of spans or runs, a chat transcript or a list of actions."
_WARNED_OF = (TORN_LINES, UNKNOWN_RECORDS, EXPECTED_TURNS, ENDS_OF_CALLS)
_DAMAGED = "damaged records"
_FIXES = {
    problems.NOT_UTF8: "Save the file as UTF-8",
    problems.TOO_LARGE: "Save it with one run a line",
    problems.PRINTED: "Save the messages as JSON, with `json.dumps(..., default=dumpd)`",
    problems.MARKDOWN: "Copy the JSON again as plain text",
}
_ADVICE = {
    problems.HIDDEN_TURNS: "Export again with inputs and outputs, and have the tracer record "
    "message content.",
    problems.TEXT_ACTIONS: "Only tool calls carry the mark. Give a log of an agent that calls "
    "tools, or list its actions in a table with `tool` and `arguments` columns.",
    problems.BARE_ACTIONS: "Give a trajectory of a run with function calling, or the model's "
    "completions that OpenHands logs.",
}


class InputReport:
    """Adds up the notes of an input's parts, which come in order.

    Attributes:
        named: Whether the user named this input, rather than a folder that holds it.
        foreign: Why it is no log, if it is none.
        loose: Its single actions or messages so far.
    """

    def __init__(self, name: str, *, named: bool, skip_damaged: bool, unit: str = "line") -> None:
        self.input = Input(name, "")
        self.named = named
        self.unit = unit
        self.foreign: str | None = None
        self.cut_short = False
        self.loose: list[tuple[str, Any] | None] = []
        self.with_calls = 0
        self._skip_damaged = skip_damaged
        self._kinds: Counter[str] = Counter()
        self._damage: list[Damage] = []
        self._lines = self._last_line = 0
        self._has_strays = False
        self._remarks: set[str] = set()

    def add(self, extract: Extract) -> None:
        """Count a part. Raises as soon as damage is certain to be an error."""
        notes = extract.notes
        self._has_strays |= bool(extract.strays)
        self.input.records += notes.records
        self.input.skipped.update(+notes.skipped)
        self.with_calls += notes.with_calls
        self.loose += extract.loose
        self._remarks |= notes.remarks
        self._kinds.update(+notes.kinds)
        self._damage += [each._replace(line=self._lines + each.line) for each in notes.damage]
        if notes.last_line:
            self._last_line = self._lines + notes.last_line
        self._lines += notes.lines
        if self.named or self._kinds:
            self._refuse_damage()

    def close(self) -> list[str]:
        """Complete `input`, and return the warnings that it calls for."""
        name, skipped = self.input.name, self.input.skipped
        if not self._kinds and self._has_strays:
            self._kinds["JSON of an unknown format"] = 1
        if not self._kinds and not self.foreign:
            if skipped[UNKNOWN_RECORDS] and not skipped[EXPECTED_TOOLS]:
                self.foreign = "it holds no spans, runs, messages or actions"
            elif self._damage and not self.named:
                self.foreign = self._damage[0].cause
        self.input.kind = ", ".join(sorted(self._kinds)) or ("no log" if self.foreign else "empty")
        if self.foreign:
            if self.named and not self._skip_damaged:
                raise InputError(self.without_calls(Counter()))
            return [f"Skipped {name}, which is not a log: {self.foreign}."]
        self._refuse_damage()
        warnings = []
        if self._damage and self._is_torn(self._damage[-1]):
            skipped["an unfinished last line"] += 1
            warnings.append(
                f"{name}, line {self._damage.pop().line}: skipped an unfinished last line."
            )
        if self._damage:
            skipped[_DAMAGED] += len(self._damage)
            first = self._damage[0]
            warnings.append(
                f"{name}: skipped {_DAMAGED} ({len(self._damage):,}). "
                f"The first is at {self.unit} {first.line}: {first.cause}."
            )
        if self.cut_short:
            warnings.append(f"{name}: skipped the rest after damage to its compression.")
        warnings += [f"{name}: {remark}." for remark in sorted(self._remarks)]
        reasons = [reason for reason in _WARNED_OF if skipped[reason]]
        return warnings + [f"{name}: skipped {reason} ({skipped[reason]:,})." for reason in reasons]

    def without_calls(self, unread: Counter[str]) -> str:
        """Why this input gave no tool call, and what to do."""
        name, skipped, kind = self.input.name, self.input.skipped, self.input.kind
        if self.foreign:
            return f"{name} is not a log: {self.foreign}. {_FORMATS}"
        runs = self._kinds["LangSmith runs"]
        if runs and skipped[EMPTY_RUNS] == runs:
            return (
                f"{name} holds {runs:,} LangSmith runs, but none has inputs or outputs, so it "
                "shows no tool calls.\nExport again with `langsmith trace export --full`, or "
                "select inputs and outputs in the query."
            )
        if unread:
            advice = _ADVICE.get(
                unread.most_common(1)[0][0],
                "Save the model's messages in OpenAI's chat format, or list the calls in a table "
                "with `tool` and `arguments` columns.",
            )
            listed = problems.by_reason(unread)
            return f"{name} holds {kind}, but no tool calls that can be read: {listed}.\n{advice}"
        if skipped[EXPECTED_TOOLS] or skipped[EXPECTED_TURNS]:
            return (
                f"{name} seems to be a data set with {EXPECTED_TOOLS}, and no tool calls that an "
                "agent made. Run the agent on it, and give the log of that run."
            )
        if self._kinds:
            return (
                f"{name} holds {kind}, but no tool calls, and only those carry the "
                "mark. Give a log in which the agent calls tools."
            )
        if skipped:
            return f"{name} holds no tool calls, only {' and '.join(skipped)}. {_FORMATS}"
        return f"{name} is empty, so it holds no tool calls. {_FORMATS}"

    def _is_torn(self, damage: Damage) -> bool:
        return damage.unfinished and damage.line == self._last_line

    def _refuse_damage(self) -> None:
        for damage in self._damage:
            where = f"{self.input.name}, {self.unit} {damage.line}: {damage.cause}."
            if damage.newer:
                raise InputError(f"{where} Upgrade seqwm-langchain.")
            if not self._skip_damaged and not self._is_torn(damage):
                fix = _FIXES.get(damage.cause, "Mend it")
                raise InputError(
                    f"{where}\n{fix}, or skip it with --skip-damaged (skip_damaged=True)."
                )
