"""The backbone for models in this process, which can simply be asked for their probabilities."""

import math
from typing import cast

from langchain_core.messages import ToolCall, UsageMetadata
from langchain_core.messages.ai import add_usage, subtract_usage
from langchain_core.outputs import ChatResult

from seqwm_langchain.backbones.base import HELD_ANSWER, Backbone
from seqwm_langchain.backbones.local.direct import DirectChatModel, functions_of
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.faults import as_fault
from seqwm_langchain.calls.plan import Plan, blocking
from seqwm_langchain.calls.reply import Reply, first_tool, message_of
from seqwm_langchain.core.decision import Choice, Decision, normalised
from seqwm_langchain.core.errors import MarkingError


class DirectBackbone(Backbone):
    """Steers a `DirectChatModel`."""

    stateless = True

    def steer(self, call: ModelCall, decision: Decision) -> Plan[Reply]:
        draft = Draft(call, HELD_ANSWER if decision.kinds else None)
        writer, reply, fault = _Writer(call, decision), None, None
        try:
            message = message_of((yield from draft.finish()))
            try:
                if decision.answer(message):
                    reply = yield from writer.answer(draft)
                elif name := first_tool(message):
                    reply = yield from self._call(call, decision, draft, writer, name)
            except Exception as error:
                fault = as_fault(error, "Scoring", "scoring_failed")
            reply = reply or (yield from draft.keep())
        finally:
            yield from draft.close()
        reply.choice, reply.fault = writer.choice, fault
        reply.swapped = first_tool(reply.message) != first_tool(message)
        reply.spend(writer.spent)
        return reply

    def drafts(self, call: ModelCall) -> tuple[int, bool]:
        return cast(DirectChatModel, call.model).samples, False

    def _call(
        self, call: ModelCall, decision: Decision, draft: Draft, writer: "_Writer", name: str
    ) -> Plan[Reply | None]:
        """Both draws. Returns the winner, unless that is the draft."""
        if call.temperature == 0 and (decision.skip_reason or not call.choice_temperature):
            writer.choice = Choice(name, unmarked="temperature_0")
        else:
            masses = {} if decision.skip_reason_for(name) else (yield from self.probabilities(call))
            writer.choice = call.drew(decision.choose(masses, name))
        own = draft.held().message.tool_calls
        calls = yield from writer.draw(writer.choice, own)
        return None if calls == own else draft.replace(calls)

    def probabilities(self, call: ModelCall) -> Plan[dict[str, float]]:
        model, functions = cast(DirectChatModel, call.model), functions_of(call.kwargs)
        masses = yield from blocking(lambda: model.tool_probabilities(call.messages, functions))
        masses = normalised(masses, call.choice_temperature or call.temperature)
        return {name: masses.get(name, 0.0) for name in call.offered}


class _Writer:
    """Has the model write the candidates, and counts their tokens.

    Attributes:
        choice: The draws so far. They are recorded even if their winner cannot be written.
    """

    def __init__(self, call: ModelCall, decision: Decision) -> None:
        self.spent: UsageMetadata | None = None
        self.choice: Choice | None = None
        self._call, self._decision = call, decision
        self._count = decision.drafts(cast(DirectChatModel, call.model).samples)

    def draw(self, choice: Choice, own: list[ToolCall]) -> Plan[list[ToolCall]]:
        """The turn's calls, led by the one that the call draw picks."""
        call, decision, name = self._call, self._decision, choice.name
        if name in (names := [each["name"] for each in own]):
            index = names.index(name)
            first, rest = own[index], [*own[:index], *own[index + 1 :]]
        else:
            # These models write each call of a turn apart, so the later ones stay.
            first, rest = (yield from self._write(call, name)), own[1:]
        samples = [first]
        if call.temperature == 0 and (heat := decision.argument_temperature(name)):
            call, samples = call.but(temperature=heat), []
        if self._count == 1 or call.temperature == 0 or not decision.keys_calls_of(name):
            return [first, *rest]
        while len(samples) < self._count:
            samples.append((yield from self._write(call, name)))
        index, self.choice = decision.draw_call(choice, [each["args"] for each in samples])
        call.drew(self.choice)
        return [{**first, "args": samples[index]["args"]}, *rest]

    def answer(self, draft: Draft) -> Plan[Reply | None]:
        """The draw among whole answers. Returns the winner, unless that is the draft."""
        replies = [draft.held()]
        own = self._decision.answer(replies[0].message)
        if own and (draft.spoke or self._call.temperature == 0):
            reason = "text_streamed" if draft.spoke else "temperature_0"
            self.choice = Choice(own.name, unmarked=reason)
            return None
        while len(replies) < self._count:
            replies.append(Reply((yield from self._generate(self._call))))
        # Text beyond this would have gone out, had it been the agent's own.
        longest = HELD_ANSWER if self._call.streaming else math.inf
        messages = [each.message for each in replies]
        found = [self._decision.answer(m) if len(m.text) <= longest else None for m in messages]
        index, self.choice = self._decision.draw_answer(found)
        self._call.drew(self.choice)
        if self.spent:
            paid = add_usage(self.spent, messages[0].usage_metadata)
            self.spent = subtract_usage(paid, messages[index].usage_metadata)
        return replies[index] if index else None

    def _write(self, call: ModelCall, name: str) -> Plan[ToolCall]:
        message = message_of((yield from self._generate(call.but(tool_choice=name))))
        for each in message.tool_calls:
            if each["name"] == name:
                return each
        raise MarkingError(
            f"The model was told to call {name!r} and wrote no valid call to it. "
            "If it cannot be forced to call a tool, use SampledBackbone.",
            "rewrite_ignored",
        )

    def _generate(self, call: ModelCall) -> Plan[ChatResult]:
        result = yield from call.generate()
        self.spent = add_usage(self.spent, message_of(result).usage_metadata)
        return result
