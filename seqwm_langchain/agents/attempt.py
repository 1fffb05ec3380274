"""Getting one model call answered: whether it can be marked, what it may spend, and by whom."""

import time
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from langchain_core.messages import AIMessage

from seqwm_langchain.agents.answers import AnswerForm
from seqwm_langchain.agents.budget import CHARACTERS_A_TOKEN, Grant, Offer
from seqwm_langchain.agents.runs import Run
from seqwm_langchain.agents.stats import Tokens, in_doubt
from seqwm_langchain.backbones.base import Backbone
from seqwm_langchain.backbones.loading import AutoBackbone
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.effects import why_not_twice
from seqwm_langchain.calls.plan import Plan, blocking
from seqwm_langchain.calls.progress import reporting_the_winner
from seqwm_langchain.calls.reply import Reply
from seqwm_langchain.core.decision import Choice, Decision
from seqwm_langchain.core.errors import MarkingError
from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.logs.trace.line import now

if TYPE_CHECKING:
    from seqwm_langchain.agents.watermark import Watermark

_AUTO: WeakKeyDictionary["Watermark", AutoBackbone] = WeakKeyDictionary()


@dataclass(repr=False)
class Attempt:
    """One model call, with all that is settled before the model is asked.

    Attributes:
        structured: Whether it comes from `with_structured_output`.
        request: The text of the first user message, if drafts are kept.
        began: When it began, by the monotonic clock.
        began_at: The same, as a line holds it.
        skipped: Why nothing can be drawn, so that the backbone is spared the call.
        drafted: When the agent's own draft was complete, if it was steered.
        drawn: The draws so far.
    """

    mark: "Watermark"
    run: Run
    call: ModelCall
    decision: Decision
    form: AnswerForm
    structured: bool
    request: str | None
    began: float
    began_at: str = field(default_factory=now)
    skipped: str | None = None
    drafted: float | None = None
    drawn: Choice | None = None

    def __post_init__(self) -> None:
        left_out = self.mark.runs.skipped(self.run, self.decision.history.request)
        self.skipped = left_out or self._why_no_draw()

    def answer(self) -> Plan[Reply]:
        """The reply that marking gives, within the budget."""
        grant, reply = self.granted(), None
        try:
            reply = yield from self.unsteered() if self.skipped else self.steered()
            return reply
        finally:
            self.settle(grant, reply)

    def granted(self) -> Grant | None:
        """Ask the budget, if there is one, for this call's drafts."""
        if self.skipped or not self.mark.budget:
            return None
        grant = self.mark.budget.grant(self._offer())
        self.skipped = grant.skipped
        self.decision = replace(self.decision, most_drafts=grant.drafts)
        return grant

    def settle(self, grant: Grant | None, reply: Reply | None) -> None:
        """Book the call with the budget. Without a reply, that frees what was set aside."""
        if self.mark.budget:
            own, extra = self._costs(reply, grant)
            differed = bool(reply and reply.choice and in_doubt(reply.choice))
            self.mark.budget.settle(grant, own, extra, differed=differed)

    def unsteered(self) -> Plan[Reply]:
        """The agent's own answer."""
        backbone = self.mark.backbone
        return backbone.unsteered(self.call) if backbone else Draft(self.call).unsteered()

    def _why_no_draw(self) -> str | None:
        call, decision = self.call, self.decision
        if self.structured and not decision.kinds:
            return Reason.STRUCTURED_OUTPUT
        if not call.offered and not decision.kinds:
            return Reason.STRUCTURED_OUTPUT if self.form.schema else Reason.NO_TOOL_LIST
        if (call.setting("n") or call.setting("candidate_count") or 1) != 1:
            return Reason.SEVERAL_ANSWERS
        among_calls = any(map(decision.keys_calls_of, call.allowed))
        if decision.skip_reason and not among_calls and not decision.kinds:
            return decision.skip_reason
        # A temperature for the choice never heats the arguments.
        heated = call.choice_temperature and not decision.skip_reason
        heated = heated or any(map(decision.argument_temperature, call.allowed))
        if call.temperature == 0:
            self.decision = replace(decision, answers=self.form.drawn(frozenset()))
            return None if heated else Reason.TEMPERATURE_0
        return None

    def steered(self) -> Plan[Reply]:
        """The backbone's answer."""
        mark, backbone, decision = self.mark, self._backbone(), self.decision
        if fault := self.why_not_twice():
            return replace((yield from Draft(self.call).unsteered()), fault=fault)
        if not mark.recorder.memory.ready:
            yield from blocking(mark.recorder.memory.prepare)
        call = replace(self.call, on_drafted=self._note_draft, on_drawn=self._note_draws)
        return (yield from reporting_the_winner(call, lambda own: backbone.steer(own, decision)))

    def why_no_backbone(self) -> Plan[MarkingError | None]:
        """Why the backbone cannot serve this model. Finding out costs no draft."""
        return self._backbone().why_not(self.call)

    def why_not_twice(self) -> MarkingError | None:
        """Why the request must not be sent again, if it may have effects."""
        return why_not_twice(self.call, self.mark.repeatable, stateless=self._backbone().stateless)

    def _note_draft(self) -> None:
        self.drafted = self.drafted or time.monotonic()

    def _note_draws(self, choice: Choice) -> None:
        self.drawn = choice

    def _backbone(self) -> Backbone:
        mark = self.mark
        if mark.backbone:
            return mark.backbone
        return (_AUTO.get(mark) or _AUTO.setdefault(mark, AutoBackbone())).of(self.call.model)

    def _offer(self) -> Offer:
        drafts, shared = self._backbone().drafts(self.call)
        node = self.run.node, self.call.offered, self.form.schema
        return Offer(node, self.decision.history.position, self._size(), drafts, shared)

    def _size(self) -> int:
        tools = self.call.kwargs.get("tools") or ""
        return _length(tools) + sum(map(_message_length, self.call.messages))

    def _costs(self, reply: Reply | None, grant: Grant | None) -> tuple[Tokens, float]:
        """The call's own tokens and the cost of the extra ones, estimated where none are told."""
        if reply is None or not reply.result.generations:
            return Tokens(), 0.0
        own = Tokens.of(getattr(reply.message, "usage_metadata", None))
        extra = Tokens.of(reply.spent).cost
        if any(own):
            return own, extra
        size, written = grant.offer.size if grant else self._size(), _message_length(reply.message)
        own = Tokens(size // CHARACTERS_A_TOKEN + 1, 0, written // CHARACTERS_A_TOKEN + 1)
        if not grant or extra:
            return own, extra
        drawn = reply.choice and reply.choice.drawn
        return own, own.cost * (reply.extra_drafts or (grant.drafts - 1 if drawn else 0))


def bug(error: Exception) -> MarkingError:
    """The fault that stands for an error in our own code."""
    fault = MarkingError(
        f"Marking failed with {type(error).__name__}, which is a bug in seqwm-langchain. "
        "Please report it with its traceback.",
        Reason.INTERNAL_ERROR,
    )
    fault.__cause__ = error
    return fault


def _message_length(message: object) -> int:
    calls = message.tool_calls if isinstance(message, AIMessage) else ()
    return _length(getattr(message, "content", "")) + sum(_length(c["args"]) for c in calls) + 16


def _length(value: object) -> int:
    try:
        return len(str(value))
    except RecursionError:
        return 0
