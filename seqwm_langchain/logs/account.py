"""The account of one input: what it held, what was skipped, and whether that is an error."""

from collections import Counter
from typing import Any

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.logs.findings import Damage, Findings
from seqwm_langchain.logs.json_text import NOT_UTF8, TOO_LARGE, TORN_LINES
from seqwm_langchain.logs.log import Input
from seqwm_langchain.logs.records import RUNS, UNKNOWN
from seqwm_langchain.logs.runs import HIDDEN

_FORMATS = "Give a seqwm trace, a LangSmith export, a chat transcript or a list of actions."
_DAMAGED = "damaged records"
_FIXES = {NOT_UTF8: "Save the file as UTF-8", TOO_LARGE: "Save it with one run a line"}


class Account:
    """Adds up the findings of an input's parts, which come in order.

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
        self.loose: list[tuple[str, Any]] = []
        self.with_calls = 0
        self._skip_damaged = skip_damaged
        self._kinds: Counter[str] = Counter()
        self._damage: list[Damage] = []
        self._lines = self._last_line = 0

    def add(self, found: Findings) -> None:
        """Count a part. Raises as soon as damage is certain to be an error."""
        self.input.records += found.records
        self.input.skipped.update(found.skipped)
        self.with_calls += found.with_calls
        self.loose += found.loose
        self._kinds.update(found.kinds)
        self._damage += [each._replace(line=self._lines + each.line) for each in found.damage]
        if found.last_line:
            self._last_line = self._lines + found.last_line
        self._lines += found.lines
        if self.named or self._kinds:
            self._refuse_damage()

    def close(self) -> list[str]:
        """Complete `input`, and return the warnings that it calls for."""
        name, skipped = self.input.name, self.input.skipped
        if not self._kinds and not self.foreign:
            if skipped[UNKNOWN]:
                self.foreign = "it holds no runs, messages or actions"
            elif self._damage and not self.named:
                self.foreign = self._damage[0].cause
        self.input.kind = ", ".join(sorted(self._kinds)) or ("no log" if self.foreign else "empty")
        if self.foreign:
            if self.named and not self._skip_damaged:
                raise InputError(self.without_calls())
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
        reasons = [reason for reason in (TORN_LINES, UNKNOWN) if skipped[reason]]
        return warnings + [f"{name}: skipped {reason} ({skipped[reason]:,})." for reason in reasons]

    def without_calls(self) -> str:
        """Why this input gave no tool call, and what to do."""
        name, skipped, runs = self.input.name, self.input.skipped, self._kinds[RUNS]
        if self.foreign:
            return f"{name} is not a log: {self.foreign}. {_FORMATS}"
        if runs and skipped[HIDDEN] == runs:
            return (
                f"{name} holds {runs:,} LangSmith runs, but none has inputs or outputs, so it "
                "shows no tool calls.\nExport again with `langsmith trace export --full`, or "
                "select inputs and outputs in the query."
            )
        if self._kinds:
            return (
                f"{name} holds {self.input.kind}, but no tool calls, and only those carry the "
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
