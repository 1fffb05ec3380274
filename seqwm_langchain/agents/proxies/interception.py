"""The one place that patches LangChain.

A callback can watch a model call but not change it, and a compiled graph has no hook either. So
the first steering handler replaces the public methods of `BaseChatModel` that start a run. Each
replacement looks for such a handler among the run's callbacks. With one, the original method runs
on the model's proxy. Without, it runs on the model, unchanged.

The proxy comes too late to see `bind_tools`, so `ModelRequest` is made to note what
`create_agent` knows of its tools.
"""

import inspect
import threading
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from langchain.agents.middleware import ModelRequest
from langchain_core import __version__ as langchain_version
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage
from langchain_core.runnables.config import var_child_runnable_config

from seqwm_langchain.agents.outputs import Toolkit
from seqwm_langchain.agents.proxies.model import (
    ENTRIES,
    INVOKES,
    MARKED_BY,
    ModelProxy,
    for_invoke,
    for_run,
    overriding,
    proxy_of,
)
from seqwm_langchain.agents.step import Step
from seqwm_langchain.calls.tools import must_call, offered_names
from seqwm_langchain.core.errors import MarkingError
from seqwm_langchain.core.locks import Lock
from seqwm_langchain.core.reasons import Reason

_METHODS = ENTRIES | INVOKES
_lock = Lock()
_installed = threading.Event()
_request: ContextVar[tuple[Sequence[Any], bool]] = ContextVar("seqwm", default=((), False))
"""The tools of the model request under way, and whether it has a response format."""


class Steering(BaseCallbackHandler):
    """The handler that the replacements look for. It checks that no model call gets past them.

    Attributes:
        step: How to steer, or `None` not to.
    """

    ignore_agent = True

    def __init__(self, step: Step | None) -> None:
        self.step = step
        if step:
            self.raise_error, self.run_inline = step.mark.recorder.raises, True
            _install()

    def on_chat_model_start(
        self, serialized: dict[str, Any], messages: list[list[BaseMessage]], **kwargs: Any
    ) -> None:
        marked_by = (kwargs.get("metadata") or {}).get(MARKED_BY)
        if self.step and not marked_by:
            self.step.mark.recorder.fault(_not_intercepted("a model call went around it"))
        elif self.step and marked_by != self.step.mark.id:
            self.step.mark.recorder.idle(Reason.TWO_MARKS)

    def on_llm_start(self, serialized: dict[str, Any], prompts: list[str], **kwargs: Any) -> None:
        if self.step:
            self.step.mark.recorder.idle(Reason.NO_TOOL_LIST)

    def on_chain_end(self, outputs: Any, **kwargs: Any) -> None:
        if self.step and kwargs.get("parent_run_id") is None:
            self.step.mark.recorder.run_ended()


def _install() -> None:
    """Put the replacements in place, once, or raise if LangChain is not as they expect."""
    with _lock:
        methods = {name: getattr(BaseChatModel, name) for name in _METHODS if _defines(name)}
        for name, method in methods.items():
            expected = _METHODS[name]
            if tuple(inspect.signature(method).parameters)[1:][: len(expected)] != expected:
                raise _not_intercepted(f"BaseChatModel.{name} has changed")
        if _installed.is_set():
            return
        for name, method in methods.items():
            _replace(BaseChatModel, name, _intercepting(method, name))
        _replace(ModelRequest, "__init__", _noting(ModelRequest.__init__))
        _installed.set()


def _defines(name: str) -> bool:
    # Where a release inherits the event methods from Runnable, they go through `astream`.
    return name in vars(BaseChatModel) or not name.endswith("_events")


def _replace(owner: type, name: str, body: Callable[..., Any]) -> None:
    setattr(owner, name, overriding(getattr(owner, name), body))


def _intercepting(original: Callable[..., Any], name: str) -> Callable[..., Any]:
    expected = _METHODS[name]

    def body(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        given = args[len(expected) - 1] if len(args) >= len(expected) else kwargs.get(expected[-1])
        if expected[-1] == "config":
            given = (given or {}).get("callbacks")
        # A call that brings callbacks of its own is still a part of the run around it.
        around = (var_child_runnable_config.get() or {}).get("callbacks")
        step = _step_among(given) or _step_among(around) or _step_among(model.callbacks)
        if (
            step
            and not isinstance(model, ModelProxy)
            and (name in ENTRIES or _configures(args, kwargs))
        ):
            marked = proxy_of(model, replace(step, toolkit=_toolkit(step, kwargs)))
            if name in INVOKES:
                model = for_invoke(marked, (args, kwargs))
            else:
                model, (args, kwargs) = for_run(marked, name, (args, kwargs))
        return original(model, *args, **kwargs)

    return body


def _configures(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Whether an `invoke` is given a part of its config that would not reach `generate`."""
    config = args[1] if len(args) > 1 else kwargs.get("config")
    return bool(config and config.get("configurable"))


def _noting(original: Callable[..., None]) -> Callable[..., None]:
    def body(request: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        original(request, *args, **kwargs)
        _request.set((request.tools, request.response_format is not None))

    return body


def _step_among(callbacks: Any) -> Step | None:
    """The step of the innermost steering handler of the mark that came first."""
    handlers = getattr(callbacks, "handlers", callbacks) or ()
    steps = [each.step for each in handlers if isinstance(each, Steering) and each.step]
    return next((step for step in reversed(steps) if step.mark is steps[0].mark), None)


def _toolkit(step: Step, kwargs: dict[str, Any]) -> Toolkit:
    if any(step.toolkit):
        return step.toolkit
    tools, has_format = _request.get()
    known, offered = Toolkit.of(tools), offered_names(kwargs)
    added = frozenset(offered if has_format and must_call(kwargs) else ()).difference(known.names)
    return known._replace(names=tuple(set(known.names).intersection(offered)), formats=added)


def _not_intercepted(cause: str) -> MarkingError:
    return MarkingError(
        f"Cannot steer from a callback under langchain-core {langchain_version}: {cause}. "
        "Use WatermarkMiddleware or wrap the model, which patch nothing.",
        Reason.NOT_INTERCEPTED,
    )
