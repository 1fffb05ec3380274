"""Putting a mark into whatever holds a chat model."""

from dataclasses import replace
from typing import Any, TypeVar, cast

from langchain_core.runnables import Runnable, RunnableBinding, RunnableConfig
from langgraph.constants import START
from langgraph.pregel import Pregel

from seqwm_langchain.agents.outputs import Toolkit
from seqwm_langchain.agents.standing_in.interception import Steering
from seqwm_langchain.agents.standing_in.model import stand_in_within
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
    return cast(_Target, stand_in_within(target, step, lambda rest: _steered(rest, step)))


def _steered(target: Runnable[Any, Any], step: Step) -> Runnable[Any, Any]:
    """`target` hides its models or makes them later, so they are reached as they run."""
    if not isinstance(target, Pregel):
        return _Steered(bound=target, config_factories=[_Adding(Steering(step))])
    if internals.graphs_merge_callbacks():
        return target.with_config(callbacks=[Steering(step)])
    nodes = {
        name: node.copy({"bound": _steered(node.bound, step)}) if name != START else node
        for name, node in target.nodes.items()
    }
    return target.copy({"nodes": nodes})


class _Adding:
    """Adds a handler to a run's own callbacks, where a binding's `config` would replace them."""

    def __init__(self, handler: Steering) -> None:
        self.handler = handler

    def __call__(self, config: RunnableConfig) -> RunnableConfig:
        return {"callbacks": [self.handler]}


class _Steered(RunnableBinding[Any, Any]):
    """A chain, or a model that is configured at run time."""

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
