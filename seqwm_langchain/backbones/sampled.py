"""The backbone for models without logprobs: sample several drafts and count their tools."""

from collections import Counter
from dataclasses import replace
from functools import reduce

from langchain_core.messages import AIMessage, UsageMetadata
from langchain_core.messages.ai import add_usage
from langchain_core.outputs import ChatResult

from seqwm_langchain.backbones.base import Backbone
from seqwm_langchain.calls import internals
from seqwm_langchain.calls.breaker import Breaker
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.faults import as_fault, is_refusal
from seqwm_langchain.calls.plan import Plan, together
from seqwm_langchain.calls.reply import Reply, first_tool, message_of
from seqwm_langchain.calls.usage import single_out
from seqwm_langchain.core.decision import Decision, normalised
from seqwm_langchain.core.errors import InputError, MarkingError


class SampledBackbone(Backbone):
    """Marks any chat model, at the price of `samples` drafts a turn.

    The tools' frequencies among the drafts stand in for their probabilities, and a whole draft of
    the winner is kept, so the model is never forced. The first draft decides whether to stop.
    Nothing streams until the winner is known.

    Args:
        samples: The drafts for each turn. More give a stronger mark.
    """

    def __init__(self, samples: int = 4) -> None:
        if isinstance(samples, bool) or not isinstance(samples, int) or not 2 <= samples <= 128:
            raise InputError(f"`samples` must be a whole number from 2 to 128, not {samples!r}.")
        self.samples = samples
        self._breaker = Breaker()
        self._without_n: set[str] = set()

    def steer(self, call: ModelCall, decision: Decision) -> Plan[Reply]:
        if _provider_acts(call):
            fault = MarkingError(
                "The provider runs MCP or code tools itself, and would run them for every draft. "
                "Run those tools in the agent instead.",
                "provider_tools",
            )
            return replace((yield from Draft(call).unsteered()), fault=fault)
        return (yield from self._steer(call, decision))

    def _steer(self, call: ModelCall, decision: Decision) -> Plan[Reply]:
        drafts, fault = yield from self._sample(call)
        reply = Reply(drafts[0], fault=fault)
        first = first_tool(reply.message)
        if first and not fault:
            # A rival may stand in only if it has the same excluded calls, which are never swapped.
            own = _excluded(reply.message, decision)
            names = [
                first_tool(message) if _excluded(message, decision) == own else None
                for message in map(message_of, drafts)
            ]
            # With a temperature for the choice, only the drafts at that temperature are counted.
            sample = [n for n in names[-self.samples :] if n and not decision.standing(n)]
            pick = sample[0] if sample and not decision.standing(first) else first
            reply.choice = decision.choose(Counter(sample or [first]), pick)
            index = names.index(reply.choice.name)
            reply.result, reply.swapped = drafts[index], index > 0
        reply.spend(_usage([draft for draft in drafts if draft is not reply.result]))
        return reply

    def probabilities(self, call: ModelCall) -> Plan[dict[str, float]]:
        drafts, fault = yield from self._sample(call)
        if fault:
            raise fault
        counts = Counter(first_tool(message_of(draft)) for draft in drafts)
        return normalised({name: counts[name] + 0.5 / len(call.offered) for name in call.offered})

    def _sample(self, call: ModelCall) -> Plan[tuple[list[ChatResult], MarkingError | None]]:
        """The agent's own draft, then the others, and the fault if one of those failed."""
        call = replace(call, may_be_discarded=True)
        rival = _at_temperature(call, call.choice_temperature) if call.choice_temperature else call
        drafts = (yield from self._in_one_request(call)) if rival is call else []
        missing = self.samples + (rival is not call) - max(len(drafts), 1)
        own = [] if drafts else [call.generate()]
        outcomes = yield from together([*own, *[self._extra(rival) for _ in range(missing)]])
        drafts += [outcome for outcome in outcomes if isinstance(outcome, ChatResult)]
        return drafts, next((o for o in outcomes if isinstance(o, MarkingError)), None)

    def _extra(self, call: ModelCall) -> Plan[ChatResult | MarkingError]:
        try:
            with self._breaker.guard():
                try:
                    return (yield from call.generate())
                except Exception as error:
                    raise as_fault(error, "Sampling a draft", "scoring_failed") from error
        except MarkingError as fault:
            return fault

    def _in_one_request(self, call: ModelCall) -> Plan[list[ChatResult]]:
        model = call.model
        if "n" not in type(model).model_fields or getattr(model, "streaming", False):
            return []
        if "response_format" in call.kwargs:  # One answer that fails to parse would fail them all.
            return []
        identity = f"{type(model)} {internals.model_name(model, call.kwargs)}"
        if identity in self._without_n:
            return []
        try:
            several = replace(call, model=model.model_copy(update={"n": self.samples}))
            result = yield from several.generate()
        except Exception as error:
            if not (isinstance(error, TypeError) or is_refusal(error)):
                raise
            # If the request is at fault rather than `n`, this raises as it would without a mark.
            result = yield from call.generate()
        if len(result.generations) < self.samples:
            self._without_n.add(identity)
        return [single_out(result, index)[0] for index in range(len(result.generations))]


def _provider_acts(call: ModelCall) -> bool:
    """Whether writing a draft can have effects of its own."""
    tools = [tool for tool in call.kwargs.get("tools") or () if isinstance(tool, dict)]
    hosted = any(str(tool.get("type")).startswith(("mcp", "code_")) for tool in tools)
    return hosted or bool(call.kwargs.get("mcp_servers", getattr(call.model, "mcp_servers", None)))


def _at_temperature(call: ModelCall, temperature: float) -> ModelCall:
    if "temperature" in call.kwargs or "temperature" not in type(call.model).model_fields:
        return call.but(temperature=temperature)
    return replace(call, model=call.model.model_copy(update={"temperature": temperature}))


def _excluded(message: AIMessage, decision: Decision) -> list[str]:
    return sorted(call["name"] for call in message.tool_calls if call["name"] in decision.exclude)


def _usage(drafts: list[ChatResult]) -> UsageMetadata | None:
    usages = [usage for draft in drafts if (usage := message_of(draft).usage_metadata)]
    return reduce(add_usage, usages) if usages else None
