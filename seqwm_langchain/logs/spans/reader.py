"""Sorting spans into model runs, the conversations in other spans, and tool runs."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from seqwm_langchain.logs.extract import Extract, Stray, ToolRun
from seqwm_langchain.logs.messages.calls import ABSENT, action
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.conversations import Conversations, in_turns, unwrapped
from seqwm_langchain.logs.messages.payloads import CHOICES, request_of, response_of
from seqwm_langchain.logs.messages.roles import Message, unwrap
from seqwm_langchain.logs.messages.search import Search
from seqwm_langchain.logs.messages.strays import strays_in
from seqwm_langchain.logs.messages.values import Fields, decoded, fields_of, in_order, items_of
from seqwm_langchain.logs.problems import (
    EMPTY_RUNS,
    EXPECTED_TOOLS,
    HIDDEN_TURNS,
    DamagedError,
    damage_of,
)
from seqwm_langchain.logs.spans.model_spans import ModelSpans
from seqwm_langchain.logs.spans.span import Kind, Span
from seqwm_langchain.logs.trace.line import FIELD

_OTHER = "runs of no model, which only serve as a fallback"
_TOOL_NAME = re.compile(r"\w[\w.:/ -]{0,127}")
_WRAPPED_ARGUMENTS = {"args", "kwargs", "sanitize_inputs_outputs"}
_MOST_WAITING = 2000

_Waiting = tuple[int, Kind, str, bool, Callable[[], Span], Iterable[Any]]


class SpanReader:
    """Adds what spans show to an extract.

    Attributes:
        line: The line of the record that is being read.
    """

    def __init__(self, extract: Extract, conversations: Conversations) -> None:
        self.line = 0
        self._extract = extract
        self._skipped = extract.notes.skipped
        self._conversations = conversations
        self._models = ModelSpans(conversations)
        self._waiting: list[_Waiting] = []
        # The traces whose model runs need no fallback, and whether those keep their stamps.
        self._settled: dict[str, bool] = {}
        self._answered: set[str] = set()
        self._output_ids: set[tuple[str, ...]] = set()

    def offer(
        self,
        kind: Kind,
        trace: str,
        is_root: bool,
        span: Callable[[], Span],
        outputs: Iterable[Any],
    ) -> None:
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
                    self._take_stamps(trace, outputs)
            except (DamagedError, RecursionError) as error:
                self._extract.notes.damage.append(damage_of(line, error))

    def add(self, span: Span) -> None:
        """Read one span, without its children."""
        kind, place = span.kind, span.place
        if place.run and place.parent and not (place.task and place.trace):
            scope = span.name if kind is Kind.AGENT else ""
            scope = f"{span.name}:{place.run[-16:]}" if kind is Kind.TOOL else scope
            self._extract.parents[place.run] = place.parent, scope
        if kind is Kind.UNKNOWN:
            span.outputs = list(map(decoded, span.outputs))
            kind = Kind.MODEL if any(map(_is_response, span.outputs)) else kind
        if kind is Kind.MODEL:
            self._model_run(span)
        elif kind is Kind.TOOL:
            self._tool_run(span)
        else:
            self._step(span)

    def _model_run(self, span: Span) -> None:
        sighting, trace = self._models.sight(span), span.place.trace
        self._extract.model_runs.append(sighting)
        output = sighting.output
        if sighting.structured:
            self._skipped["structured-output runs"] += 1
        elif output or sighting.history:
            self._extract.notes.with_calls += 1
            if output and trace and sighting.settles_trace:
                self._settled[trace] = sighting.exact or bool(output.stamp)
                self._output_ids.add(output.ids)
            elif not output and not sighting.hidden and not sighting.place.agent[1]:
                self._answered.add(trace)
        else:
            is_empty = sighting.blind and sighting.hidden == HIDDEN_TURNS
            self._skipped[EMPTY_RUNS if is_empty else "model runs without tool calls"] += 1

    def _goes_further(self, trace: str, outputs: Iterable[Any]) -> bool:
        """Whether a root may show turns after the last of its model runs, as in a cut export."""
        if trace in self._answered:
            return False
        messages = items_of(fields_of(decoded(next(iter(outputs), None))).get("messages"))
        for role, fields in filter(None, map(unwrap, reversed(messages))):
            if role == "assistant" and (reply := self._conversations.reply(fields)):
                return reply.ids not in self._output_ids
        return True

    def _take_stamps(self, trace: str, outputs: Iterable[Any]) -> None:
        """Some tracers keep a message's stamp only in the output of the step around the model."""
        value = next(iter(outputs), None)
        if not isinstance(value, str) or FIELD in value:
            replies = map(self._conversations.reply, _stamped(decoded(value)))
            self._extract.stamps += [(trace, each) for each in replies if each and each.stamp]

    def _tool_run(self, span: Span) -> None:
        self._skipped[_OTHER] += 1
        if not _TOOL_NAME.fullmatch(span.name):
            self._extract.strays.append(Stray(span.call_id, trace=span.place.trace))
            return
        known = (each for each in map(_arguments, span.inputs) if each is not ABSENT)
        called = action(span.name, next(known, ABSENT))
        path = in_order(span.metadata.get("langgraph_path"))
        slot = path[1] if len(path) > 1 and isinstance(path[1], int) else 0
        written = str(span.metadata.get("langgraph_step"))[:9]
        step = int(written) if written.isdecimal() else None
        self._extract.tool_runs.append(ToolRun(span.place, span.call_id, step, slot, called))
        self._extract.notes.with_calls += 1

    def _step(self, span: Span) -> None:
        """Any other span may hold whole conversations. What else looks like a call is a stray."""
        place, extract = span.place, self._extract
        is_whole = not place.parent or span.kind is Kind.AGENT
        conversations, strays, is_empty = self._searched(span.outputs)
        if is_whole and not any(map(_has_start, conversations)):
            inputs = list(map(decoded, span.inputs))
            is_empty &= not any(inputs)
            conversations = _continued(inputs, conversations)
        self._skipped[
            EMPTY_RUNS if is_empty and (is_whole or not any(map(decoded, span.inputs))) else _OTHER
        ] += 1
        for messages in conversations:
            sighting = self._conversations.sight(place, messages)
            extract.stamps += [(place.trace, reply) for reply in sighting.history if reply.stamp]
            if sighting.history and (is_whole or _has_start(messages)):
                extract.step_runs.append(sighting)
                extract.notes.with_calls += 1
                continue
            for reply in sighting.history:
                strays += map(Stray, reply.ids, (name for name, _ in reply.calls))
        strays += strays_in(list(span.rest))
        extract.strays += [stray._replace(trace=place.trace) for stray in strays]

    def _searched(self, values: Iterable[Any]) -> tuple[list[list[Message]], list[Stray], bool]:
        """The conversations and strays in the first value that has any, and if all are empty."""
        is_empty = True
        for value in filter(None, map(decoded, values)):
            is_empty, search = False, Search()
            strays = search.close(search.visit(value, Context()), Context())
            self._skipped[EXPECTED_TOOLS] += search.has_expected
            if search.conversations or strays:
                return [messages for messages, _ in search.conversations], strays, False
        return [], [], is_empty


def _stamped(value: Any) -> Iterator[Fields]:
    """The messages in a value that carry a stamp."""
    if isinstance(value, dict) and "response_metadata" in value:
        if FIELD in fields_of(value["response_metadata"]):
            yield value
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            if isinstance(inner, dict | list):
                yield from _stamped(inner)


def _continued(inputs: list[Any], conversations: list[list[Message]]) -> list[list[Message]]:
    """A run's input and then its output, whose messages replace those with their ids."""
    given = (unwrapped(request_of(value)[0]) for value in inputs)
    before = next((each for each in given if any(role == "user" for role, _ in each)), [])
    after = conversations[0] if conversations else []
    renewed = {str(fields["id"]) for _, fields in after if fields.get("id")}
    kept = [(role, fields) for role, fields in before if str(fields.get("id")) not in renewed]
    return [in_turns(kept + after), *conversations[1:]] if before else conversations


def _has_start(messages: list[Message]) -> bool:
    return messages[0][0] in ("user", "system") and len(messages) > 1


def _is_response(output: Any) -> bool:
    fields = fields_of(output)
    if (
        any(items_of(fields.get(name)) for name in CHOICES[:2])
        or fields.get("object") == "response"
    ):
        return bool(response_of(fields)) and any(unwrap(each) for each in response_of(fields))
    return fields.get("role") == "assistant"


def _arguments(value: Any) -> Any:
    """A tool's arguments, out of whatever its tracer wrapped them in."""
    value = decoded(value)
    if not isinstance(value, dict):
        return ABSENT
    if "input_str" in value:  # OpenLLMetry.
        return _arguments(value.get("inputs") or value["input_str"])
    if value.get("type") == "tool_call" and "args" in value:
        return _arguments(value["args"])
    if isinstance(value.get("kwargs"), dict) and value.keys() <= _WRAPPED_ARGUMENTS:
        return ABSENT if value.get("args") else value["kwargs"]
    if value.keys() == {"input"} and isinstance(inner := decoded(value["input"]), dict):
        return inner or value  # Older tracers, often as Python's `repr`.
    return value
