"""Typed decoders, for the formats that come in millions of lines.

A decoder parses only the fields that it needs, straight into their types. It declines any line
that the general search might read otherwise, so it changes the speed and never the result.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, Literal, NamedTuple, TypedDict

import orjson
from msgspec import Meta, MsgspecError, Raw, Struct, defstruct
from msgspec.json import Decoder
from msgspec.structs import astuple

from seqwm_langchain.core.actions import digest
from seqwm_langchain.logs.extract import Transcript
from seqwm_langchain.logs.formats import langsmith, otel
from seqwm_langchain.logs.formats.collector import MESSAGES, Collector
from seqwm_langchain.logs.messages.calls import digest_of, text_calls
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.conversations import SUMMARY, history_in
from seqwm_langchain.logs.messages.grouping import quoted_calls
from seqwm_langchain.logs.messages.prompts import defines_tools, tool_definitions
from seqwm_langchain.logs.messages.roles import RESULT_STARTS
from seqwm_langchain.logs.problems import DamagedError, damage_of
from seqwm_langchain.logs.spans.span import Pair
from seqwm_langchain.logs.trace import reader
from seqwm_langchain.logs.values import words

TRACE = "seqwm trace"
_LINES_TRIED = 16
_NOWHERE = Context()
_Name = Annotated[str, Meta(min_length=1)]
_Note = Annotated[str, Meta(pattern=r"\A[\w./:@+-]*\Z")] | float | bool | None


def _fields(anything: str, **types: Any) -> Any:
    """The type of a dict with only these fields, none of which is required."""
    typed_dict: Any = TypedDict
    return typed_dict("Fields", dict.fromkeys(words(anything), Any) | types, total=False)


_RUN = "id run_id name thread_id parent_run_id parent_run_ids dotted_order start_time error"
_LARGE = dict.fromkeys(words("inputs outputs extra metadata custom_metadata"), Raw)
_Run = _fields(f"{_RUN} child_runs children", run_type=str, trace_id=str, **_LARGE)
_IDS = dict.fromkeys(words("traceId spanId parentSpanId"), str)
_TIMES = "startTimeUnixNano endTimeUnixNano"
_Span = _fields(f"name status events {_TIMES}", attributes=list[Pair], **_IDS)
_Scope = _fields("", spans=list[_Span])  # type: ignore[valid-type]
_Resource = _fields("", scopeSpans=list[_Scope])  # type: ignore[valid-type]
_Export = _fields("", resourceSpans=list[_Resource])  # type: ignore[valid-type]
_DRAWS = dict.fromkeys(("draws", "fresh"), dict[str, dict[str, float]] | None)
_Position = Annotated[int, Meta(ge=0, le=1 << 53)]
_Line = reader.line_type(offered=Raw, scheme=Raw, position=_Position, context=str | None, **_DRAWS)


class _Function(Struct, gc=False):
    name: _Name
    arguments: str


class _Call(Struct, gc=False):
    id: _Name
    function: _Function
    type: Literal["function"] = "function"


class _Message(Struct, gc=False, forbid_unknown_fields=True):
    role: Literal["assistant", "tool", "user", "system", "developer"]
    content: Raw = Raw()
    tool_calls: list[_Call] | None = None
    tool_call_id: str | None = None
    name: str | None = None
    reasoning_content: str | None = None
    refusal: None = None
    audio: None = None
    function_call: None = None
    annotations: tuple[()] | None = None
    weight: float | None = None


_NOTES = words("id model source split category task_id trial reward score parallel_tool_calls")
_CHAT: list[Any] = [("messages", list[_Message]), ("tools", Raw, Raw(b"[]"))]
_CHAT += [(name, _Note, None) for name in _NOTES]
_Chat = defstruct("Chat", _CHAT, forbid_unknown_fields=True)
_text = Decoder(str | None).decode


class _Typed(NamedTuple):
    name: str
    decode: Callable[[bytes], Any]
    read: Callable[[Any, Collector], bool]


class Decoders:
    """Finds the format of some lines from the first of them, and reads all that it can."""

    def __init__(self, collector: Collector) -> None:
        self.collector = collector
        self.count = 0
        self.name = ""
        options = collector.options
        unfit = {TRACE: options.bare, MESSAGES: options.prompts}
        self._candidates = [each for each in DECODERS if not unfit.get(each.name)]

    def __call__(self, number: int, line: bytes) -> bool:
        for each in self._candidates if self.count or number <= _LINES_TRIED else ():
            try:
                record = each.decode(line)
            except (MsgspecError, ValueError, RecursionError):
                continue
            self.collector.spans.line = number
            try:
                if not each.read(record, self.collector):
                    continue
            except (DamagedError, RecursionError) as error:
                self.collector.notes.damage.append(damage_of(number, error))
            if not self.count:
                self._candidates, self.name = [each], each.name
            self.count += 1
            return True
        return False


def _read_line(line: Any, collector: Collector) -> bool:
    """Nearly all lines repeat one tool list and scheme, so each keeps only their number."""
    written = bytes(line.offered), bytes(line.scheme)
    if (number := collector.settings.get(written)) is None:
        try:
            reader.settings_of(*written)
        except (MsgspecError, ValueError, DamagedError):
            return False
        number = collector.settings[written] = len(collector.settings)
    line.edited, line.offered, line.scheme = False, number, None
    collector.lines.append(astuple(line))
    return True


def _read_run(run: Any, collector: Collector) -> bool:
    if is_run := bool(run.get("run_type") and run.get("trace_id")):
        langsmith.RUNS.read(run, collector, _NOWHERE)
    return is_run


def _read_export(export: Any, collector: Collector) -> bool:
    if is_export := bool(otel.EXPORT.recognises(export)):
        otel.EXPORT.read(export, collector, _NOWHERE)
    return is_export


def _read_chat(chat: Any, collector: Collector) -> bool:
    """OpenAI's messages: at most one system prompt, the request, and calls that all parse."""
    try:
        start = bool(chat.messages) and chat.messages[0].role in ("system", "developer")
        asked, *rest = chat.messages[start:]
        request = _user_text(asked)
        turns, offered = _turns(rest), _offered(bytes(chat.tools))
    except (MsgspecError, ValueError, RecursionError):
        return False
    ids = [own for turn in turns for own in turn[0]]
    if not ids or len(set(ids)) < len(ids) or request.startswith(SUMMARY):
        return False
    collector.extract.transcripts += [Transcript.of(digest(request), "", ids, offered, turns)]
    collector.notes.with_calls += 1
    return True


def _turns(messages: list[_Message]) -> list[tuple[Any, Any]]:
    """The ids and the calls of each turn. Raises `ValueError` for anything out of the ordinary."""
    turns, is_open = [], False
    for message in messages:
        if message.role == "assistant":
            is_open = bool(message.tool_calls)
            if message.tool_calls:
                ids, calls = [], []
                for call in message.tool_calls:
                    if type(given := orjson.loads(call.function.arguments)) is not dict:
                        raise ValueError
                    ids.append(call.id)
                    calls.append((call.function.name, digest_of(given)))
                turns.append((tuple(ids), tuple(calls)))
            elif text_calls(_text(message.content) or ""):
                raise ValueError
        elif message.role != "tool" or not is_open:
            _user_text(message)
    return turns


def _user_text(message: _Message) -> str:
    text = _text(message.content) or ""
    is_odd = text.startswith(RESULT_STARTS) or quoted_calls(text) or history_in(text)
    if message.role != "user" or is_odd:
        raise ValueError
    return text


@lru_cache(64)
def _offered(written: bytes) -> tuple[str, ...] | None:
    if (tools := orjson.loads(written)) and not defines_tools(tools):
        raise ValueError
    return tuple(each["function"]["name"] for each in tool_definitions(tools)) or None


DECODERS = [  # A line of OTLP has megabytes, so no other decoder should have to pass over it.
    _Typed(otel.EXPORT.name, Decoder(_Export).decode, _read_export),
    _Typed(TRACE, Decoder(_Line).decode, _read_line),
    _Typed(MESSAGES, Decoder(_Chat).decode, _read_chat),
    _Typed(langsmith.RUNS.name, Decoder(_Run).decode, _read_run),
]
