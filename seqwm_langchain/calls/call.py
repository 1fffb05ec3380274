"""One call that an agent makes to its chat model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from langchain_core.globals import get_llm_cache
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage
from langchain_core.outputs import ChatResult
from langchain_core.runnables.config import var_child_runnable_config

from seqwm_langchain.calls import internals
from seqwm_langchain.calls.plan import Plan, perform

_FREE = {"auto", "any", "required"}
_MODES = {*_FREE, "none"}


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

    @cached_property
    def allowed(self) -> tuple[str, ...]:
        """The offered tools that `tool_choice` lets the model call."""
        choice = self.kwargs.get("tool_choice")
        words = set(_words(choice))
        if named := tuple(name for name in self.offered if name in words - _MODES):
            return named
        return self.offered if choice is None or choice is False or words & _FREE else ()

    @property
    def must_call(self) -> bool:
        """Whether `tool_choice` forbids an answer in text."""
        choice = self.kwargs.get("tool_choice")
        return bool(choice and self.allowed) and "auto" not in set(_words(choice))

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
            with self._inherited_callbacks():
                return internals.generate(model, self.messages, self.stop, self.kwargs)

        async def arun() -> ChatResult:
            with self._inherited_callbacks():
                return await internals.agenerate(model, self.messages, self.stop, self.kwargs)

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


def _words(choice: Any) -> Iterator[str]:
    """The modes and names in a `tool_choice`, however the provider nests them."""
    if isinstance(choice, Mapping):
        for field_name, value in choice.items():
            if field_name != "type" or value in _MODES:
                yield from _words(field_name if value == {} else value)
    elif isinstance(choice, list | tuple):
        for each in choice:
            yield from _words(each)
    elif choice is True or isinstance(choice, str):
        yield "any" if choice is True else choice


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
