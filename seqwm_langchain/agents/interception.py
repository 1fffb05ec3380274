"""The one place that patches LangChain.

A callback can watch a model call but not change it, and a compiled graph has no hook either. So
the first steering handler replaces six public methods of `BaseChatModel`. Each replacement looks
for such a handler among the run's callbacks. With one, the call goes to the watermarked wrapper of
the same model. Without, it goes on to the original method, unchanged.
"""

import inspect
import sys
import threading
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

from langchain_core import __version__ as langchain_version
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.language_models import BaseChatModel
from langchain_core.runnables.config import var_child_runnable_config

from seqwm_langchain.agents.model import WatermarkedChatModel
from seqwm_langchain.agents.step import Step
from seqwm_langchain.agents.watermark import Watermark
from seqwm_langchain.calls.call import offered_names
from seqwm_langchain.core.errors import MarkingError

# method: the parameters that it must start with. The last leads to the run's callbacks.
_METHODS = {
    **dict.fromkeys(["generate", "agenerate"], ("messages", "stop", "callbacks")),
    **dict.fromkeys(["stream", "astream", "stream_events", "astream_events"], ("input", "config")),
}
_lock = threading.Lock()


class Steering(BaseCallbackHandler):
    """A handler that the replacements look for."""

    steers: Watermark | None = None


def install() -> None:
    """Put the replacements in place, once, or raise if LangChain is not as they expect."""
    with _lock:
        for name, expected in _METHODS.items():
            method = getattr(BaseChatModel, name, None)
            found = tuple(inspect.signature(method).parameters)[1:] if method else ()
            if found[: len(expected)] != expected:
                raise not_intercepted(f"BaseChatModel.{name} has changed")
        for name, expected in _METHODS.items():
            if not hasattr(method := getattr(BaseChatModel, name), "_seqwm"):
                setattr(BaseChatModel, name, _intercepting(method, name, expected))


def not_intercepted(cause: str) -> MarkingError:
    """The error for a model call that a handler cannot steer."""
    return MarkingError(
        f"Cannot steer from a callback under langchain-core {langchain_version}: {cause}. "
        "Use WatermarkMiddleware or wrap the model, which patch nothing.",
        "not_intercepted",
    )


def is_structured_output(parameters: Mapping[str, Any]) -> bool:
    """Whether a call comes from `with_structured_output`, and so is no action."""
    return bool(parameters.get("ls_structured_output_format"))


def _intercepting(original: Callable[..., Any], name: str, expected: tuple[str, ...]) -> Any:
    def route(model: BaseChatModel, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        given = args[len(expected) - 1] if len(args) >= len(expected) else kwargs.get(expected[-1])
        if expected[-1] == "config":
            given = (given or {}).get("callbacks")
            given = (
                (var_child_runnable_config.get() or {}).get("callbacks") if given is None else given
            )
        mark = _steering_mark(given) or _steering_mark(model.callbacks)
        if mark is None or isinstance(model, WatermarkedChatModel) or is_structured_output(kwargs):
            return original(model, *args, **kwargs)
        wrapper = WatermarkedChatModel(model, Step(mark, _output_tools(kwargs)))
        return getattr(wrapper, name)(*args, **kwargs)

    def method(self: BaseChatModel, /, *args: Any, **kwargs: Any) -> Any:
        return route(self, args, kwargs)

    async def coroutine(self: BaseChatModel, /, *args: Any, **kwargs: Any) -> Any:
        return await route(self, args, kwargs)

    replacement: Any = wraps(original)(
        coroutine if inspect.iscoroutinefunction(original) else method
    )
    replacement._seqwm = True
    return replacement


def _steering_mark(callbacks: Any) -> Watermark | None:
    handlers = getattr(callbacks, "handlers", callbacks) or ()
    return next((h.steers for h in handlers if isinstance(h, Steering) and h.steers), None)


def _output_tools(kwargs: Mapping[str, Any]) -> frozenset[str]:
    """The tools that `create_agent` added for its response format, which are never steered.

    The model call does not tell them from others, but the request of the agent that made it does.
    """
    types = sys.modules.get("langchain.agents.middleware.types")
    frame = inspect.currentframe() if types and kwargs.get("tool_choice") else None
    while types and frame:
        if "request" in frame.f_code.co_varnames:
            request = frame.f_locals.get("request")
            if isinstance(request, types.ModelRequest):
                offered = frozenset(offered_names(kwargs) if request.response_format else ())
                return offered.difference(offered_names({"tools": request.tools}))
        frame = frame.f_back
    return frozenset()
