"""One call that an agent makes to its chat model."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from langchain_core.language_models import BaseChatModel
from langchain_core.language_models.chat_models import agenerate_from_stream, generate_from_stream
from langchain_core.messages import BaseMessage
from langchain_core.outputs import ChatResult
from langchain_core.runnables.config import var_child_runnable_config

from seqwm_langchain.calls import internals, tools
from seqwm_langchain.calls.plan import Plan, perform
from seqwm_langchain.core.actions import digest
from seqwm_langchain.core.choice import Choice

GROUPS = (
    *("extra_body", "model_kwargs", "options", "generation_config"),
    *("additional_model_request_fields", "additionalModelRequestFields"),
)
"""The settings that hold further settings."""


@dataclass(frozen=True)
class ModelCall:
    """The model's inputs. Made from here, a call is seen by no cache, stream or tracer.

    Attributes:
        streaming: Whether the caller takes the answer in chunks.
        choice_temperature: The temperature of the tool choice, if not the model's own.
        bound: The tools given to `bind_tools`, for a model that keeps them to itself.
        may_be_discarded: Whether to hide from callbacks the models that this one calls, too.
        admitted: Whether the model's rate limiter has let the call through already.
        run_manager: Where the model may report its progress.
        on_drafted: Called whenever a draft of this call has been read to its end.
        on_drawn: Called with the draws so far, in case the step is cut off before it returns them.
    """

    model: BaseChatModel
    messages: list[BaseMessage]
    stop: list[str] | None = None
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    streaming: bool = False
    choice_temperature: float | None = None
    bound: tuple[str, ...] = ()
    may_be_discarded: bool = False
    admitted: bool = False
    run_manager: Any = None
    on_drafted: Callable[[], object] | None = None
    on_drawn: Callable[[Choice], object] | None = None

    @cached_property
    def offered(self) -> tuple[str, ...]:
        """The names of the offered tools."""
        return tools.offered_names(self.kwargs) or self.bound

    @cached_property
    def allowed(self) -> tuple[str, ...]:
        """The offered tools that `tool_choice` lets the model call."""
        return tools.allowed_names(self.kwargs, self.offered)

    @property
    def must_call(self) -> bool:
        """Whether `tool_choice` forbids an answer in text."""
        return tools.must_call(self.kwargs)

    @property
    def temperature(self) -> float | None:
        """The model's own temperature, if it is set."""
        value = self.setting("temperature")
        return value if isinstance(value, int | float) else None

    def setting(self, name: str) -> Any:
        """A field of the request, wherever the agent set it."""
        for place in (self.kwargs, vars(self.model)):
            for group in (*_groups(place).values(), place):
                if group.get(name) is not None:
                    return group[name]
        return None

    def with_setting(self, name: str, value: Any) -> Self:
        """This call, with a field of the request changed in every place that has it."""
        kwargs, fields = (_changes(place, name, value) for place in (self.kwargs, vars(self.model)))
        if not fields:
            return self.but(**kwargs or {name: value})
        return replace(self.but(**kwargs), model=internals.variant(self.model, **fields))

    def but(self, **kwargs: Any) -> Self:
        """This call, with other keyword arguments."""
        return replace(self, kwargs={**self.kwargs, **kwargs})

    def extra(self, number: int) -> Self:
        """The call for one more sample. A fixed seed gives way to one of the sample's own.

        That seed depends on the conversation, so a seeded run repeats, but no two requests share
        their randomness.
        """
        seed = self.setting("seed")
        if seed is None:
            return self
        story = [(m.content, [c["args"] for c in _calls(m)]) for m in self.messages]
        return self.with_setting("seed", int(digest([seed, number, story]), 16) % 2**31)

    def generate(self) -> Plan[ChatResult]:
        """Get a whole answer."""
        inputs = self.model, self.messages, self.stop, self.kwargs
        streams = internals.always_streams(self.model, self.kwargs)

        def run() -> ChatResult:
            with self.hidden():
                if streams:
                    return generate_from_stream(internals.stream(*inputs))
                return internals.generate(*inputs, self.run_manager)

        async def arun() -> ChatResult:
            with self.hidden():
                if streams:
                    return await agenerate_from_stream(internals.astream(*inputs))
                return await internals.agenerate(*inputs, self.run_manager)

        yield from self.admit()
        result = yield from perform(run, arun)
        for generation in result.generations:
            message = generation.message
            metadata = (generation.generation_info or {}) | message.response_metadata
            message.response_metadata = metadata
        return result

    def drew(self, choice: Choice) -> Choice:
        """Report `choice`, and return it. Do so before any more I/O."""
        if self.on_drawn and choice.drawn:
            self.on_drawn(choice)
        return choice

    def admit(self) -> Plan[None]:
        """Wait for the model's rate limiter, unless that is done."""
        if not self.admitted and (limiter := self.model.rate_limiter):
            yield from perform(limiter.acquire, limiter.aacquire)

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """Keep the run's callbacks from the models that this one calls, if it may be discarded."""
        config = var_child_runnable_config.get()
        token = var_child_runnable_config.set(
            {**config, "callbacks": None} if config and self.may_be_discarded else config
        )
        try:
            yield
        finally:
            var_child_runnable_config.reset(token)


def _groups(place: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    return {name: place[name] for name in GROUPS if isinstance(place.get(name), Mapping)}


def _changes(place: Mapping[str, Any], name: str, value: Any) -> dict[str, Any]:
    nested = {k: {**group, name: value} for k, group in _groups(place).items() if name in group}
    return nested | ({name: value} if name in place and (place[name] or not nested) else {})


def _calls(message: BaseMessage) -> list[Any]:
    return getattr(message, "tool_calls", [])
