"""From a model's reply to its counts, its trace lines and its stamp."""

import secrets
import time
from typing import Any

from langchain_core.messages import AIMessage

from seqwm_langchain.agents import stamp
from seqwm_langchain.agents.attempt import Attempt
from seqwm_langchain.agents.stats import Tokens
from seqwm_langchain.calls.reply import Reply
from seqwm_langchain.core.actions import Action, Turn
from seqwm_langchain.core.decision import Candidate, Choice
from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.logs.trace.line import FIELD, VERSION, present, to_line, with_drafts

Line = dict[str, Any]
_WARNINGS: dict[str | None, str] = {
    Reason.TEMPERATURE_0: (
        "At temperature 0 the model has no choice to mark, so its steps are unmarked. Raise it, "
        "or name tools whose arguments may vary: Watermark(sample_arguments={'search': 0.7}). "
        "With several tools, Watermark(temperature=0.7) heats the tool choice alone."
    ),
    Reason.NO_TOOL_LIST: (
        "The model is not given its tools as `tools`, so its calls are recorded but not marked. "
        "Wrap the model first, and then call bind_tools."
    ),
}


class Record:
    """One reply.

    Args:
        message: Its message, with the calls that the agent will run.

    Attributes:
        is_turn: Whether it makes tool calls that enter the conversation's history.
        answer: The whole answer in it, if that is of a kind that `also` names.
        own: The tokens of the answer itself.
    """

    def __init__(self, attempt: Attempt, reply: Reply, message: AIMessage) -> None:
        self.attempt, self.reply, self.message = attempt, reply, message
        self.is_turn = bool(message.tool_calls) and not attempt.structured
        self.answer = attempt.form.drawn(attempt.mark.also).read(message)
        self.own = Tokens.of(message.usage_metadata)
        self._history = attempt.decision.history

    @property
    def is_anothers(self) -> bool:
        """Whether it comes from a marked model inside this one, and was recorded there."""
        if self.is_turn:
            return stamp.own_line(self.message, self._history) is not None
        return FIELD in self.message.response_metadata

    @property
    def choice(self) -> Choice | None:
        """What became of the first call, or of the answer. `None` if the reply is no step."""
        attempt, choice, fault = self.attempt, self.reply.choice, self.reply.fault
        if self.answer:
            name, kind = self.answer.name, self.answer.kind
        elif self.is_turn:
            name, kind = self.message.tool_calls[0]["name"], None
            if name in attempt.form.outputs:
                return Choice(name, unmarked=Reason.STRUCTURED_OUTPUT)
        else:
            return None
        if choice and (choice.drawn or choice.name == name or kind):
            return choice if choice.drawn else choice._replace(name=name, kind=kind)
        otherwise = (
            Reason.TEMPERATURE_0 if kind and attempt.call.temperature == 0 else Reason.INVALID_CALL
        )
        reason = attempt.skipped or (fault.reason if fault else otherwise)
        return Choice(name, unmarked=reason, kind=kind)

    @property
    def why_passed_over(self) -> str:
        """The reason that a reply which is no step is counted under."""
        attempt = self.attempt
        if left_out := attempt.mark.runs.skipped(attempt.run, self._history.request):
            return left_out
        if self.message.invalid_tool_calls:
            return Reason.INVALID_CALL
        if attempt.form.schema:
            return Reason.STRUCTURED_OUTPUT
        return Reason.NO_CALL if attempt.call.offered else Reason.NO_TOOL_LIST

    def marked(self) -> tuple[Line, list[Line]]:
        """Count the reply of a marking run. Returns its stamp and its lines."""
        attempt, reply, choice = self.attempt, self.reply, self.choice
        recorder, node = attempt.mark.recorder, attempt.run.node
        waited = attempt.drafted and time.monotonic() - attempt.drafted
        tokens = recorder.spend(self.own, Tokens.of(reply.spent), node, waited)
        if reply.fallback:
            recorder.fall_back(reply.fallback)
        if choice is None:
            self._pass_over(tokens)
            return self.carrying() | stamp.spending(reply.spent), []
        more = present(tokens=tokens, samples=samples_of(reply))
        own, line = self.described(choice, more)
        counted = choice
        if reply.unserved or "winner_tool" in line or ("winner" in line and not choice.opening):
            reason = reply.fault.reason if reply.fault else Reason.REWRITE_IGNORED
            counted = Choice(choice.name, unmarked=reason)
        recorder.count(counted, swapped=reply.swapped, node=node, began=attempt.began)
        if not choice.drawn:
            self.announce(choice)
        lines = [with_drafts(line, choice.drafts, attempt.request)]
        if self.answer and self.is_turn:
            # Bare logs show this answer as a call, so it keeps its place in the history, too.
            turn, line = self.described(Choice(choice.name, None, Reason.STRUCTURED_OUTPUT), {})
            own, lines = own | turn, [*lines, line]
        return own | stamp.spending(reply.spent), lines

    def _pass_over(self, tokens: dict[str, int]) -> None:
        attempt, reason = self.attempt, self.why_passed_over
        attempt.mark.recorder.pass_over(reason, attempt.run.node, tokens)
        # A text answer ends every conversation, and is a bad sign only where no call came before.
        if reason != Reason.NO_CALL or not self._history.position:
            attempt.mark.recorder.idle(reason, attempt.began)

    def announce(self, choice: Choice) -> None:
        """Warn of what kept a step from being marked, or raise it."""
        mark, fault = self.attempt.mark, self.reply.fault
        # An agent that names some tools to sample has chosen to leave the others alone.
        expected = choice.unmarked == Reason.TEMPERATURE_0 and mark.sample_arguments
        if choice.unmarked in _WARNINGS and not expected:
            mark.recorder.warn(str(choice.unmarked), _WARNINGS[choice.unmarked])
        elif fault and not expected and choice.unmarked != Reason.STRUCTURED_OUTPUT:
            mark.recorder.fault(fault, may_raise=not mark.shadow)

    def carrying(self) -> Line:
        """The stamp of a reply that only hands the history on."""
        history = self._history
        return stamp.carrying(history) if history.position and not self.attempt.structured else {}

    def described(
        self, choice: Choice, more: Line, answer: Candidate | None = None
    ) -> tuple[Line, Line]:
        """The stamp and the line of a turn, or of a whole answer if `choice` has a kind."""
        attempt, history = self.attempt, self._history
        scheme, run = attempt.mark.scheme, attempt.run
        more = present(node=run.node, thread=run.thread) | more
        if not choice.kind:
            turn = choice.turn(stamp.actions_of(self.message), attempt.call.offered or None, scheme)
            line, own = stamp.line_and_stamp(history, self.message, _of_run(attempt, turn), scheme)
            return own | more, line | more
        answer = answer or self.answer
        assert answer is not None
        turn = choice.turn((Action(answer.name, answer.digest),), None, scheme)
        line = to_line(history, secrets.token_hex(8), _of_run(attempt, turn)) | more
        return self.carrying() | {FIELD: VERSION, "answer": line}, line


def cut_off_line(attempt: Attempt, choice: Choice) -> Line:
    """The line of a step that was cancelled after its draw, so that no call reached the agent.

    How long a step takes depends on who won. A trace without such lines would favour quick winners.
    """
    offered = None if choice.kind else attempt.call.offered or None
    turn = choice.turn((Action(choice.name),), offered, attempt.mark.scheme)
    line = to_line(attempt.decision.history, secrets.token_hex(8), _of_run(attempt, turn))
    line |= present(node=attempt.run.node, thread=attempt.run.thread)
    return with_drafts(line, choice.drafts, attempt.request)


def _of_run(attempt: Attempt, turn: Turn) -> Turn:
    run, turn.shadow = attempt.run, attempt.mark.shadow is not None
    turn.time, turn.label = attempt.began_at, run.label
    turn.fingerprint = None if turn.shadow else run.fingerprint
    return turn


def samples_of(reply: Reply) -> int | None:
    """How many drafts were written in all, if there were extra ones."""
    choice = reply.choice
    calls = [each.call for each in (choice.draws, choice.fresh) if each] if choice else []
    drawn = sum(count for call in calls for _, count in call or ())
    count = max(round(drawn), 1 + reply.extra_drafts)
    return count if count > 1 else None
