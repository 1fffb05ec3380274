"""From spans of any format to model runs, the conversations in other spans, and tool runs."""

import re
from collections.abc import Iterable
from itertools import chain
from typing import Any

from seqwm_langchain.logs.extract import Extract, Reply, Sighting, Stray, ToolRun
from seqwm_langchain.logs.formats.spans.span import Kind, Span
from seqwm_langchain.logs.messages.calls import ABSENT, action
from seqwm_langchain.logs.messages.conversations import Conversations, as_one, in_turns, unwrapped
from seqwm_langchain.logs.messages.payloads import CHOICES, request_of, response_of
from seqwm_langchain.logs.messages.roles import Message, unwrap
from seqwm_langchain.logs.messages.search import Context, Search
from seqwm_langchain.logs.messages.strays import strays_in
from seqwm_langchain.logs.messages.values import (
    Fields,
    decoded,
    fields_of,
    first,
    in_order,
    items_of,
)
from seqwm_langchain.logs.problems import EMPTY_RUNS, EXPECTED_TOOLS, HIDDEN_TURNS, NO_ACTIONS
from seqwm_langchain.logs.trace.line import FIELD

_OTHER = "runs of no model, which only serve as a fallback"
_STRUCTURED = "ls_structured_output_format"
_TOOL_NAME = re.compile(r"\w[\w.:/ -]{0,127}")


class SpanReader:
    """Adds what spans show to an extract."""

    def __init__(self, extract: Extract, conversations: Conversations) -> None:
        self._extract = extract
        self._skipped = extract.notes.skipped
        self._conversations = conversations
        # The traces whose model runs need no fallback, and whether they keep their stamps.
        self._settled: dict[str, bool] = {}
        self._answered: set[str] = set()
        self._stamped: dict[str | None, Sighting] = {}

    def passes_over(self, kind: Kind, trace: str, is_root: bool) -> bool:
        """Whether such a span would add nothing, so that a format need not look into it."""
        if kind in (Kind.MODEL, Kind.UNKNOWN) or trace not in self._settled:
            return False
        if kind is not Kind.TOOL and not (
            self._settled[trace] and (not is_root or trace in self._answered)
        ):
            return False
        self._skipped[_OTHER] += 1
        return True

    def add(self, span: Span) -> None:
        """Read one span, without its children."""
        kind, place = span.kind, span.place
        if place.run and place.parent and not (place.task and place.trace):
            scope = {Kind.TOOL: f"{span.name}:{place.run[-16:]}", Kind.AGENT: span.name}.get(
                kind, ""
            )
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
        output, hidden, exact, earlier = self._output(span.outputs)
        sighting, request = self._input(span, output, earlier)
        if sighting.history and output and sighting.history[-1] == output and output.is_unique:
            sighting.history = sighting.history[:-1]  # It was logged with its answer appended.
        sighting.output, sighting.exact = output, exact
        sighting.hidden = "" if span.failed and hidden == HIDDEN_TURNS else hidden
        sighting.midway |= bool(request.get("previous_response_id"))
        self._extract.model_runs.append(sighting)
        trace = span.place.trace
        is_forced = len(sighting.offered or ()) == 1 and _names_a_tool(
            request.get("tool_choice"), sighting
        )
        if (
            request.get(_STRUCTURED)
            or span.metadata.get(_STRUCTURED)
            or (is_forced and not (output and output.stamp))
        ):
            sighting.structured = True
            self._skipped["structured-output runs"] += 1
        elif output or sighting.history:
            self._extract.notes.with_calls += 1
            if sighting.settles_trace and trace:
                self._settled[trace] = exact or bool(output and output.stamp)
            elif not output and not hidden and not sighting.place.agent[1]:
                self._answered.add(trace)
            if output and output.stamp:
                self._stamped[output.stamp.turn] = sighting
        else:
            is_empty = sighting.blind and hidden == HIDDEN_TURNS
            self._skipped[EMPTY_RUNS if is_empty else "model runs without tool calls"] += 1

    def _output(self, outputs: Iterable[Any]) -> tuple[Reply | None, str, bool, list[Message]]:
        """The reply, why it is unknown, whether LangChain recorded it, and any turns before it."""
        reply, hidden, exact = None, HIDDEN_TURNS, False
        for value in map(decoded, outputs):
            if not (messages := unwrapped(response_of(value))):
                continue
            exact |= type(value) is dict and "generations" in value
            while messages and messages[-1][0] != "assistant":
                messages.pop()
            start = len(messages)
            while start and messages[start - 1][0] in ("assistant", "other"):
                start -= 1
            answer = [fields for role, fields in messages[start:] if role == "assistant"]
            found = self._conversations.reply(as_one(answer))
            if found and found.calls:
                return found, "", exact, messages[:start]
            reply, hidden = found or reply, ""
            if exact or start:
                break
        else:
            start, messages = 0, []
        if reply and not NO_ACTIONS.issuperset(reply.unread):
            return None, reply.unread[0], exact, messages[:start]  # A later input may show it.
        return reply, hidden, exact, messages[:start]

    def _input(
        self, span: Span, output: Reply | None, earlier: list[Message]
    ) -> tuple[Sighting, Fields]:
        """What the model was shown, and the rest of the request."""
        conversations, settings = self._conversations, span.settings
        before = output and output.stamp and self._stamped.get(output.stamp.parent)
        tools = settings.get("tools") or settings.get("functions")
        if before and tools and not conversations.prompts:
            # The stamp names the turn before it, which spares parsing all the messages again.
            return Sighting(
                span.place, before.request, before.replies, offered=conversations.offered(tools)
            ), settings
        best, request = None, settings
        for value in chain(span.inputs, [None]):
            if value is None and best:
                break
            items, fields = request_of(value)
            request = fields | fields_of(fields.get("config")) | request
            messages = unwrapped(items)
            messages = (
                earlier if earlier and earlier[0][0] in ("user", "system") else messages + earlier
            )
            system = first(request, ("system", "instructions", "system_instruction"))
            sighting = conversations.sight(
                span.place, messages, tools or first(request, ("tools", "functions")), system
            )
            sighting.blind = not messages
            if not best or best.blind or sighting.history:
                best = sighting
            if sighting.history:
                break
        assert best is not None
        return best, request

    def _tool_run(self, span: Span) -> None:
        self._skipped[_OTHER] += 1
        if not _TOOL_NAME.fullmatch(span.name):
            self._extract.strays.append(Stray(span.call_id, trace=span.place.trace))
            return
        arguments = next(
            (each for each in map(_arguments, span.inputs) if each is not ABSENT), ABSENT
        )
        step, path = (
            span.metadata.get("langgraph_step"),
            in_order(span.metadata.get("langgraph_path")),
        )
        slot = path[1] if len(path) > 1 and isinstance(path[1], int) else 0
        step = int(str(step)) if str(step).isdecimal() and len(str(step)) < 10 else None
        self._extract.tool_runs.append(
            ToolRun(span.place, span.call_id, step, slot, action(span.name, arguments))
        )
        self._extract.notes.with_calls += 1

    def _step(self, span: Span) -> None:
        """Any other span may hold whole conversations, or the stamps that a model's span lost."""
        place, extract = span.place, self._extract
        is_whole = not place.parent or span.kind is Kind.AGENT
        outputs = iter(span.outputs)
        if place.trace in self._settled and place.parent:
            is_whole, span.rest = False, ()
            outputs = (each for each in outputs if not isinstance(each, str) or FIELD in each)
        conversations, strays, is_empty = self._searched(outputs)
        if is_whole and not any(map(_has_start, conversations)):
            inputs = list(map(decoded, span.inputs))
            is_empty &= not any(inputs)
            conversations = _continued(inputs, conversations)
        self._skipped[EMPTY_RUNS if is_empty and is_whole else _OTHER] += 1
        for messages in conversations:
            sighting = self._conversations.sight(place, messages)
            extract.stamps += [(place.trace, reply) for reply in sighting.history if reply.stamp]
            if sighting.history and (
                is_whole or (_has_start(messages) and place.trace not in self._settled)
            ):
                extract.step_runs.append(sighting)
                extract.notes.with_calls += 1
            else:
                strays += [
                    Stray(own, call[0])
                    for reply in sighting.history
                    for own, call in zip(reply.ids, reply.calls, strict=True)
                ]
        if place.trace not in self._settled:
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


def _names_a_tool(choice: Any, sighting: Sighting) -> bool:
    """Whether `tool_choice` names a tool. With only that on offer, it asks for a schema."""
    fields = fields_of(choice)
    name = (fields_of(fields.get("function") or fields.get("tool")) or fields).get("name") or choice
    return isinstance(name, str) and (name,) == sighting.offered


def _arguments(value: Any) -> Any:
    """A tool's arguments, out of whatever its tracer wrapped them in."""
    value = decoded(value)
    if not isinstance(value, dict):
        return ABSENT
    if "input_str" in value:  # OpenLLMetry.
        return _arguments(value.get("inputs") or value["input_str"])
    if value.get("type") == "tool_call" and "args" in value:
        return _arguments(value["args"])
    if isinstance(value.get("kwargs"), dict) and value.keys() <= {
        "args",
        "kwargs",
        "sanitize_inputs_outputs",
    }:
        return ABSENT if value.get("args") else value["kwargs"]
    if value.keys() == {"input"} and isinstance(inner := decoded(value["input"]), dict):
        return inner or value  # Older tracers, often as Python's `repr`.
    return value
