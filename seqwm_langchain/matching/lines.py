"""Our side of the comparison: the lines of our traces, and the stamps in our exports."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Any

import msgspec

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.logs.trace.line import FIELD, TORN, VERSION
from seqwm_langchain.matching.records import Text, parse
from seqwm_langchain.matching.sources import Source

_Weights = dict[str, Annotated[float, msgspec.Meta(gt=0, lt=1e30)]]
_Count = Annotated[int, msgspec.Meta(gt=0)]
_NOT_JSON, _UNFINISHED = "it is not JSON", "it is unfinished"
# Users and tools write these, so a stamp in them proves nothing.
_UNTRUSTED = frozenset(("inputs", "content", "args", "arguments", "artifact", "events"))


class Weights(msgspec.Struct, gc=False):
    """The candidates of a turn's two draws."""

    tool: _Weights | None = None
    call: _Weights | None = None


class Line(msgspec.Struct, gc=False):
    """The fields of a trace line that tell of its draws. See docs/format.md.

    Attributes:
        file: The name of the input that holds it.
    """

    turn: str
    stream: str
    position: int
    time: datetime
    calls: Annotated[list[tuple[str, str | None]], msgspec.Meta(min_length=1)]
    parent: str | None = None
    request: str | None = None
    scheme: dict[str, Any] | None = None
    unmarked: str | None = None
    draws: Weights | None = None
    fresh: Weights | None = None
    context: Annotated[str, msgspec.Meta(pattern="^[0-9a-f]{64}$")] | None = None
    winner: str | None = None
    winner_tool: str | None = None
    offered: list[str] | None = None
    fingerprint: str | None = None
    label: str | None = None
    kind: str | None = None
    drafts: list[tuple[str, Any, _Count]] | None = None
    request_text: str | None = None
    opening: bool = False
    shadow: bool = False
    file: str = ""

    def __repr__(self) -> str:
        return f"Line(turn={self.turn!r})"


def read_lines(source: Source, skip_damaged: bool, warnings: list[str]) -> list[Line]:
    """Every line once, in the order of the inputs."""
    found: dict[object, Line] = {}
    damage: defaultdict[str, list[tuple[int, str]]] = defaultdict(list)
    for told, batch in source.batches(lambda _: None):
        for number, record in batch():
            faults = damage[told.name]
            if faults and faults[-1][1] == _UNFINISHED:
                faults[-1] = faults[-1][0], _NOT_JSON
            if isinstance(record, Text):
                faults += _broken(record.text, number)
                continue
            for fields in _stamps(record):
                told.records += 1
                try:
                    line = _checked(fields, told.name, number)
                except msgspec.ValidationError as error:
                    faults.append((number, f"a field is not valid ({error})"))
                    continue
                # An id hangs on the winner, so a retry with the same winner may have the same one.
                moment = line.time.replace(microsecond=line.time.microsecond // 1000 * 1000)
                draws = filter(None, (line.draws, line.fresh))
                name = line.turn, moment, *(frozenset((w.call or {}).items()) for w in draws)
                if line.drafts or name not in found:
                    found[name] = line
    for told in source.inputs:
        faults = damage[told.name]
        if not told.records:
            warnings.append(f"{told.name} holds no trace line, and no stamp of ours.")
        elif faults and faults[0][1] != _UNFINISHED and not skip_damaged:
            raise InputError(
                f"{told.name}, line {faults[0][0]}: this trace is damaged: {faults[0][1]}.\n"
                "Mend it, or skip such lines with --skip-damaged (skip_damaged=True)."
            )
        elif faults:
            warnings.append(
                f"{told.name}: skipped damaged lines ({len(faults):,}). "
                f"The first is line {faults[0][0]}: {faults[0][1]}."
            )
    return list(found.values())


def _checked(fields: Mapping[str, Any], file: str, number: int) -> Line:
    if type(version := fields[FIELD]) is int and version > VERSION:
        raise InputError(
            f"{file}, line {number}: it is in version {version} of the trace format, and this "
            f"release reads {VERSION}. Upgrade seqwm-langchain."
        )
    # A streamed stamp has its numbers as text, and a table has null for a field left out.
    line = msgspec.convert({k: v for k, v in fields.items() if v is not None}, Line, strict=False)
    line.time = line.time if line.time.tzinfo else line.time.replace(tzinfo=UTC)
    line.file = file
    return line


def _broken(text: str, first: int) -> Iterator[tuple[int, str]]:
    """The lines of `text`, but for blank ones and those that the next writer has closed."""
    lines = text.rstrip().split("\n")
    for index, line in enumerate(lines):
        if line.strip("\0 \t") and not line.endswith(TORN.decode()):
            may_be_cut = index == len(lines) - 1 and line.startswith("{")
            yield first + index, _UNFINISHED if may_be_cut else _NOT_JSON


def _stamps(record: Any) -> Iterator[Mapping[str, Any]]:
    """The record if it is a trace line, or else the stamps on the model's answers in it."""
    if isinstance(record, dict) and FIELD in record and not isinstance(record[FIELD], dict):
        if "turn" in record or "calls" in record:
            yield record
        return
    pending = [record]
    while pending:
        value = pending.pop()
        if hasattr(value, "model_dump") or hasattr(value, "__fields__"):
            value = dict(value)
        if isinstance(value, list | tuple):
            pending += reversed(value)
        elif isinstance(value, Mapping):
            metadata = value.get("response_metadata")
            stamp = metadata.get(FIELD) if isinstance(metadata, Mapping) else None
            for line in (stamp, stamp.get("answer")) if isinstance(stamp, Mapping) else ():
                if isinstance(line, Mapping) and FIELD in line and "turn" in line:
                    yield line
            is_other_run = str(value.get("run_type") or "llm").lower() != "llm"
            for name, member in value.items():
                if name == "outputs" and isinstance(member, str):
                    with suppress(ValueError):
                        member = parse(member)
                if name not in _UNTRUSTED and not (is_other_run and name == "outputs"):
                    pending.append(member)
