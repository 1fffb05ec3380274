"""From a model's span to what the model saw, and what it answered."""

from collections.abc import Iterable
from typing import Any

from seqwm_langchain.logs.extract import Conversation, ModelTurn, PlacedTurn
from seqwm_langchain.logs.messages.calls import written_calls
from seqwm_langchain.logs.messages.conversations import Conversations, retold, unwrapped
from seqwm_langchain.logs.messages.payloads import request_of, response_of
from seqwm_langchain.logs.messages.roles import CONTENT, Message
from seqwm_langchain.logs.problems import HIDDEN_TURNS, NO_ACTIONS
from seqwm_langchain.logs.spans.span import Span
from seqwm_langchain.logs.values import Fields, decoded, fields_of, first

_Asked = tuple[Conversation, Fields]
_STRUCTURED = "ls_structured_output_format"


class ModelSpans:
    """Reads the model spans of one part of an input."""

    def __init__(self, conversations: Conversations) -> None:
        self._conversations = conversations
        self._stamped: dict[str | None, Conversation] = {}

    def read(self, span: Span) -> Conversation:
        """What a model's span shows."""
        output, hidden, exact, earlier = self._output(span.outputs)
        stamp = output.stamp if output else None
        run, request = self._after(stamp, span) or self._input(span, earlier, exact)
        if output and run.history[-1:] == (output,) and output.is_unique:
            run.history = run.history[:-1]  # It was logged with its answer appended.
        run.output, run.exact, run.is_model = output, exact, True
        run.hidden = "" if span.failed and hidden == HIDDEN_TURNS else hidden
        if request.get(_STRUCTURED) or span.metadata.get(_STRUCTURED):
            run.structured = True
        elif stamp:
            self._stamped[stamp.turn] = run
        else:
            run.structured = _asks_for_a_schema(request.get("tool_choice"), run.offered)
        return run

    def _after(self, stamp: PlacedTurn | None, span: Span) -> _Asked | None:
        """A stamp names the turn before it, which spares parsing all the messages again."""
        before = stamp and not self._conversations.prompts and self._stamped.get(stamp.parent)
        if before and (offered := self._conversations.offered(span.settings.get("tools"))):
            return Conversation(span.origin, before.request, before.turns, offered), span.settings
        return None

    def _output(self, outputs: Iterable[Any]) -> tuple[ModelTurn | None, str, bool, list[Message]]:
        """A conversation's `output`, `hidden` and `exact`, and the messages before that output.

        They come from the first form of the output that shows a call, or else from the best.
        """
        turn: ModelTurn | None = None
        hidden, exact = HIDDEN_TURNS, False
        earlier: list[Message] = []
        for value in map(decoded, outputs):
            if messages := unwrapped(response_of(value)):
                exact = type(value) is dict and "generations" in value
                earlier, answer = _last_turn(messages)
                turn = self._conversations.turn(answer) or turn
                if turn or exact or not _is_emptied(messages, answer):
                    hidden = ""
                if exact or earlier or (turn and turn.calls):
                    break
        if turn and not turn.calls and not NO_ACTIONS.issuperset(turn.unread):
            return None, turn.unread[0], exact, earlier  # A later input may show it.
        return turn, hidden, exact, earlier

    def _input(self, span: Span, earlier: list[Message], exact: bool) -> _Asked:
        """The first form of the input that shows a call or a message, and the request's fields."""
        best, request = None, span.settings
        for items, fields in map(request_of, filter(None, span.inputs)):
            request = fields | fields_of(fields.get("config")) | request
            run = self._shown(span, unwrapped(items), earlier, request)
            if not best or best.blind or run.history:
                best = run
            if best.history or (exact and not best.blind):
                break
        return best or self._shown(span, [], earlier, request), request

    def _shown(
        self, span: Span, messages: list[Message], earlier: list[Message], request: Fields
    ) -> Conversation:
        if earlier:  # Some outputs repeat the input.
            messages = earlier if earlier[0][0] in ("user", "system") else messages + earlier
        messages = messages if span.origin.run else retold(messages)
        tools = request.get("tools") or request.get("functions")
        system = first(request, ("system", "instructions", "system_instruction"))
        run = self._conversations.read(span.origin, messages, tools, system)
        run.blind = not messages
        run.midway |= bool(request.get("previous_response_id"))
        return run


def _is_emptied(messages: list[Message], answer: Fields) -> bool:
    """Some tracers drop the calls, which leaves one answer with nothing in it."""
    return len(messages) == 1 and bool(answer) and not first(answer, (*CONTENT, "refusal"))


def _last_turn(messages: list[Message]) -> tuple[list[Message], Fields]:
    """The messages before the model's last turn, and that turn as one message."""
    end = len(messages)
    while end and messages[end - 1][0] != "assistant":
        end -= 1
    start = end
    while start and messages[start - 1][0] in ("assistant", "other"):
        start -= 1
    pieces = [fields for role, fields in messages[start:end] if role == "assistant"]
    calls = (call for fields in pieces for call in written_calls(fields))
    return messages[:start], {"tool_calls": list(calls)} if pieces[1:] else (pieces or [{}])[0]


def _asks_for_a_schema(choice: Any, offered: tuple[str, ...] | None) -> bool:
    """Whether `tool_choice` names the only tool on offer."""
    fields = fields_of(choice)
    name = (fields_of(first(fields, ("function", "tool"))) or fields).get("name") or choice
    return isinstance(name, str) and (name,) == offered
