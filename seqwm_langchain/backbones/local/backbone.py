"""The backbone for models in this process, which can simply be asked for their probabilities."""

from typing import cast

from langchain_core.messages import ToolCall, UsageMetadata
from langchain_core.messages.ai import add_usage

from seqwm_langchain.backbones.base import Backbone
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
        draft, writer = Draft(call), _Writer(call)
        try:
            message = message_of((yield from draft.finish()))
            calls = own = message.tool_calls
            choice, fault = None, None
            try:
                if name := first_tool(message):
                    masses = (
                        {} if decision.standing(name) else (yield from self.probabilities(call))
                    )
                    calls, choice = yield from writer.draw(
                        decision, decision.choose(masses, name), own
                    )
            except Exception as error:
                fault = as_fault(error, "Scoring", "scoring_failed")
            reply = (yield from draft.keep()) if calls == own else draft.replace(calls)
        finally:
            yield from draft.close()
        reply.choice, reply.fault = choice, fault
        reply.swapped = bool(choice and choice.name != own[0]["name"])
        reply.spend(writer.spent)
        return reply

    def probabilities(self, call: ModelCall) -> Plan[dict[str, float]]:
        model, functions = cast(DirectChatModel, call.model), functions_of(call.kwargs)
        masses = yield from blocking(lambda: model.tool_probabilities(call.messages, functions))
        masses = normalised(masses, call.choice_temperature or call.temperature)
        return {name: masses.get(name, 0.0) for name in call.offered}


class _Writer:
    """Has the model write the winning tool's calls, and counts their tokens."""

    def __init__(self, call: ModelCall) -> None:
        self.spent: UsageMetadata | None = None
        self._call = call

    def draw(
        self, decision: Decision, choice: Choice, own: list[ToolCall]
    ) -> Plan[tuple[list[ToolCall], Choice]]:
        """The turn's calls, led by the one that the call draw picks."""
        if choice.name in (names := [each["name"] for each in own]):
            index = names.index(choice.name)
            samples, rest = [own[index]], [*own[:index], *own[index + 1 :]]
        else:
            samples = [(yield from self._write(choice.name))]
            # An excluded tool is never swapped out, wherever it stands in the turn.
            rest = [each for each in own if each["name"] in decision.exclude]
        count = decision.drafts(cast(DirectChatModel, self._call.model).samples)
        if count == 1 or self._call.temperature == 0 or not decision.keys_calls_of(choice.name):
            return [*samples, *rest], choice
        while len(samples) < count:
            samples.append((yield from self._write(choice.name)))
        index, choice = decision.draw_call(choice, [each["args"] for each in samples])
        return [{**samples[0], "args": samples[index]["args"]}, *rest], choice

    def _write(self, name: str) -> Plan[ToolCall]:
        message = message_of((yield from self._call.but(tool_choice=name).generate()))
        self.spent = add_usage(self.spent, message.usage_metadata)
        for each in message.tool_calls:
            if each["name"] == name:
                return each
        raise MarkingError(
            f"The model was told to call {name!r} and wrote no valid call to it. "
            "If it cannot be forced to call a tool, use SampledBackbone.",
            "rewrite_ignored",
        )
