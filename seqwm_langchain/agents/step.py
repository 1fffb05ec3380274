"""The steering step. Each call to a chat model runs it, sync, async or streaming."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from langchain_core.language_models.chat_models import generate_from_stream
from langchain_core.messages import AIMessage, BaseMessage
from langchain_core.outputs import ChatResult

from seqwm_langchain.agents import stamp
from seqwm_langchain.agents.marker import Marker
from seqwm_langchain.agents.outputs import Toolkit
from seqwm_langchain.backbones.loading import AutoBackbone
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft, as_chunk, broken_calls
from seqwm_langchain.calls.effects import why_not_twice
from seqwm_langchain.calls.plan import Plan, blocking
from seqwm_langchain.calls.progress import reporting_the_winner
from seqwm_langchain.calls.reply import Reply
from seqwm_langchain.core.decision import Choice, Decision
from seqwm_langchain.core.history import History
from seqwm_langchain.logs.trace.line import FIELD, now, with_drafts

_AUTO: WeakKeyDictionary[Marker, AutoBackbone] = WeakKeyDictionary()
_WARNINGS = {
    "temperature_0": (
        "At temperature 0 the model has no choice to mark, so its steps are unmarked. Raise it, "
        "or, with several tools, set Watermark(temperature=0.7) for the tool choice alone."
    ),
    "no_tool_list": (
        "The model is not given its tools as `tools`, so its calls are recorded but not marked. "
        "Wrap the model first, and then call bind_tools."
    ),
}


@dataclass(frozen=True, repr=False)
class Step:
    """How to steer a model call.

    Attributes:
        toolkit: What is known of the tools that were bound to the model.
        conversation: All messages, if the model is shown only some.
        enabled: Whether marking is on for this run.
        structured: Whether the call comes from `with_structured_output`, and so is no action.
        whole_calls: Whether the agent drops a streamed call whose arguments broke off.
    """

    mark: Marker
    toolkit: Toolkit = field(default_factory=Toolkit)
    conversation: Sequence[BaseMessage] | None = None
    enabled: bool = True
    structured: bool = False
    whole_calls: bool = False

    def run(self, call: ModelCall) -> Plan[ChatResult]:
        """Answer `call`, record the turn, and yield whatever has not been streamed yet."""
        if self.structured:
            reply = yield from self._unsteered(call)
            self.mark.ledger.idle("structured_output" if self.enabled else "disabled")
        else:
            call = replace(call, choice_temperature=self.mark.temperature, bound=self.toolkit.names)
            reply = yield from self._marked(call)
        yield from reply.unsent or ()
        return reply.result

    def _marked(self, call: ModelCall) -> Plan[Reply]:
        mark, outputs = self.mark, self.toolkit.outputs(call)
        began = now()
        history = stamp.history_of(self.conversation or call.messages, mark.scheme)
        forced = call.allowed != call.offered
        decision = mark.decision(history, call.offered, outputs=outputs, forced=forced)
        obstacle = self._obstacle(call, decision)
        reply = yield from self._unsteered(call) if obstacle else self._steer(call, decision)
        if not reply.result.generations or not isinstance(reply.message, AIMessage):
            return reply
        if call.streaming and reply.unsent is None:
            reply.unsent = [as_chunk(reply.message)]
            reply.result = generate_from_stream(iter(reply.unsent))

        own = stamp.spending(reply.spent)
        if reply.spent:
            mark.ledger.spend(reply.spent["input_tokens"], reply.spent["output_tokens"])
        if reply.fallback:
            mark.ledger.fall_back(reply.fallback)
        message = self._as_run(reply)
        if not message.tool_calls:
            cause = obstacle if obstacle in ("disabled", "no_tool_list") else "no_call"
            mark.ledger.idle("invalid_call" if message.invalid_tool_calls else cause)
            if FIELD in message.response_metadata:
                return reply
            own |= stamp.carrying(history) if history.position else {}
        elif stamp.own_line(message, history):
            return reply  # It comes from a marked model inside this one, and was recorded there.
        else:
            choice = _choice(message, reply, outputs, obstacle)
            own |= yield from self._record(history, call, message, choice, reply, began)
        if own:
            stamp.attach(reply, own)
        return reply

    def _obstacle(self, call: ModelCall, decision: Decision) -> str | None:
        """Why neither draw can mark this call, so that the backbone is spared it."""
        if not self.enabled:
            return "disabled"
        if not call.offered:
            return "no_tool_list"
        if (call.setting("n") or call.setting("candidate_count") or 1) != 1:
            return "several_answers"
        if decision.obstacle and not any(map(decision.keys_calls_of, call.allowed)):
            return decision.obstacle
        # A temperature for the choice never heats the arguments.
        if call.temperature == 0 and (decision.obstacle or not call.choice_temperature):
            return "temperature_0"
        return None

    def _steer(self, call: ModelCall, decision: Decision) -> Plan[Reply]:
        mark = self.mark
        auto = _AUTO.get(mark) or _AUTO.setdefault(mark, AutoBackbone())
        backbone = mark.backbone or auto.of(call.model)
        if fault := why_not_twice(call, mark.repeatable, stateless=backbone.stateless):
            return replace((yield from Draft(call).unsteered()), fault=fault)
        return (yield from reporting_the_winner(call, lambda own: backbone.steer(own, decision)))

    def _unsteered(self, call: ModelCall) -> Plan[Reply]:
        backbone = self.mark.backbone
        return backbone.unsteered(call) if backbone else Draft(call).unsteered()

    def _as_run(self, reply: Reply) -> AIMessage:
        """The answer, with the calls that the agent will run."""
        message = reply.message
        if self.whole_calls and (broken := broken_calls([*reply.sent, *(reply.unsent or ())])):
            calls = [call for call in message.tool_calls if call["id"] not in broken]
            return message.model_copy(update={"tool_calls": calls})
        return message

    def _record(
        self,
        history: History,
        call: ModelCall,
        message: AIMessage,
        choice: Choice,
        reply: Reply,
        began: str,
    ) -> Plan[dict[str, Any]]:
        scheme, ledger = self.mark.scheme, self.mark.ledger
        ledger.count(choice, swapped=reply.swapped)
        if choice.unmarked in _WARNINGS:
            ledger.warn(choice.unmarked, _WARNINGS[choice.unmarked])
        elif reply.fault and choice.unmarked != "structured_output":
            ledger.fault(reply.fault)
        turn = choice.turn(stamp.actions_of(message), call.offered or None, scheme)
        turn.time, turn.fingerprint = began, self.mark.fingerprint
        line, own = stamp.line_and_stamp(history, message, turn, scheme)
        if ledger.writer:
            line = with_drafts(
                line, choice.drafts, stamp.request_text(self.conversation or call.messages)
            )
            yield from blocking(partial(ledger.write, line))
        return own


def _choice(
    message: AIMessage, reply: Reply, outputs: frozenset[str], obstacle: str | None
) -> Choice:
    """What became of the call that the agent makes first."""
    name = message.tool_calls[0]["name"]
    if name in outputs:
        return Choice(name, unmarked="structured_output")
    if reply.choice and (reply.choice.drawn or reply.choice.name == name):
        return reply.choice
    return Choice(
        name, unmarked=obstacle or (reply.fault.reason if reply.fault else "invalid_call")
    )
