"""Every use of LangChain's private parts, so that a new release of it is checked in one place."""

import inspect
from abc import ABCMeta
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from functools import cache, lru_cache
from typing import Any, TypeVar, cast

from langchain_core.callbacks import (
    AsyncCallbackManagerForLLMRun,
    BaseCallbackHandler,
    CallbackManagerForLLMRun,
)
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage
from langchain_core.outputs import ChatGenerationChunk, ChatResult

Messages = list[BaseMessage]
Stop = list[str] | None
Kwargs = Mapping[str, Any]
_Model = TypeVar("_Model", bound=BaseChatModel)

EVENT_READERS = ("_iter_v2_events", "_aiter_v2_events")
"""The methods that turn chunks into protocol events. They take a call only if it parses whole."""
_STATE = ("__dict__", "__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__")


def generate(
    model: BaseChatModel, messages: Messages, stop: Stop, kwargs: Kwargs, manager: Any = None
) -> ChatResult:
    """A whole answer, past the model's cache and rate limiter. Only `manager` hears of it."""
    if _takes_manager(type(model)._generate):
        kwargs = {**kwargs, "run_manager": manager or CallbackManagerForLLMRun.get_noop_manager()}
    return model._generate(messages, stop=stop, **kwargs)


async def agenerate(
    model: BaseChatModel, messages: Messages, stop: Stop, kwargs: Kwargs, manager: Any = None
) -> ChatResult:
    """`generate`, on the event loop."""
    if _takes_manager(type(model)._agenerate):
        manager = manager or AsyncCallbackManagerForLLMRun.get_noop_manager()
        kwargs = {**kwargs, "run_manager": manager}
    return await model._agenerate(messages, stop=stop, **kwargs)


def stream(
    model: BaseChatModel, messages: Messages, stop: Stop, kwargs: Kwargs
) -> Iterator[ChatGenerationChunk]:
    """An answer's chunks, as the provider's class makes them."""
    return model._stream(messages, stop=stop, **kwargs)


def astream(
    model: BaseChatModel, messages: Messages, stop: Stop, kwargs: Kwargs
) -> AsyncIterator[ChatGenerationChunk]:
    """`stream`, on the event loop."""
    return model._astream(messages, stop=stop, **kwargs)


def always_streams(model: BaseChatModel, kwargs: Kwargs) -> bool:
    """Whether the model is set to stream even when nobody asks for chunks."""
    return model._should_stream(async_api=False, **kwargs)


def check_complete(model: BaseChatModel, chunks: list[ChatGenerationChunk]) -> None:
    """Raise what LangChain raises for a stream that ends too soon, in the releases that do."""
    if check := getattr(model, "_raise_if_stream_incomplete", None):
        check(chunks)


def model_name(model: BaseChatModel, kwargs: Kwargs) -> str | None:
    """The name under which the provider knows the model."""
    return model._get_ls_params(**kwargs).get("ls_model_name")


def cache_key(model: BaseChatModel, stop: Stop, kwargs: Kwargs) -> str:
    """What LangChain's cache files the model's answers under."""
    return model._get_llm_string(stop=stop, **kwargs)


def unstreamed(kind: type[BaseChatModel]) -> dict[str, Any]:
    """The members that a subclass must have so that it seems to stream only as `kind` does."""
    members: dict[str, Any] = dict.fromkeys(
        ["_stream_chat_model_events", "_astream_chat_model_events"]
    )
    if kind._stream is BaseChatModel._stream:
        members["_stream"] = kind._stream
        if kind._astream is BaseChatModel._astream:
            members["_astream"] = kind._astream
    return members


def subclass(kind: type[_Model], *mixins: type, **members: Any) -> type[_Model]:
    """A subclass with the name and the very schema of `kind`, whose instances close no client."""
    members |= {name: getattr(kind, name) for name in ("__module__", "__qualname__", "__doc__")}
    if hasattr(kind, "__del__"):
        members["__del__"] = lambda self: None
    # Pydantic's own metaclass would build the schema anew, which takes milliseconds.
    metaclass: Any = type(kind)
    return cast(type[_Model], ABCMeta.__new__(metaclass, kind.__name__, (*mixins, kind), members))


def view(model: BaseChatModel, kind: type[_Model]) -> _Model:
    """An instance of `kind` that shares all its state with `model`."""
    other = object.__new__(kind)
    for name in _STATE:
        object.__setattr__(other, name, getattr(model, name))
    return other


@lru_cache(maxsize=256)
def borrowing(kind: type[_Model]) -> type[_Model]:
    """`kind`, for an instance that only borrows its clients and must not close them."""
    return subclass(kind) if hasattr(kind, "__del__") else kind


def variant(model: _Model, **fields: Any) -> _Model:
    """A short-lived copy of `model` with other `fields`."""
    kind: Any = type(model)
    return cast(_Model, view(model, borrowing(kind)).model_copy(update=fields))


def is_sync_only(model: BaseChatModel) -> bool:
    """Whether LangChain runs the model's async calls in the event loop's executor."""
    return type(model)._agenerate is BaseChatModel._agenerate


@cache
def graphs_merge_callbacks() -> bool:
    """Whether LangGraph adds a run's callbacks to a graph's own. Its early releases drop those."""
    try:
        from langgraph._internal._config import ensure_config
    except ImportError:
        return False
    own, given = BaseCallbackHandler(), BaseCallbackHandler()
    merged: Any = ensure_config({"callbacks": [own]}, {"callbacks": [given]}).get("callbacks")
    return own in getattr(merged, "handlers", merged)


@lru_cache(maxsize=256)
def _takes_manager(method: Callable[..., Any]) -> bool:
    return "run_manager" in inspect.signature(method).parameters


def openai_payload(model: Any, stop: Stop, kwargs: Kwargs) -> dict[str, Any]:
    """The request that a `ChatOpenAI` would send, with no messages in it."""
    return dict(model._get_request_payload([], stop=stop, **kwargs))


def as_json(stream: Any) -> Any:
    """An unread stream of OpenAI's SDK, set to yield plain JSON, which `ChatOpenAI` takes too."""
    if type(stream).__module__.startswith("openai"):  # A tracer's wrapper needs the SDK's objects.
        stream._cast_to = object
    return stream
