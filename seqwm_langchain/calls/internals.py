"""Every use of LangChain's private parts, so that a new release of it is checked in one place."""

from collections.abc import AsyncIterator, Iterator, Mapping
from typing import Any

from langchain_core.callbacks import AsyncCallbackManagerForLLMRun, CallbackManagerForLLMRun
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage
from langchain_core.outputs import ChatGenerationChunk, ChatResult

Messages = list[BaseMessage]
Stop = list[str] | None
Kwargs = Mapping[str, Any]


def generate(model: BaseChatModel, messages: Messages, stop: Stop, kwargs: Kwargs) -> ChatResult:
    """A whole answer, through the model's rate limiter, and seen by no callback."""
    manager = CallbackManagerForLLMRun.get_noop_manager()
    return model._generate_with_cache(messages, stop, manager, **kwargs)


async def agenerate(
    model: BaseChatModel, messages: Messages, stop: Stop, kwargs: Kwargs
) -> ChatResult:
    """`generate`, on the event loop."""
    manager = AsyncCallbackManagerForLLMRun.get_noop_manager()
    return await model._agenerate_with_cache(messages, stop, manager, **kwargs)


def stream(
    model: BaseChatModel, messages: Messages, stop: Stop, kwargs: Kwargs
) -> Iterator[ChatGenerationChunk]:
    """An answer's chunks, as the provider's class makes them."""
    return model._stream(messages, stop, **kwargs)


def astream(
    model: BaseChatModel, messages: Messages, stop: Stop, kwargs: Kwargs
) -> AsyncIterator[ChatGenerationChunk]:
    """`stream`, on the event loop."""
    return model._astream(messages, stop, **kwargs)


def model_name(model: BaseChatModel, kwargs: Kwargs) -> str | None:
    """The name under which the provider knows the model."""
    return model._get_ls_params(**kwargs).get("ls_model_name")
