"""What the models in this process share: they pick a tool, and then write its arguments."""

import random
import uuid
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from langchain_core.language_models import BaseChatModel, LanguageModelInput
from langchain_core.messages import AIMessage, BaseMessage, ToolCall
from langchain_core.runnables import Runnable
from langchain_core.tools import BaseTool
from langchain_core.utils.function_calling import convert_to_openai_tool
from pydantic import Field, PrivateAttr

from seqwm_langchain.core.decision import normalised

Function = dict[str, Any]
"""A tool's name, description and parameters."""


class DirectChatModel(BaseChatModel):
    """A chat model that picks a tool from explicit probabilities, then writes its arguments."""

    temperature: float = Field(default=1.0, ge=0)
    seed: int | None = None
    samples: int = Field(default=4, ge=1, le=128)
    """How many calls of the winning tool the key picks from. With 1 it marks names only."""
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
    def _arguments(
        self, messages: list[BaseMessage], function: Function, temperature: float
    ) -> dict[str, Any]:
        """A sample of the arguments for a call."""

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
        functions = {function["name"]: function for function in functions_of(kwargs)}
        choice = kwargs.get("tool_choice") or "auto"
        if not functions or choice == "none":
            return None
        if choice == "auto" and self._stops(messages, list(functions.values())):
            return None
        temperature = kwargs.get("temperature", self.temperature)
        if choice not in functions:
            masses = self.tool_probabilities(messages, list(functions.values()))
            masses = normalised(masses, temperature or 1e-9)
            choice = self._rng.choices(list(masses), list(masses.values()))[0]
        arguments = self._arguments(messages, functions[choice], temperature)
        return ToolCall(name=choice, args=arguments, id=f"call_{uuid.uuid4().hex}")


def functions_of(kwargs: Mapping[str, Any]) -> list[Function]:
    """The tools among a call's keyword arguments."""
    return [tool["function"] for tool in kwargs.get("tools") or ()]
