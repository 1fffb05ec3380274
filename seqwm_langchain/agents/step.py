"""The steering step. Every way in runs this one, sync, async or streaming."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from langchain_core.messages import AIMessageChunk, BaseMessage
from langchain_core.outputs import ChatGenerationChunk, ChatResult

from seqwm_langchain.agents import stamp
from seqwm_langchain.agents.watermark import Watermark
from seqwm_langchain.backbones.loading import AutoBackbone
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft, as_chunk
from seqwm_langchain.calls.plan import Plan, blocking
from seqwm_langchain.calls.reply import Reply
from seqwm_langchain.core.decision import Choice, Decision
from seqwm_langchain.core.history import History
from seqwm_langchain.logs.trace.line import FIELD

_AUTO: WeakKeyDictionary[Watermark, AutoBackbone] = WeakKeyDictionary()
_TEMPERATURE_0 = (
    "At temperature 0 the model has no choice to mark, so its steps are unmarked. "
    "Watermark(temperature=0.7) sets the temperature of the tool choice alone."
)


@dataclass(frozen=True, repr=False)
class Step:
    """How to steer a model call.

    Attributes:
        output_tools: Tools that stand for the final answer. Whether to stop is never steered.
        conversation: All messages, if the model is shown only some.
        enabled: Whether marking is on for this run.
        bound: The names of the tools that were bound to the model.
    """

    mark: Watermark
    output_tools: Collection[str] = ()
    conversation: Sequence[BaseMessage] | None = None
    enabled: bool = True
    bound: tuple[str, ...] = ()

    def run(self, call: ModelCall) -> Plan[ChatResult]:
        """Answer `call`, record the turn, and yield whatever has not been streamed yet."""
        mark = self.mark
        call = replace(call, choice_temperature=mark.temperature, bound=self.bound)
        history = stamp.history_of(self.conversation or call.messages, mark.scheme)
        exclude = mark.exclude.union(self._outputs(call))
        forced = call.allowed != call.offered
        decision = Decision(mark._key, mark.scheme, history, call.offered, exclude, forced=forced)

        if obstacle := self._obstacle(call, decision):
            reply = yield from Draft(call).unsteered()
        else:
            auto = _AUTO.get(mark) or _AUTO.setdefault(mark, AutoBackbone())
            reply = yield from (mark.backbone or auto.of(call.model)).steer(call, decision)

        if reply.spent:
            mark._ledger.spend(reply.spent["input_tokens"], reply.spent["output_tokens"])
        if reply.fallback:
            mark._ledger.fall_back(reply.fallback)
        # A model that calls a marked model inside has been marked and recorded there.
        if reply.message.tool_calls and not stamp.own_line(reply.message, history):
            _attach(reply, (yield from self._record(history, call, reply, obstacle)))
        elif history.position and FIELD not in reply.message.response_metadata:
            _attach(reply, stamp.carrying(history))
        if call.streaming:
            yield from [as_chunk(reply.message)] if reply.unsent is None else reply.unsent
        return reply.result

    def _obstacle(self, call: ModelCall, decision: Decision) -> str | None:
        """Why neither draw can mark this call, so that the backbone is spared it."""
        if not self.enabled:
            return "disabled"
        if not call.offered:
            return "no_tool_list"
        if (call.kwargs.get("n") or getattr(call.model, "n", None) or 1) != 1:
            return "several_answers"
        if decision.obstacle and not any(map(decision.keys_calls_of, call.allowed)):
            return decision.obstacle
        # A temperature for the choice never heats the arguments.
        if call.temperature == 0 and (decision.obstacle or not call.choice_temperature):
            return "temperature_0"
        return None

    def _outputs(self, call: ModelCall) -> Collection[str]:
        """The tools that stand for an answer: a response format, or a schema that is forced."""
        if call.must_call and len(call.allowed) == 1 and call.allowed[0][0].isupper():
            return {*self.output_tools, *call.allowed}
        return self.output_tools

    def _record(
        self, history: History, call: ModelCall, reply: Reply, obstacle: str | None
    ) -> Plan[dict[str, Any]]:
        mark, ledger = self.mark, self.mark._ledger
        calls = stamp.actions_of(reply.message)
        choice = reply.choice
        if calls[0].name in self._outputs(call):
            choice = Choice(calls[0].name, unmarked="structured_output")
        elif not choice or choice.name != calls[0].name:
            reason = obstacle or (reply.fault.reason if reply.fault else "invalid_call")
            choice = Choice(calls[0].name, unmarked=reason)
        ledger.count(choice.unmarked, swapped=reply.swapped)
        if choice.unmarked == "temperature_0":
            ledger.warn("temperature_0", _TEMPERATURE_0)
        elif choice.unmarked == "no_tool_list":
            ledger.warn(
                "no_tool_list",
                f"{type(call.model).__name__} is not given its tools as `tools`, so its calls "
                "are recorded but not marked. Wrap the model first, and then call bind_tools.",
            )
        elif reply.fault:
            ledger.fault(reply.fault)

        turn = choice.turn(calls, call.offered or None, mark.scheme)
        line, own = stamp.line_and_stamp(history, reply.message, turn, mark.scheme)
        if ledger.writer:
            yield from blocking(partial(ledger.write, line))
        return own


def _attach(reply: Reply, own: dict[str, Any]) -> None:
    # A copy, because a model may hand out the same message object again.
    metadata = reply.message.response_metadata | {FIELD: own}
    reply.result.generations[0].message = reply.message.model_copy(
        update={"response_metadata": metadata}
    )
    if reply.unsent is None:
        return
    if not reply.unsent:
        last = AIMessageChunk(
            content=[] if isinstance(reply.message.content, list) else "", chunk_position="last"
        )
        reply.unsent.append(ChatGenerationChunk(message=last))
    reply.unsent[-1].message.response_metadata[FIELD] = own
