"""What one input held, what was skipped in it, and whether that is an error."""

from collections import Counter
from typing import Any

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.logs import problems
from seqwm_langchain.logs.extract import Extract, Notes
from seqwm_langchain.logs.log import Input
from seqwm_langchain.logs.problems import EXPECTED_TOOLS, EXPECTED_TURNS, UNKNOWN_RECORDS, Damage

_FORMATS = "Give a seqwm trace, an export of spans or runs, a chat transcript or a list of actions."
_SAVE_AS_CHAT = (
    "Save the model's messages in OpenAI's chat format, or list the calls in a table with `tool` "
    "and `arguments` columns."
)
_WARNED_OF = (problems.TORN_LINES, UNKNOWN_RECORDS, EXPECTED_TURNS, problems.ENDS_OF_CALLS)
_FIXES = {
    problems.NOT_UTF8: "Save the file as UTF-8",
    problems.TOO_LARGE: "Save it with one run a line",
    problems.PRINTED: "Save the messages as JSON, with `json.dumps(..., default=dumpd)`",
    problems.MARKDOWN: "Copy the JSON again as plain text",
    problems.PICKLED: "Give `graph.get_state_history(config)` to `verify` instead",
}
_ADVICE = {
    problems.CODEX_ITEMS: "Give the session's rollout file, from `~/.codex/sessions`.",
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
        self.input, self.name, self.named, self.unit = Input(name, ""), name, named, unit
        self.foreign: str | None = None
        self.cut_short = self._has_unparsed = False
        self.loose: list[tuple[str, Any] | None] = []
        self.skip_damaged = skip_damaged
        self._notes = Notes(skipped=self.input.skipped)

    @property
    def with_calls(self) -> int:
        """How many of its records show a tool call."""
        return self._notes.with_calls

    @property
    def unread(self) -> Counter[str]:
        """About how many calls had a null argument that no other tool's columns account for."""
        filled = {(tool, name) for tool, name, is_null in self._notes.arguments if not is_null}
        names, doubtful = {name for _, name in filled}, Counter[str]()
        for (tool, name, is_null), count in self._notes.arguments.items():
            if is_null and ((tool, name) in filled or name not in names):
                doubtful[tool] = max(doubtful[tool], count)
        return Counter({problems.NULL_ARGUMENTS: doubtful.total()})

    def add(self, extract: Extract) -> None:
        """Count a part. Raises as soon as damage is certain to be an error."""
        own, notes = self._notes, extract.notes
        self.input.records += notes.records
        self.loose += extract.loose
        own.kinds += notes.kinds
        own.skipped += notes.skipped
        own.arguments += notes.arguments
        own.remarks |= notes.remarks
        self._has_unparsed |= bool(extract.unparsed)
        own.with_calls += notes.with_calls
        own.damage += [each._replace(line=own.lines + each.line) for each in notes.damage]
        own.last_line = own.lines + notes.last_line if notes.last_line else own.last_line
        own.lines += notes.lines
        if self.named or own.kinds:
            self._refuse_damage()

    def close(self) -> list[str]:
        """Complete `input`, and return the warnings that it calls for."""
        name, notes, self.loose = self.name, self._notes, []
        if not notes.kinds:
            self._note_what_it_is()
        self.input.kind = ", ".join(sorted(notes.kinds)) or ("no log" if self.foreign else "empty")
        if self.foreign and self.named and not self.skip_damaged:
            raise InputError(self.without_calls(Counter()))
        if self.foreign:
            return [f"Skipped {name}, which {self._what_it_is}."]
        self._refuse_damage()
        remarks = ["skipped the rest after damage to its compression"] if self.cut_short else []
        remarks += sorted(notes.remarks)
        if +self.unread:
            remarks.append("left out null arguments. To keep them, save the arguments as JSON text")
        remarks += [f"skipped {why} ({n:,})" for why in _WARNED_OF if (n := notes.skipped[why])]
        return self._skip_damage() + [f"{name}: {remark}." for remark in remarks]

    def without_calls(self, unread: Counter[str]) -> str:
        """Why this input gave no tool call, and what to do."""
        name, skipped, kind = self.name, self.input.skipped, self.input.kind
        if self.foreign:
            return f"{name} {self._what_it_is}. {_FORMATS}"
        if (runs := self._notes.kinds["LangSmith runs"]) and skipped[problems.EMPTY_RUNS] == runs:
            return (
                f"{name} holds {runs:,} LangSmith runs, but none has inputs or outputs, so it "
                "shows no tool calls.\nExport again with `langsmith trace export --full`, or "
                "select inputs and outputs in the query."
            )
        if unread:
            advice = _ADVICE.get(unread.most_common(1)[0][0], _SAVE_AS_CHAT)
            listed = problems.by_reason(unread)
            return f"{name} holds {kind}, but no tool calls that can be read: {listed}.\n{advice}"
        if skipped[EXPECTED_TOOLS] or skipped[EXPECTED_TURNS]:
            return (
                f"{name} seems to be a data set with {EXPECTED_TOOLS}, and no tool calls that an "
                "agent made. Run the agent on it, and give the log of that run."
            )
        if self._notes.kinds:
            return (
                f"{name} holds {kind}, but no tool calls, and only those carry the "
                "mark. Give a log in which the agent calls tools."
            )
        if skipped:
            return f"{name} holds no tool calls, only {' and '.join(skipped)}. {_FORMATS}"
        return f"{name} is empty, so it holds no tool calls. {_FORMATS}"

    @property
    def _what_it_is(self) -> str:
        may_be_one = str(self.foreign).startswith((problems.PRINTED, problems.ARCHIVE))
        return f"{'cannot be read' if may_be_one else 'is not a log'}: {self.foreign}"

    def _note_what_it_is(self) -> None:
        """No format has known any of its records."""
        notes = self._notes
        if self._has_unparsed:
            notes.kinds["records of an unknown format"] = 1
        elif notes.skipped[UNKNOWN_RECORDS] and not notes.skipped[EXPECTED_TOOLS]:
            self.foreign = self.foreign or "it holds no spans, runs, messages or actions"
        elif notes.damage and not self.named:
            self.foreign = self.foreign or notes.damage[0].cause

    def _is_torn(self, damage: Damage) -> bool:
        return damage.unfinished and damage.line == self._notes.last_line

    def _refuse_damage(self) -> None:
        for damage in self._notes.damage:
            where = f"{self.name}, {self.unit} {damage.line}: {damage.cause}."
            if damage.newer:
                raise InputError(f"{where} Upgrade seqwm-langchain.")
            if not self.skip_damaged and not self._is_torn(damage):
                fix = _FIXES.get(damage.cause, "Mend it")
                raise InputError(
                    f"{where}\n{fix}, or skip it with --skip-damaged (skip_damaged=True)."
                )

    def _skip_damage(self) -> list[str]:
        name, damage, warnings = self.name, self._notes.damage, []
        if damage and self._is_torn(damage[-1]):
            self.input.skipped["an unfinished last line"] += 1
            warnings.append(f"{name}, line {damage.pop().line}: skipped an unfinished last line.")
        if damage:
            self.input.skipped["damaged records"] += len(damage)
            first = f"The first is at {self.unit} {damage[0].line}: {damage[0].cause}."
            warnings.append(f"{name}: skipped damaged records ({len(damage):,}). {first}")
        return warnings
