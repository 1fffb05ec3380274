"""The backbone for models in this process, which can simply be asked for their probabilities."""

import random
import uuid
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

from langchain_core.language_models import BaseChatModel, LanguageModelInput
from langchain_core.messages import AIMessage, BaseMessage, ToolCall, UsageMetadata
from langchain_core.runnables import Runnable
from langchain_core.tools import BaseTool
from langchain_core.utils.function_calling import convert_to_openai_tool
from pydantic import Field, PrivateAttr

from seqwm_langchain.backbones.base import Backbone
from seqwm_langchain.backbones.steering import checked, steer
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.plan import Plan, blocking
from seqwm_langchain.calls.reply import Reply, message_of
from seqwm_langchain.core.decision import Choice, Decision, normalised

Function = dict[str, Any]
"""A tool's name, description and parameters."""


class DirectChatModel(BaseChatModel):
    """A chat model that picks a tool from explicit probabilities, then writes its arguments."""

    temperature: float = Field(default=1.0, ge=0)
    seed: int | None = None
    _rng: random.Random = PrivateAttr()

    def model_post_init(self, context: Any) -> None:
        super().model_post_init(context)
        self._rng = random.Random(self.seed)

    @abstractmethod
    def tool_probabilities(
        self, messages: list[BaseMessage], functions: list[Function]
    ) -> Mapping[str, float]:
        """Each tool's probability at temperature 1, given that one is called."""

    @abstractmethod
    def _stops(self, messages: list[BaseMessage], functions: list[Function]) -> bool:
        """Whether to answer in text now."""

    @abstractmethod
    def _arguments(self, messages: list[BaseMessage], function: Function) -> dict[str, Any]:
        """The arguments for a call."""

    def bind_tools(
        self,
        tools: Sequence[dict[str, Any] | type | Callable[..., Any] | BaseTool],
        *,
        tool_choice: str | None = None,
        **kwargs: Any,
    ) -> Runnable[LanguageModelInput, AIMessage]:
        """Offer `tools`. `tool_choice` may be `"any"` or a tool's name."""
        definitions = [convert_to_openai_tool(tool) for tool in tools]
        return self.bind(tools=definitions, tool_choice=tool_choice, **kwargs)

    def _next_call(self, messages: list[BaseMessage], kwargs: Mapping[str, Any]) -> ToolCall | None:
        """Sample a call, or `None` to answer in text."""
        functions = {function["name"]: function for function in _functions(kwargs)}
        choice = kwargs.get("tool_choice") or "auto"
        if not functions or choice == "none":
            return None
        if choice == "auto" and self._stops(messages, list(functions.values())):
            return None
        if choice not in functions:
            temperature = kwargs.get("temperature", self.temperature)
            masses = self.tool_probabilities(messages, list(functions.values()))
            masses = normalised(masses, temperature or 1e-9)
            choice = self._rng.choices(list(masses), list(masses.values()))[0]
        arguments = self._arguments(messages, functions[choice])
        return ToolCall(name=choice, args=arguments, id=f"call_{uuid.uuid4().hex}")


class DirectBackbone(Backbone):
    """Steers a `DirectChatModel`."""

    stateless = True

    def steer(self, call: ModelCall, decision: Decision) -> Plan[Reply]:
        return steer(Draft(call), _Scorer(self, call), decision)

    def probabilities(self, call: ModelCall) -> Plan[dict[str, float]]:
        model, functions = cast(DirectChatModel, call.model), _functions(call.kwargs)
        masses = yield from blocking(lambda: model.tool_probabilities(call.messages, functions))
        masses = normalised(masses, call.choice_temperature or call.temperature)
        return {name: masses.get(name, 0.0) for name in call.offered}


class _Scorer:
    def __init__(self, backbone: DirectBackbone, call: ModelCall) -> None:
        self.usage: UsageMetadata | None = None
        self._backbone = backbone
        self._call = call

    def needs_whole_draft(self, name: str, *, to_rewrite: bool) -> bool:
        return to_rewrite

    def choose(self, decision: Decision, name: str) -> Plan[Choice]:
        return decision.choose((yield from self._backbone.probabilities(self._call)), name)

    def rewrite(self, winner: str) -> Plan[list[ToolCall]]:
        message = message_of((yield from self._call.but(tool_choice=winner).generate()))
        self.usage = message.usage_metadata
        return checked(message, winner)


def _functions(kwargs: Mapping[str, Any]) -> list[Function]:
    return [tool["function"] for tool in kwargs.get("tools") or ()]
