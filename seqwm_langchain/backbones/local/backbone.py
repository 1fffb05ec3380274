"""The backbone for models in this process, which can simply be asked for their probabilities."""

from typing import cast

from langchain_core.messages import ToolCall

from seqwm_langchain.backbones.base import Backbone
from seqwm_langchain.backbones.local.direct import DirectChatModel, functions_of
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.faults import as_fault
from seqwm_langchain.calls.plan import Plan, blocking
from seqwm_langchain.calls.reply import Reply, first_tool, message_of
from seqwm_langchain.core.actions import digest
from seqwm_langchain.core.decision import Choice, Decision, normalised
from seqwm_langchain.core.errors import MarkingError


class DirectBackbone(Backbone):
    """Steers a `DirectChatModel`."""

    stateless = True

    def steer(self, call: ModelCall, decision: Decision) -> Plan[Reply]:
        draft = Draft(call)
        try:
            message = message_of((yield from draft.finish()))
            own, choice, fault = message.tool_calls, None, None
            calls = own
            try:
                if first_tool(message):
                    calls, choice = yield from self._draws(call, decision, own)
            except Exception as error:
                fault = as_fault(error, "Scoring", "scoring_failed")
            reply = (yield from draft.keep()) if calls == own else draft.replace(calls)
        finally:
            yield from draft.close()
        reply.choice, reply.fault = choice, fault
        reply.swapped = bool(choice and choice.name != own[0]["name"])
        return reply

    def probabilities(self, call: ModelCall) -> Plan[dict[str, float]]:
        model, functions = cast(DirectChatModel, call.model), functions_of(call.kwargs)
        masses = yield from blocking(lambda: model.tool_probabilities(call.messages, functions))
        masses = normalised(masses, call.choice_temperature or call.temperature)
        return {name: masses.get(name, 0.0) for name in call.offered}

    def _draws(
        self, call: ModelCall, decision: Decision, own: list[ToolCall]
    ) -> Plan[tuple[list[ToolCall], Choice]]:
        """The turn's calls after the tool draw and the call draw."""
        name = own[0]["name"]
        masses = {} if decision.standing(name) else (yield from self.probabilities(call))
        choice = decision.choose(masses, name)
        first, *rest = yield from _led_by(choice.name, call, decision, own)
        model = cast(DirectChatModel, call.model)
        if model.samples == 1 or call.temperature == 0 or not decision.keys_calls_of(choice.name):
            return [first, *rest], choice
        [function] = [each for each in functions_of(call.kwargs) if each["name"] == choice.name]
        temperature = call.temperature or model.temperature
        rivals = yield from blocking(
            lambda: model.write_arguments(call.messages, function, temperature, model.samples - 1)
        )
        samples = [first["args"], *rivals]
        index, choice = decision.choose_call(choice, list(map(digest, samples)))
        return [{**first, "args": samples[index]}, *rest], choice


def _led_by(
    winner: str, call: ModelCall, decision: Decision, own: list[ToolCall]
) -> Plan[list[ToolCall]]:
    """The draft's calls with the winner's moved to the front, or else a new call to it."""
    if winner in (names := [each["name"] for each in own]):
        index = names.index(winner)
        return [own[index], *own[:index], *own[index + 1 :]]
    message = message_of((yield from call.but(tool_choice=winner).generate()))
    if first_tool(message) != winner:
        raise MarkingError(
            f"The model was told to call {winner!r} and wrote no valid call to it. "
            "If it cannot be forced to call a tool, use SampledBackbone.",
            "rewrite_ignored",
        )
    # An excluded tool is never swapped out, wherever it stands in the turn.
    return [message.tool_calls[0], *[each for each in own if each["name"] in decision.exclude]]
