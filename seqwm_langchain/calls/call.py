"""One call that an agent makes to its chat model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from langchain_core.callbacks import AsyncCallbackManagerForLLMRun, CallbackManagerForLLMRun
from langchain_core.globals import get_llm_cache
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage
from langchain_core.outputs import ChatResult
from langchain_core.runnables.config import var_child_runnable_config

from seqwm_langchain.calls.plan import Plan, perform

_FREE_CHOICES = (None, True, False, "auto", "any", "required")


@dataclass(frozen=True)
class ModelCall:
    """The model's inputs. Made from here, a call is seen by no callback, stream or tracer.

    Attributes:
        streaming: Whether the caller takes the answer in chunks.
        choice_temperature: The temperature of the tool choice, if not the model's own.
        bound: The tools given to `bind_tools`, for a model that keeps them to itself.
        may_be_discarded: Whether to hide from callbacks the models that this one calls, too.
    """

    model: BaseChatModel
    messages: list[BaseMessage]
    stop: list[str] | None = None
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    streaming: bool = False
    choice_temperature: float | None = None
    bound: tuple[str, ...] = ()
    may_be_discarded: bool = False

    @cached_property
    def offered(self) -> tuple[str, ...]:
        """The names of the offered tools."""
        return offered_names(self.kwargs) or self.bound

    @property
    def leaves_choice(self) -> bool:
        """Whether `tool_choice` lets the model pick among all the offered tools."""
        choice = self.kwargs.get("tool_choice")
        if isinstance(choice, Mapping):  # Anthropic's {"type": "any"}, Bedrock's {"any": {}}
            choice = choice.get("type") or next(iter(choice), None)
        return choice in _FREE_CHOICES

    @property
    def temperature(self) -> float | None:
        """The model's own temperature, if it is set."""
        value = self.kwargs.get("temperature", getattr(self.model, "temperature", None))
        return value if isinstance(value, int | float) else None

    def but(self, **kwargs: Any) -> Self:
        """This call, with other keyword arguments."""
        return replace(self, kwargs={**self.kwargs, **kwargs})

    def generate(self) -> Plan[ChatResult]:
        """Get a whole answer."""
        model = self.model
        # The wrapper caches the marked answer. Drafts must be fresh, or they would all be alike.
        if model.cache is not False and (model.cache is not None or get_llm_cache() is not None):
            model = model.model_copy(update={"cache": False})

        def run() -> ChatResult:
            manager = CallbackManagerForLLMRun.get_noop_manager()
            with self._inherited_callbacks():
                return model._generate_with_cache(self.messages, self.stop, manager, **self.kwargs)

        async def arun() -> ChatResult:
            manager = AsyncCallbackManagerForLLMRun.get_noop_manager()
            with self._inherited_callbacks():
                return await model._agenerate_with_cache(
                    self.messages, self.stop, manager, **self.kwargs
                )

        return perform(run, arun)

    @contextmanager
    def _inherited_callbacks(self) -> Iterator[None]:
        config = var_child_runnable_config.get()
        token = var_child_runnable_config.set(
            {**config, "callbacks": None} if config and self.may_be_discarded else config
        )
        try:
            yield
        finally:
            var_child_runnable_config.reset(token)


def offered_names(parameters: Mapping[str, Any]) -> tuple[str, ...]:
    """The tool names among a call's parameters, however the provider writes them."""
    return tuple(dict.fromkeys(_names(parameters.get("tools") or ())))


def _names(tool: Any) -> list[str]:
    if isinstance(tool, str):
        return [tool]
    if isinstance(tool, (dict, Mapping)):
        inner = tool.get("function") or tool.get("toolSpec") or tool.get("function_declarations")
        return _names(inner or tool.get("name"))
    if isinstance(tool, (list, tuple)):
        return [name for each in tool for name in _names(each)]
    if tool is None:
        return []
    inner = getattr(tool, "function_declarations", None) or getattr(tool, "name", None)
    return _names(inner or getattr(tool, "__name__", None))
