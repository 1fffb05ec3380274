"""Sorting spans into model runs, the conversations in other spans, and tool runs."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from msgspec import MsgspecError, Raw, defstruct
from msgspec.json import Decoder

from seqwm_langchain.logs import problems
from seqwm_langchain.logs.extract import Extract, Origin, ToolRun, Unparsed
from seqwm_langchain.logs.messages.calls import ABSENT, action
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.conversations import Conversations, in_turns, unwrapped
from seqwm_langchain.logs.messages.payloads import CHOICES, request_of, response_of
from seqwm_langchain.logs.messages.roles import Message, unwrap
from seqwm_langchain.logs.messages.search import Search
from seqwm_langchain.logs.messages.unparsed import unparsed_in
from seqwm_langchain.logs.spans.model_spans import ModelSpans
from seqwm_langchain.logs.spans.span import Kind, Span
from seqwm_langchain.logs.trace.line import FIELD
from seqwm_langchain.logs.values import Fields, decoded, fields_of, in_order, items_of, object_of

_OTHER = "runs of no model, which only serve as a fallback"
_TOOL_NAME = re.compile(r"\w[\w.:/ -]{0,127}")
_MOST_WAITING = 2000
_decode_state: Any = Decoder(defstruct("State", [("messages", list[Raw])])).decode
_Lazy = Callable[[], Span]


class SpanReader:
    """Adds what spans show to an extract. `line` is that of the record that is being read."""

    def __init__(self, extract: Extract, conversations: Conversations) -> None:
        self.line = 0
        self._extract, self._skipped = extract, extract.notes.skipped
        self._conversations, self._models = conversations, ModelSpans(conversations)
        self._waiting: list[tuple[int, Kind, str, bool, _Lazy, Iterable[Any]]] = []
        # The traces whose model runs need no fallback, and whether those keep their stamps.
        self._settled: dict[str, bool] = {}
        self._answered: set[str] = set()
        self._output_ids: set[tuple[str, ...]] = set()

    def offer(self, kind: Kind, trace: str, is_root: bool, span: _Lazy, outputs: Any) -> None:
        """Read a span if it adds anything. Most of an export only repeats its model runs."""
        if kind is Kind.MODEL or kind is Kind.UNKNOWN or not trace:
            self.add(span())
        elif not is_root and self._settled.get(trace):
            self._skipped[_OTHER] += 1
        else:
            self._waiting.append((self.line, kind, trace, is_root, span, outputs))
            if len(self._waiting) > _MOST_WAITING:
                self.finish()

    def finish(self) -> None:
        """Read the spans that waited to see what their traces' model runs show."""
        waiting, self._waiting = self._waiting, []
        for line, kind, trace, is_root, span, outputs in waiting:
            try:
                if trace not in self._settled or (is_root and self._goes_further(trace, outputs)):
                    self.add(span())
                    continue
                self._skipped[_OTHER] += 1
                if not self._settled[trace] and kind is not Kind.TOOL and not is_root:
                    self._take_stamps(trace, next(iter(outputs), None))
            except (problems.DamagedError, RecursionError) as error:
                self._extract.notes.damage.append(problems.damage_of(line, error))

    def add(self, span: Span) -> None:
        """Read one span, without its children."""
        kind, origin = span.kind, span.origin
        if origin.run and origin.parent and not (origin.task and origin.trace):
            scopes = {Kind.AGENT: span.name, Kind.TOOL: f"{span.name}:{origin.run[-16:]}"}
            self._extract.parents[origin.run] = origin.parent, scopes.get(kind, "")
        if kind is Kind.UNKNOWN:
            span.outputs = list(map(decoded, span.outputs))
            kind = Kind.MODEL if any(map(_is_response, span.outputs)) else kind
        if kind is Kind.MODEL:
            return self._model_run(span)
        return self._tool_run(span) if kind is Kind.TOOL else self._step(span)

    def _model_run(self, span: Span) -> None:
        run, trace = self._models.read(span), span.origin.trace
        self._extract.model_runs.append(run)
        if run.structured:
            self._skipped["structured-output runs"] += 1
        elif not run.output and not run.history:
            is_empty = run.blind and run.hidden == problems.HIDDEN_TURNS
            self._skipped[problems.EMPTY_RUNS if is_empty else "model runs without tool calls"] += 1
        else:
            self._extract.notes.with_calls += 1
            if run.output and trace and run.settles_trace:
                self._settled[trace] = run.exact or bool(run.output.stamp)
                self._output_ids.add(run.output.ids)
            elif not any((run.output, run.hidden, run.origin.agent[1])):
                self._answered.add(trace)

    def _goes_further(self, trace: str, outputs: Iterable[Any]) -> bool:
        """Whether a root may show turns after the last of its model runs, as in a cut export."""
        if trace in self._answered:
            return False
        for role, fields in filter(None, map(unwrap, _last_first(next(iter(outputs), None)))):
            if role == "assistant" and (turn := self._conversations.turn(fields)):
                return turn.ids not in self._output_ids
        return True

    def _take_stamps(self, trace: str, output: Any) -> None:
        """Some tracers keep a message's stamp only in the output of the step around the model."""
        if not isinstance(output, str) or FIELD in output:
            turns = map(self._conversations.turn, _stamped(decoded(output)))
            self._extract.stamps += [(trace, each) for each in turns if each and each.stamp]

    def _tool_run(self, span: Span) -> None:
        self._skipped[_OTHER] += 1
        if not _TOOL_NAME.fullmatch(span.name):
            return self._extract.unparsed.append(Unparsed(span.call_id, trace=span.origin.trace))
        known = (each for each in map(_arguments, span.inputs) if each is not ABSENT)
        called = action(span.name, next(known, ABSENT))
        path = in_order(span.metadata.get("langgraph_path"))
        slot = path[1] if len(path) > 1 and isinstance(path[1], int) else 0
        written = str(span.metadata.get("langgraph_step"))[:9]
        step = int(written) if written.isdecimal() else None
        self._extract.notes.with_calls += 1
        run = ToolRun(span.origin, span.call_id, step, slot, called)
        return self._extract.tool_runs.append(run)

    def _step(self, span: Span) -> None:
        """Any other span may hold whole conversations. What else looks like a call is noted."""
        is_whole = not span.origin.parent or span.kind is Kind.AGENT
        conversations, unparsed, is_empty = self._searched(span.outputs)
        needs_start = is_whole and not any(map(_has_start, conversations))
        inputs = list(map(decoded, span.inputs)) if needs_start or is_empty else []
        self._skipped[problems.EMPTY_RUNS if is_empty and not any(inputs) else _OTHER] += 1
        for messages in _continued(inputs, conversations) if needs_start else conversations:
            unparsed += self._take(span.origin, messages, is_whole or _has_start(messages))
        unparsed += unparsed_in(list(span.rest))
        self._extract.unparsed += [each._replace(trace=span.origin.trace) for each in unparsed]

    def _take(self, origin: Origin, messages: list[Message], is_whole: bool) -> list[Unparsed]:
        """Keep a whole conversation, or return the calls of a fragment."""
        found = self._conversations.read(origin, messages)
        self._extract.stamps += [(origin.trace, turn) for turn in found.history if turn.stamp]
        if found.history and is_whole:
            self._extract.step_runs.append(found)
            self._extract.notes.with_calls += 1
            return []
        calls = (call for turn in found.history for call in zip(turn.ids, turn.calls, strict=True))
        return [Unparsed(own, name) for own, (name, _) in calls]

    def _searched(self, values: Iterable[Any]) -> tuple[list[list[Message]], list[Unparsed], bool]:
        """The conversations and other calls in the first value with any, and if all are empty."""
        is_empty = True
        for value in filter(None, map(decoded, values)):
            is_empty, search = False, Search()
            unparsed = search.close(search.visit(value, Context()), Context())
            self._skipped[problems.EXPECTED_TOOLS] += search.has_expected
            if search.conversations or unparsed:
                return [messages for messages, _ in search.conversations], unparsed, False
        return [], [], is_empty


def _last_first(state: Any) -> Iterator[Any]:
    """A state's messages from the last back, each parsed only when it is reached."""
    try:
        yield from map(decoded, reversed(_decode_state(state).messages))
    except (MsgspecError, TypeError, ValueError):
        yield from reversed(items_of(object_of(state).get("messages")))


def _stamped(value: Any) -> Iterator[Fields]:
    """The messages in a value that carry a stamp."""
    if isinstance(value, dict) and "response_metadata" in value:
        yield from [value] if FIELD in fields_of(value["response_metadata"]) else ()
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _stamped(inner) if isinstance(inner, dict | list) else ()


def _continued(inputs: list[Any], conversations: list[list[Message]]) -> list[list[Message]]:
    """A run's input and then its output, whose messages replace those with their ids."""
    given = (unwrapped(request_of(value)[0]) for value in inputs)
    if not (before := next((each for each in given if "user" in dict(each)), [])):
        return conversations
    after, *others = conversations or [[]]
    renewed = {str(fields["id"]) for _, fields in after if fields.get("id")}
    return [in_turns([m for m in before if str(m[1].get("id")) not in renewed] + after), *others]


def _has_start(messages: list[Message]) -> bool:
    return messages[0][0] in ("user", "system") and len(messages) > 1


def _is_response(output: Any) -> bool:
    fields = fields_of(output)
    if any(map(items_of, map(fields.get, CHOICES[:2]))) or fields.get("object") == "response":
        return any(map(unwrap, response_of(fields)))
    return fields.get("role") == "assistant"


def _arguments(value: Any) -> Any:
    """A tool's arguments, out of whatever its tracer wrapped them in."""
    match value := decoded(value):
        case {"input_str": text}:  # OpenLLMetry.
            return _arguments(value.get("inputs") or text)
        case {"type": "tool_call", "args": inner}:
            return _arguments(inner)
        case {"kwargs": dict(inner), **rest} if rest.keys() <= {"args", "sanitize_inputs_outputs"}:
            return ABSENT if rest.get("args") else inner
        case {"input": inner} if len(value) == 1:  # Older tracers, often as Python's `repr`.
            return object_of(inner) or value
    return value if isinstance(value, dict) else ABSENT
