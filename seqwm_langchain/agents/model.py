"""The chat-model wrapper that every way in uses."""

from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from langchain_core.callbacks import AsyncCallbackManagerForLLMRun, CallbackManagerForLLMRun
from langchain_core.language_models import BaseChatModel, LangSmithParams, LanguageModelInput
from langchain_core.messages import AIMessage, AIMessageChunk, BaseMessage
from langchain_core.outputs import ChatGenerationChunk, ChatResult, LLMResult
from langchain_core.runnables import Runnable, RunnableConfig, ensure_config
from langchain_core.tools import BaseTool, StructuredTool
from pydantic import Field, PrivateAttr

from seqwm_langchain.agents.step import Step
from seqwm_langchain.calls import plan
from seqwm_langchain.calls.call import ModelCall, offered_names

SWITCH = "seqwm"
"""Run metadata: `False` turns marking off."""
MARKED_BY = "seqwm_watermark"
"""Run metadata: which `Watermark` a model call goes through."""

_SHARED = ("cache", "callbacks", "tags", "verbose", "output_version", "profile")


class WatermarkedChatModel(BaseChatModel):
    """Stands in for `inner`: callbacks, streams and tracers see one run, with the final answer."""

    inner: BaseChatModel = Field(exclude=True)
    # Private, so that nothing that serializes a model can reach the key.
    _step: Step = PrivateAttr()

    def __init__(self, inner: BaseChatModel, step: Step) -> None:
        fields: dict[str, Any] = {name: getattr(inner, name) for name in _SHARED}
        fields["metadata"] = {**(inner.metadata or {}), MARKED_BY: step.mark._id}
        super().__init__(**fields, inner=inner, name=inner.get_name())  # type: ignore[call-arg]
        self._step = step

    def bind_tools(
        self, tools: Sequence[dict[str, Any] | type | Callable[..., Any] | BaseTool], **kwargs: Any
    ) -> Runnable[LanguageModelInput, AIMessage]:
        """Bind tools as the inner model does."""
        from seqwm_langchain.agents.wrapping import wrap_model

        # create_agent offers a response format as a tool that has no function.
        outputs = [
            t.name for t in tools if type(t) is StructuredTool and not (t.func or t.coroutine)
        ]
        step = replace(self._step, output_tools=outputs, bound=offered_names({"tools": tools}))
        return wrap_model(self.inner.bind_tools(tools, **kwargs), step)

    def with_structured_output(
        self, *args: Any, **kwargs: Any
    ) -> Runnable[LanguageModelInput, Any]:
        """The inner model's own: structured output is no action."""
        return self.inner.with_structured_output(*args, **kwargs)

    def _generate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        return plan.run(self._step.run(ModelCall(self.inner, messages, stop, kwargs)))

    async def _agenerate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: AsyncCallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        return await plan.arun(self._step.run(ModelCall(self.inner, messages, stop, kwargs)))

    def _stream(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> Iterator[ChatGenerationChunk]:
        return plan.stream(self._step.run(ModelCall(self.inner, messages, stop, kwargs, True)))

    def _astream(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: AsyncCallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> AsyncIterator[ChatGenerationChunk]:
        return plan.astream(self._step.run(ModelCall(self.inner, messages, stop, kwargs, True)))

    # The run's metadata is known only to the public methods, so they read the switch.

    def generate(self, *args: Any, **kwargs: Any) -> LLMResult:
        return BaseChatModel.generate(self._switched(kwargs), *args, **kwargs)

    async def agenerate(self, *args: Any, **kwargs: Any) -> LLMResult:
        return await BaseChatModel.agenerate(self._switched(kwargs), *args, **kwargs)

    def stream(
        self, input: LanguageModelInput, config: RunnableConfig | None = None, **kwargs: Any
    ) -> Iterator[AIMessageChunk]:
        return BaseChatModel.stream(self._switched(ensure_config(config)), input, config, **kwargs)

    def astream(
        self, input: LanguageModelInput, config: RunnableConfig | None = None, **kwargs: Any
    ) -> AsyncIterator[AIMessageChunk]:
        return BaseChatModel.astream(self._switched(ensure_config(config)), input, config, **kwargs)

    def stream_events(self, input: Any, config: RunnableConfig | None = None, **kwargs: Any) -> Any:
        model = self._switched(ensure_config(config))
        return BaseChatModel.stream_events(model, input, config, **kwargs)

    def astream_events(
        self, input: Any, config: RunnableConfig | None = None, **kwargs: Any
    ) -> Any:
        model = self._switched(ensure_config(config))
        return BaseChatModel.astream_events(model, input, config, **kwargs)

    def _switched(self, config: Mapping[str, Any]) -> Self:
        if (config.get("metadata") or {}).get(SWITCH) is not False:
            return self
        return type(self)(self.inner, replace(self._step, enabled=False))

    # In all else the wrapper answers as the inner model would.

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        return type(self)(self.inner.model_copy(update=update, deep=deep), self._step)

    @property
    def _llm_type(self) -> str:
        return self.inner._llm_type

    @property
    def _serialized(self) -> dict[str, Any]:
        return self.inner._serialized

    @property
    def _identifying_params(self) -> Mapping[str, Any]:
        return self.inner._identifying_params

    def _get_invocation_params(
        self, stop: list[str] | None = None, **kwargs: Any
    ) -> dict[str, Any]:
        return self.inner._get_invocation_params(stop, **kwargs)

    def _get_ls_params(self, stop: list[str] | None = None, **kwargs: Any) -> LangSmithParams:
        return self.inner._get_ls_params(stop, **kwargs)

    def _get_llm_string(self, stop: list[str] | None = None, **kwargs: Any) -> str:
        # A cached answer is good only for the mark that made it.
        own = self.inner._get_llm_string(stop, **kwargs)
        return f"{own}---{self._step.mark!r} {sorted(self._step.mark.exclude)} {self._step.enabled}"

    def _combine_llm_outputs(self, outputs: list[dict[str, Any] | None], /) -> dict[str, Any]:
        return self.inner._combine_llm_outputs(outputs)

    def _should_stream(self, **kwargs: Any) -> bool:
        return self.inner._should_stream(**kwargs)

    def _should_use_protocol_streaming(self, **kwargs: Any) -> bool:
        can_stream = self._should_stream(**{**kwargs, "stream": True})
        return can_stream and self.inner._should_use_protocol_streaming(**kwargs)

    def _requires_finish_signal(self) -> bool:
        return self.inner._requires_finish_signal()

    def get_token_ids(self, text: str) -> list[int]:
        return self.inner.get_token_ids(text)

    def get_num_tokens_from_messages(self, *args: Any, **kwargs: Any) -> int:
        return self.inner.get_num_tokens_from_messages(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            return super().__getattr__(name)  # type: ignore[misc]
        return getattr(self.inner, name)
