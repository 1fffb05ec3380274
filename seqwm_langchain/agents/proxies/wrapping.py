"""Putting a mark into whatever holds a chat model."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

from langchain_core.load import Serializable
from langchain_core.runnables import Runnable, RunnableBinding, RunnableConfig
from langchain_core.runnables.config import merge_configs, var_child_runnable_config
from langgraph.pregel import Pregel

from seqwm_langchain.agents.outputs import Toolkit
from seqwm_langchain.agents.proxies.interception import Steering
from seqwm_langchain.agents.proxies.model import proxy_within
from seqwm_langchain.agents.step import Step
from seqwm_langchain.calls import internals
from seqwm_langchain.core.errors import InputError

_Target = TypeVar("_Target", bound=Runnable[Any, Any])


def wrap(target: _Target, step: Step) -> _Target:
    """A copy of `target` whose chat models run `step`."""
    if not isinstance(target, Runnable):
        advice = (
            "Call .compile() first." if hasattr(target, "compile") else "Pass the object itself."
        )
        raise InputError(
            f"wrap() takes a chat model or a compiled graph, not {type(target).__name__}. {advice}"
        )
    return cast(_Target, proxy_within(target, step, lambda rest: _steered(rest, step)))


def _steered(target: Runnable[Any, Any], step: Step) -> Runnable[Any, Any]:
    """`target` hides its models or makes them later, so they are reached as they run."""
    if not isinstance(target, Pregel):
        return _Steered(bound=target, config_factories=[_Adding(Steering(step))])
    if internals.graphs_merge_callbacks():
        return target.with_config(callbacks=[Steering(step)])
    return _always_steered(target, Steering(step))


def _always_steered(graph: Pregel[Any, Any, Any, Any], handler: Steering) -> Runnable[Any, Any]:
    """A copy of `graph` that adds `handler` to whichever callbacks a run ends up with."""

    def adding(original: Callable[..., Any]) -> Any:
        def method(self: Any, input: Any, config: Any = None, **kwargs: Any) -> Any:
            places = (config, self.config, var_child_runnable_config.get())
            own = next(filter(None, ((place or {}).get("callbacks") for place in places)), None)
            callbacks = merge_configs({"callbacks": own}, {"callbacks": [handler]})["callbacks"]
            return original(self, input, {**(config or {}), "callbacks": callbacks}, **kwargs)

        return wraps(original)(method)

    kind, copy = type(graph), graph.copy()
    members = {name: adding(getattr(kind, name)) for name in ("stream", "astream")}
    copy.__class__ = type(kind.__name__, (kind,), members)
    return copy


class _Adding:
    """Adds a handler to a run's own callbacks, where a binding's `config` would replace them."""

    def __init__(self, handler: Steering) -> None:
        self.handler = handler

    def __call__(self, config: RunnableConfig) -> RunnableConfig:
        return {"callbacks": [self.handler]}


class _Steered(RunnableBinding[Any, Any]):
    """A chain, or a model that is configured at run time."""

    def to_json(self) -> Any:
        # As with a model, a dump is that of the unmarked original.
        return self.bound.to_json() if isinstance(self.bound, Serializable) else super().to_json()

    def bind_tools(self, tools: Any, **kwargs: Any) -> Runnable[Any, Any]:
        model: Any = self.bound
        return self._around(model.bind_tools(tools, **kwargs), toolkit=Toolkit.of(tools))

    def with_structured_output(self, *args: Any, **kwargs: Any) -> Runnable[Any, Any]:
        model: Any = self.bound
        return self._around(model.with_structured_output(*args, **kwargs), structured=True)

    def _around(self, target: Runnable[Any, Any], **changes: Any) -> Runnable[Any, Any]:
        factories = [
            _Adding(Steering(replace(each.handler.step, **changes)))
            if isinstance(each, _Adding) and each.handler.step
            else each
            for each in self.config_factories
        ]
        return self.model_copy(update={"bound": target, "config_factories": factories})
