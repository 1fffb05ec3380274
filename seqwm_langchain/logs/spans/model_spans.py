"""From a model's span to what the model saw, and what it answered."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from seqwm_langchain.logs.extract import Reply, Sighting
from seqwm_langchain.logs.messages.conversations import Conversations, as_one, unwrapped
from seqwm_langchain.logs.messages.payloads import request_of, response_of
from seqwm_langchain.logs.messages.roles import Message
from seqwm_langchain.logs.messages.values import Fields, decoded, fields_of, first
from seqwm_langchain.logs.problems import HIDDEN_TURNS, NO_ACTIONS
from seqwm_langchain.logs.spans.span import Span

STRUCTURED = "ls_structured_output_format"


class _Output(NamedTuple):
    """`hidden` and `exact` are as in a sighting. `earlier` are turns that came before the reply."""

    reply: Reply | None
    hidden: str
    exact: bool
    earlier: list[Message]


class ModelSpans:
    """Reads the model spans of one part of an input."""

    def __init__(self, conversations: Conversations) -> None:
        self._conversations = conversations
        self._stamped: dict[str | None, Sighting] = {}

    def sight(self, span: Span) -> Sighting:
        """What a model's span shows."""
        reply, hidden, exact, earlier = self._output(span.outputs)
        stamp, request = reply and reply.stamp, span.settings
        before = stamp and not self._conversations.prompts and self._stamped.get(stamp.parent)
        if before and (offered := self._conversations.offered(request.get("tools"))):
            # The stamp names the turn before it, which spares parsing all the messages again.
            sighting = Sighting(span.place, before.request, before.replies, offered=offered)
        else:
            sighting, request = self._input(span, earlier, exact)
        if reply and sighting.history[-1:] == (reply,) and reply.is_unique:
            sighting.history = sighting.history[:-1]  # It was logged with its answer appended.
        sighting.output, sighting.exact = reply, exact
        sighting.hidden = "" if span.failed and hidden == HIDDEN_TURNS else hidden
        if request.get(STRUCTURED) or span.metadata.get(STRUCTURED):
            sighting.structured = True
        elif stamp:
            self._stamped[stamp.turn] = sighting
        else:
            sighting.structured = _asks_for_a_schema(request.get("tool_choice"), sighting.offered)
        return sighting

    def _output(self, outputs: Iterable[Any]) -> _Output:
        """The first form of the output that shows a call, or else the best that there is."""
        reply, hidden, exact = None, HIDDEN_TURNS, False
        earlier: list[Message] = []
        for value in outputs:
            value = decoded(value)
            if not (messages := unwrapped(response_of(value))):
                continue
            exact = type(value) is dict and "generations" in value
            earlier, answer = _last_turn(messages)
            reply = self._conversations.reply(answer) or reply
            # Some tracers drop the calls, which leaves an answer with nothing in it.
            if reply or exact or len(messages) > 1 or not answer or _has_content(answer):
                hidden = ""
            if exact or earlier or (reply and reply.calls):
                break
        if reply and not reply.calls and not NO_ACTIONS.issuperset(reply.unread):
            return _Output(None, reply.unread[0], exact, earlier)  # A later input may show it.
        return _Output(reply, hidden, exact, earlier)

    def _input(self, span: Span, earlier: list[Message], exact: bool) -> tuple[Sighting, Fields]:
        """The first form of the input that shows a call or a message, and the request's fields."""
        best, request = None, span.settings
        for value in filter(None, span.inputs):
            items, fields = request_of(value)
            request = fields | fields_of(fields.get("config")) | request
            sighting = self._sighted(span, unwrapped(items), earlier, request)
            if not best or best.blind or sighting.history:
                best = sighting
            if best.history or (exact and not best.blind):
                break
        return best or self._sighted(span, [], earlier, request), request

    def _sighted(
        self, span: Span, messages: list[Message], earlier: list[Message], request: Fields
    ) -> Sighting:
        if earlier:  # Some outputs repeat the input.
            messages = earlier if earlier[0][0] in ("user", "system") else messages + earlier
        tools = request.get("tools") or request.get("functions")
        system = first(request, ("system", "instructions", "system_instruction"))
        sighting = self._conversations.sight(span.place, messages, tools, system)
        sighting.blind = not messages
        sighting.midway |= bool(request.get("previous_response_id"))
        return sighting


def _last_turn(messages: list[Message]) -> tuple[list[Message], Fields]:
    """The messages before the model's last turn, and that turn as one message."""
    if len(messages) == 1:
        return [], messages[0][1] if messages[0][0] == "assistant" else {}
    end = len(messages)
    while end and messages[end - 1][0] != "assistant":
        end -= 1
    start = end
    while start and messages[start - 1][0] in ("assistant", "other"):
        start -= 1
    answer = [fields for role, fields in messages[start:end] if role == "assistant"]
    return messages[:start], as_one(answer)


def _has_content(answer: Fields) -> bool:
    return bool(first(answer, ("content", "parts", "blocks", "contents", "refusal")))


def _asks_for_a_schema(choice: Any, offered: tuple[str, ...] | None) -> bool:
    """Whether `tool_choice` names the only tool on offer."""
    fields = fields_of(choice)
    name = (fields_of(fields.get("function") or fields.get("tool")) or fields).get("name") or choice
    return isinstance(name, str) and (name,) == offered
