"""`SampledBackbone`: the key picks one of several whole answers."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from langchain_core.messages import AIMessage

from seqwm_langchain.backbones.base import HELD_ANSWER, Backbone
from seqwm_langchain.backbones.contest import eligible, settle, settle_arguments, settle_call
from seqwm_langchain.backbones.sampled.endpoint import Endpoint
from seqwm_langchain.backbones.sampled.sampler import Answer, Sampler
from seqwm_langchain.calls import internals
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.faults import as_fault
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.calls.reply import Reply, first_tool
from seqwm_langchain.core.actions import canonical_json
from seqwm_langchain.core.decision import Choice, Decision, normalised
from seqwm_langchain.core.errors import InputError, MarkingError

_USUAL_PREAMBLE = 300


class SampledBackbone(Backbone):
    """Marks any chat model, at the price of `samples` drafts on each turn with a tool call.

    The key picks the tool by its frequency among the drafts, and then one of that tool's calls.
    The agent gets that draft whole. Its own draft comes first, and decides whether to stop.

    Args:
        samples: The drafts for each turn. More give a stronger mark.
        timeout: The seconds to wait for all the extra drafts of a turn.

    Attributes:
        longest: A draft with more characters of arguments is kept, and such extras are dropped.
        eager: Whether extra drafts start beside the agent's own when they are sure to be needed.
    """

    longest = math.inf
    eager = False

    def __init__(self, samples: int = 4, *, timeout: float = 60.0) -> None:
        if isinstance(samples, bool) or not isinstance(samples, int) or not 2 <= samples <= 128:
            raise InputError(f"`samples` must be a whole number from 2 to 128, not {samples!r}.")
        if not isinstance(timeout, int | float) or not 0 < timeout < math.inf:
            raise InputError(f"`timeout` must be a number of seconds above 0, not {timeout!r}.")
        self.samples = samples
        self._timeout = timeout
        self._endpoints: dict[str, Endpoint] = {}

    def drafts(self, call: ModelCall) -> tuple[int, bool]:
        endpoint = self._endpoint(call)
        return self.samples, endpoint.takes_n and endpoint.may_try_n(call)

    def steer(
        self, call: ModelCall, decision: Decision, extra: ModelCall | None = None
    ) -> Plan[Reply]:
        """Answer `call` with the winner. Extra drafts are made from `extra`, if it is given."""
        call, extra = (replace(each, may_be_discarded=True) for each in (call, extra or call))
        endpoint = self._endpoint(call)
        sampler = Sampler(endpoint, patience_for(call, decision), self._timeout)
        must_call = call.must_call and all(map(decision.keys_calls_of, call.allowed))
        needed = self.eager and (must_call or decision.only_answers)
        early = call.temperature != 0 and (needed or endpoint.is_slow)
        try:
            if early:
                yield from sampler.start(extra, self._wanted(call, decision))
            own = yield from sampler.own(call)
            return (yield from self._settle(sampler, own, extra, decision))
        finally:
            sampler.close()

    def unsteered(self, call: ModelCall) -> Plan[Reply]:
        return Sampler(self._endpoint(call), None, self._timeout).patiently(call, Draft.unsteered)

    def against(self, draft: Draft, call: ModelCall, decision: Decision) -> Plan[Reply]:
        """`steer`, where the agent's own draft is at hand. Extra drafts are made from `call`."""
        call = replace(call, may_be_discarded=True)
        sampler = Sampler(self._endpoint(call), draft.patience, self._timeout)
        return (yield from self._settle(sampler, (yield from sampler.read(draft)), call, decision))

    def probabilities(self, call: ModelCall) -> Plan[dict[str, float]]:
        call = replace(_heated(call) or call, may_be_discarded=True)
        sampler = Sampler(self._endpoint(call), None, self._timeout)
        try:
            yield from sampler.start(call, self.samples - 1)
            answers = [(yield from sampler.own(call))]
            answers += yield from sampler.extras(call, self.samples - 1)
        finally:
            sampler.close()
        if len(answers) < self.samples and sampler.fault:
            raise sampler.fault
        counts = Counter(first_tool(answer.reply.message) for answer in answers)
        return normalised({name: counts[name] + 0.5 / len(call.offered) for name in call.offered})

    def _wanted(self, call: ModelCall, decision: Decision) -> int:
        """How many extra drafts to take at the agent's own settings."""
        # Beside heated drafts, they serve the call draw alone.
        keyed = decision.kinds or any(map(decision.keys_calls_of, call.allowed))
        useful = call.temperature != 0 and (keyed or not _heated(call))
        return decision.drafts(self.samples) - 1 if useful else 0

    def _settle(
        self, sampler: Sampler, own: Answer, call: ModelCall, decision: Decision
    ) -> Plan[Reply]:
        reply, name = own.reply, first_tool(own.reply.message)
        try:
            if decision.answer(reply.message):
                reply = yield from self._among_answers(sampler, own, call, decision)
            elif name:
                reply = yield from self._among_calls(sampler, own, call, decision)
                if call.temperature == 0 and self._skip_reason(own) in (None, "text_streamed"):
                    reply = yield from self._heat_arguments(sampler, reply, call, decision)
                reply.swapped = first_tool(reply.message) != name
        except Exception as error:  # The agent's answer is there, so nothing may take it away.
            reply = replace(reply, fault=as_fault(error, "Marking the step", "internal_error"))
        sampler.charge(reply)
        return reply

    def _among_answers(
        self, sampler: Sampler, own: Answer, call: ModelCall, decision: Decision
    ) -> Plan[Reply]:
        answer = decision.answer(own.reply.message)
        assert answer is not None
        if reason := own.skip_reason or ("temperature_0" if call.temperature == 0 else None):
            return replace(own.reply, choice=Choice(answer.name, unmarked=reason))
        answers = [own, *(yield from sampler.extras(call, self._wanted(call, decision)))]
        if len(answers) == 1:
            return _alone(own.reply, answer.name, sampler)
        found = [
            None if each.skip_reason else decision.answer(each.reply.message) for each in answers
        ]
        return _winner(answers, *decision.draw_answer(found))

    def _among_calls(
        self, sampler: Sampler, own: Answer, call: ModelCall, decision: Decision
    ) -> Plan[Reply]:
        name, heat = own.reply.message.tool_calls[0]["name"], _heated(call)
        heat = None if decision.skip_reason else heat
        reason = self._skip_reason(own) or (
            not decision.keys_calls_of(name) and decision.skip_reason_for(name)
        )
        if reason or (call.temperature == 0 and not heat):
            return replace(own.reply, choice=Choice(name, unmarked=reason or "temperature_0"))
        answers = [own, *(yield from sampler.extras(call, self._wanted(call, decision)))]
        if heat:
            return (yield from self._with_heat(sampler, call, heat, answers, decision))
        if len(answers) == 1:
            return _alone(own.reply, name, sampler)
        return _winner(answers, *settle(self._messages(answers), decision))

    def _with_heat(
        self,
        sampler: Sampler,
        call: ModelCall,
        heat: ModelCall,
        answers: list[Answer],
        decision: Decision,
    ) -> Plan[Reply]:
        """Heated drafts pick the tool. Its arguments come from the agent's own settings."""
        own, messages = answers[0], self._messages(answers)
        hot = [own, *(yield from sampler.extras(heat, decision.drafts(self.samples)))]
        if len(hot) == len(answers) == 1:
            return _alone(own.reply, messages[0].tool_calls[0]["name"], sampler)
        if len(hot) == 1:  # Some models take no other temperature, such as while they think.
            reply = _winner(answers, *settle(messages, decision))
            return replace(reply, fallback=_without_heat(sampler.fault))
        names = eligible(self._messages(hot), decision)
        sample = [
            name for index, name in names.items() if index and not decision.skip_reason_for(name)
        ]
        choice = decision.choose(Counter(sample or [names[0]]), (sample or [names[0]])[0])
        call.drew(choice)
        if choice.name in eligible(messages, decision).values():
            if len(answers) == 1:
                return replace(own.reply, choice=choice)
            return _winner(answers, *settle_call(messages, decision, choice))
        forced = _forced(call, choice.name)
        others = [own, *((yield from sampler.extras(forced, 1)) if forced else ()), *hot[1:]]
        places = eligible(self._messages(others), decision)
        return _winner(others, next(i for i in places if places[i] == choice.name), choice)

    def _heat_arguments(
        self, sampler: Sampler, reply: Reply, call: ModelCall, decision: Decision
    ) -> Plan[Reply]:
        """Sample the first call's arguments, if the agent allows that for its tool."""
        name = reply.message.tool_calls[0]["name"]
        if not (temperature := decision.argument_temperature(name)):
            return reply
        heat = (_forced(call, name) or call).with_setting("temperature", temperature)
        hot = yield from sampler.extras(heat, decision.drafts(self.samples))
        if not hot and not (reply.choice and reply.choice.drawn):
            return _alone(reply, name, sampler)
        return settle_arguments(reply, self._messages(hot), decision)

    def _skip_reason(self, answer: Answer) -> str | None:
        calls = answer.reply.message.tool_calls if self.longest < math.inf else []
        size = sum(len(canonical_json(call["args"])) for call in calls)
        return answer.skip_reason or ("long_call" if size > self.longest else None)

    def _messages(self, answers: list[Answer]) -> list[AIMessage]:
        """The answers, with one that calls nothing in the place of each that cannot compete."""
        return [
            AIMessage("") if self._skip_reason(each) else each.reply.message for each in answers
        ]

    def _endpoint(self, call: ModelCall) -> Endpoint:
        model = call.model
        address = call.setting("openai_api_base") or call.setting("base_url")
        identity = f"{type(model)} {address} {internals.model_name(model, call.kwargs)}"
        known = self._endpoints.get(identity)
        return known or self._endpoints.setdefault(identity, Endpoint())


def _winner(answers: list[Answer], index: int, choice: Choice | None) -> Reply:
    return replace(answers[index].reply, choice=choice)


def _alone(reply: Reply, name: str, sampler: Sampler) -> Reply:
    """The agent's own answer, where no extra draft came to stand beside it."""
    if sampler.too_slow:
        return replace(reply, choice=Choice(name, unmarked="slow_draft"))
    if sampler.fault:
        return replace(reply, choice=None, fault=sampler.fault)
    return replace(reply, choice=Choice(name, unmarked="text_streamed"))


def patience_for(call: ModelCall, decision: Decision) -> int:
    """How much streamed text to hold back, in case it leads up to a call or is drawn itself.

    Text that has gone out binds the turn to its draft. The limit is set before the model is asked,
    from what it wrote before its earlier calls, so it treats every draft alike.
    """
    earlier = [len(m.text) for m in call.messages if isinstance(m, AIMessage) and m.tool_calls]
    lead_in = max(_USUAL_PREAMBLE, 2 * max(earlier, default=0)) if any(earlier or [1]) else 0
    return max(lead_in, HELD_ANSWER if decision.kinds else 0)


def _heated(call: ModelCall) -> ModelCall | None:
    if call.choice_temperature in (None, call.temperature):
        return None
    return call.with_setting("temperature", call.choice_temperature)


def _without_heat(cause: MarkingError | None) -> MarkingError:
    return MarkingError(
        "No draft came at Watermark(temperature=...), so such steps are marked at the agent's own. "
        f"{cause}",
        cause.reason if cause else "scoring_failed",
    )


def _forced(call: ModelCall, name: str) -> ModelCall | None:
    """`call` with one tool forced, as the model's own class spells that, if it can."""
    if call.setting("thinking"):  # Anthropic's models cannot be forced while they think.
        return None
    try:
        binding: Any = call.model.bind_tools(call.kwargs["tools"], tool_choice=name)
        choice = binding.kwargs["tool_choice"]
    except Exception:
        return None
    own = call.kwargs.get("tool_choice")
    if isinstance(own, Mapping) and isinstance(choice, Mapping):
        choice = {flag: value for flag, value in own.items() if isinstance(value, bool)} | {
            **choice
        }
    return call.but(tool_choice=choice)
