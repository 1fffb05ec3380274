"""`SampledBackbone`: the key picks one of several whole answers."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

from langchain_core.messages import AIMessage
from langchain_core.messages.ai import add_usage, subtract_usage

from seqwm_langchain.backbones.base import Backbone
from seqwm_langchain.backbones.contest import entrants, settle, settle_call
from seqwm_langchain.backbones.sampled.sampler import Answer, Endpoint, Sampler
from seqwm_langchain.backbones.sampled.throttle import Throttle
from seqwm_langchain.calls import internals
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.calls.reply import Reply, first_tool
from seqwm_langchain.core.decision import Choice, Decision, normalised
from seqwm_langchain.core.errors import InputError, MarkingError

_USUAL_PREAMBLE = 300


class SampledBackbone(Backbone):
    """Marks any chat model, at the price of `samples` drafts on each turn with a tool call.

    The key picks the tool by its frequency among the drafts, and then one of that tool's calls.
    The agent gets that draft whole. Its own draft comes first, and decides whether to stop.

    Args:
        samples: The drafts for each turn. More give a stronger mark.
        timeout: The seconds to wait for the other drafts.

    Attributes:
        longest: A draft with more characters of arguments stands, and such rivals are dropped.
    """

    longest = math.inf

    def __init__(self, samples: int = 4, *, timeout: float = 60.0) -> None:
        if isinstance(samples, bool) or not isinstance(samples, int) or not 2 <= samples <= 128:
            raise InputError(f"`samples` must be a whole number from 2 to 128, not {samples!r}.")
        if not isinstance(timeout, int | float) or not 0 < timeout < math.inf:
            raise InputError(f"`timeout` must be a number of seconds above 0, not {timeout!r}.")
        self.samples = samples
        self._timeout = timeout
        self._endpoints: dict[str, Endpoint] = {}

    def steer(self, call: ModelCall, decision: Decision) -> Plan[Reply]:
        call = replace(call, may_be_discarded=True)
        sampler = self._sampler(call, patience_for(call))
        answers = yield from sampler.own(call, self._wanted(call, decision))
        return (yield from self._settle(sampler, answers, call, decision))

    def unsteered(self, call: ModelCall) -> Plan[Reply]:
        return self._sampler(call, None).patiently(call, Draft.unsteered)

    def against(self, draft: Draft, call: ModelCall, decision: Decision) -> Plan[Reply]:
        """`steer`, where the agent's own draft is at hand. The rivals are made from `call`."""
        call = replace(call, may_be_discarded=True)
        sampler = self._sampler(call, draft.patience)
        return (
            yield from self._settle(sampler, [(yield from sampler.read(draft))], call, decision)
        )

    def probabilities(self, call: ModelCall) -> Plan[dict[str, float]]:
        call = replace(_heated(call) or call, may_be_discarded=True)
        sampler = self._sampler(call, None)
        answers = yield from sampler.own(call, self.samples)
        answers += yield from sampler.rivals(call, self.samples - len(answers))
        if len(answers) < self.samples and sampler.fault:
            raise sampler.fault
        counts = Counter(first_tool(answer.reply.message) for answer in answers)
        return normalised({name: counts[name] + 0.5 / len(call.offered) for name in call.offered})

    def _wanted(self, call: ModelCall, decision: Decision) -> int:
        """How many drafts to take at the agent's own settings."""
        # Beside heated drafts, they serve the call draw alone.
        keyed = call.temperature != 0 and any(map(decision.keys_calls_of, call.allowed))
        return decision.drafts(self.samples) if keyed or not _heated(call) else 1

    def _settle(
        self, sampler: Sampler, answers: list[Answer], call: ModelCall, decision: Decision
    ) -> Plan[Reply]:
        reply, flaw = answers[0]
        name = first_tool(reply.message)
        if name and (flaw or (decision.standing(name) and not decision.keys_calls_of(name))):
            reply.choice = Choice(name, unmarked=flaw or decision.standing(name))
        elif name:
            answers += yield from sampler.rivals(call, self._wanted(call, decision) - len(answers))
            if not decision.obstacle and (heat := _heated(call)):
                reply = yield from self._with_heat(sampler, call, heat, answers, decision)
            elif len(answers) == 1:
                reply.fault = sampler.fault
            else:
                reply = _winner(answers, *settle(_messages(answers), decision))
            reply.swapped = first_tool(reply.message) != name
        if usages := [usage for usage in sampler.usages if usage]:
            reply.spend(subtract_usage(reduce(add_usage, usages), reply.message.usage_metadata))
        return reply

    def _with_heat(
        self,
        sampler: Sampler,
        call: ModelCall,
        heat: ModelCall,
        answers: list[Answer],
        decision: Decision,
    ) -> Plan[Reply]:
        """Heated drafts pick the tool. Its arguments come from the agent's own settings."""
        own = answers[0]
        hot = [own, *(yield from sampler.rivals(heat, self.samples))]
        if len(hot) == len(answers) == 1:
            return replace(own.reply, fault=sampler.fault)
        if len(hot) == 1:  # Some models take no other temperature, such as while they think.
            reply = _winner(answers, *settle(_messages(answers), decision))
            return replace(reply, fallback=_without_heat(sampler.fault))
        names = entrants(_messages(hot), decision)
        sample = [name for index, name in names.items() if index and not decision.standing(name)]
        choice = decision.choose(Counter(sample or [names[0]]), (sample or [names[0]])[0])
        if choice.name in entrants(_messages(answers), decision).values():
            if len(answers) == 1:
                return replace(own.reply, choice=choice)
            return _winner(answers, *settle_call(_messages(answers), decision, choice))
        forced = _forced(call, choice.name)
        others = [own, *((yield from sampler.rivals(forced, 1)) if forced else ()), *hot[1:]]
        places = entrants(_messages(others), decision)
        return _winner(others, next(i for i in places if places[i] == choice.name), choice)

    def _sampler(self, call: ModelCall, patience: int | None) -> Sampler:
        model = call.model
        address = call.setting("openai_api_base") or call.setting("base_url")
        identity = f"{type(model)} {address} {internals.model_name(model, call.kwargs)}"
        endpoint = self._endpoints.setdefault(identity, Endpoint(Throttle()))
        return Sampler(endpoint, patience, self._timeout, self.longest)


def _messages(answers: list[Answer]) -> list[AIMessage]:
    """The answers, with one that calls nothing in the place of each that cannot compete."""
    return [AIMessage("") if answer.flaw else answer.reply.message for answer in answers]


def _winner(answers: list[Answer], index: int, choice: Choice | None) -> Reply:
    return replace(answers[index].reply, choice=choice)


def patience_for(call: ModelCall) -> int:
    """How much streamed text to hold back, in case it only leads up to a call.

    Text that has gone out binds the turn to its draft. The limit is set before the model is asked,
    from what it wrote before its earlier calls, so it treats every draft alike.
    """
    earlier = [len(m.text) for m in call.messages if isinstance(m, AIMessage) and m.tool_calls]
    return max(_USUAL_PREAMBLE, 2 * max(earlier, default=0)) if any(earlier or [1]) else 0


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
