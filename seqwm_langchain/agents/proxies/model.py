"""The proxy for a chat model: a subclass of the model's own class, made at run time.

It shares its state with the model, so to all other code it is that model. It differs only in the
four methods through which LangChain asks for an answer, which run the steering step. Callbacks,
caches, streams and tracers sit outside those, and so see one run with the final answer.
"""

import copy
import inspect
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast
from weakref import WeakValueDictionary

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage
from langchain_core.outputs import ChatGenerationChunk, ChatResult
from langchain_core.runnables import RunnableWithFallbacks, ensure_config
from langchain_core.runnables.base import RunnableBindingBase
from langchain_core.runnables.config import var_child_runnable_config

from seqwm_langchain.agents.outputs import Toolkit
from seqwm_langchain.agents.recorder import logger
from seqwm_langchain.agents.step import Step
from seqwm_langchain.calls import internals, plan
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.logs.trace.line import FIELD

if TYPE_CHECKING:
    from seqwm_langchain.agents.watermark import Watermark

MARKED_BY = "seqwm_watermark"
"""Run metadata: which `Watermark` a model call goes through."""
ENTRIES = {
    **dict.fromkeys(["generate", "agenerate"], ("messages", "stop", "callbacks")),
    **dict.fromkeys(["stream", "astream", "stream_events", "astream_events"], ("input", "config")),
}
"""The public methods that start a model run, and the parameters that each starts with."""
INVOKES = dict.fromkeys(["invoke", "ainvoke"], ("input", "config"))
"""Those that lead to `generate`, and keep a part of the run's config from it."""

Arguments = tuple[tuple[Any, ...], dict[str, Any]]
_Model = TypeVar("_Model", bound=BaseChatModel)
_CLASSES: WeakValueDictionary[tuple[type, str], type[Any]] = WeakValueDictionary()
_MARKS: WeakValueDictionary[str, "Watermark"] = WeakValueDictionary()

if TYPE_CHECKING:
    _Base = BaseChatModel
else:
    _Base = object


class ModelProxy(_Base):
    """What a proxy's class adds to the model's. The mark is on the class, where no dump looks.

    Attributes:
        seqwm_model: The model, while it is at hand. It owns the clients.
    """

    __slots__ = ()
    seqwm_kind: ClassVar[type[BaseChatModel]]
    seqwm_mark: ClassVar["Watermark"]
    if TYPE_CHECKING:
        seqwm_step: Step
        seqwm_model: BaseChatModel

    def _generate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: Any = None,
        **kwargs: Any,
    ) -> ChatResult:
        return plan.run(_plan(self, messages, stop, kwargs, run_manager=run_manager))

    async def _agenerate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: Any = None,
        **kwargs: Any,
    ) -> ChatResult:
        return await plan.arun(_plan(self, messages, stop, kwargs, run_manager=run_manager))

    def _stream(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: Any = None,
        **kwargs: Any,
    ) -> Iterator[ChatGenerationChunk]:
        return plan.stream(_plan(self, messages, stop, kwargs, streaming=True))

    def _astream(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: Any = None,
        **kwargs: Any,
    ) -> AsyncIterator[ChatGenerationChunk]:
        return plan.astream(_plan(self, messages, stop, kwargs, streaming=True))

    def _get_llm_string(self, stop: list[str] | None = None, **kwargs: Any) -> str:
        # A cached answer is good only for the mark that made it.
        model, step = taken_apart(self)
        return f"{internals.cache_key(model, stop, kwargs)}---{step.cache_key()}"

    def __copy__(self) -> Any:
        model, step = taken_apart(self)
        return proxy_of(copy.copy(model), step)

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Any:
        model, step = taken_apart(self)
        return proxy_of(copy.deepcopy(model, memo), step)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _unpickled, (taken_apart(self)[0], self.seqwm_mark.id)


def proxy_of(model: _Model, step: Step) -> _Model:
    """`model`, running `step`. A model that has another mark keeps that one."""
    if isinstance(model, ModelProxy):
        plain, own = taken_apart(model)
        if own.mark is not step.mark:
            step.mark.recorder.warn(
                "two_marks", "This model has a Watermark already, and a step is marked only once."
            )
            return model
        model = cast(_Model, plain)
        step = replace(step, toolkit=step.toolkit if any(step.toolkit) else own.toolkit)
    identity = type(model), step.mark.id
    kind = _CLASSES.get(identity) or _CLASSES.setdefault(identity, _class(type(model), step.mark))
    marked = internals.view(model, kind)
    object.__setattr__(marked, "seqwm_step", step)
    object.__setattr__(marked, "seqwm_model", model)
    return cast(_Model, marked)


def taken_apart(marked: ModelProxy) -> tuple[BaseChatModel, Step]:
    """The plain model and the step of a proxy, also of one made by calling its class."""
    model = getattr(marked, "seqwm_model", None)
    if model is None or vars(model) is not vars(marked):
        model = internals.view(marked, internals.borrowing(marked.seqwm_kind))
    return model, getattr(marked, "seqwm_step", None) or Step(marked.seqwm_mark)


def proxy_within(target: Any, step: Step, otherwise: Callable[[Any], Any]) -> Any:
    """`target`, with proxies under its bindings and fallbacks, and `otherwise` for the rest."""
    if isinstance(target, BaseChatModel):
        return proxy_of(target, step)
    if isinstance(target, RunnableBindingBase):
        return target.model_copy(update={"bound": proxy_within(target.bound, step, otherwise)})
    if isinstance(target, RunnableWithFallbacks):
        first, *others = (proxy_within(each, step, otherwise) for each in target.runnables)
        return target.model_copy(update={"runnable": first, "fallbacks": others})
    return otherwise(target)


def for_run(marked: ModelProxy, entry: str, arguments: Arguments) -> tuple[Any, Arguments]:
    """The proxy and the arguments for one run. Only an entry is told of the run's metadata."""
    args, kwargs = arguments
    takes_config = ENTRIES[entry][-1] == "config"
    given = (args[1] if len(args) > 1 else kwargs.get("config")) if takes_config else None
    config: dict[str, Any] = dict(ensure_config(given) if takes_config else kwargs)
    metadata = config["metadata"] = {**(config.get("metadata") or {})}
    metadata[MARKED_BY] = marked.seqwm_mark.id
    step = taken_apart(marked)[1]
    around, own = var_child_runnable_config.get() or {}, given or step.config or {}
    # A call that brings a config of its own is still a part of the run around it.
    whole: dict[str, Any] = {**around, **own}
    whole["metadata"] = {**(around.get("metadata") or {}), **metadata}
    whole["configurable"] = {
        **(around.get("configurable") or {}),
        **(own.get("configurable") or {}),
    }
    changes: dict[str, Any] = {"started": step.mark.runs.of(whole)}
    changes |= {"structured": True} if is_structured_output(kwargs) else {}
    if takes_config:
        args, config = args[:1], {**kwargs, "config": config}
    return _but(marked, **changes), (args, config)


def for_invoke(marked: ModelProxy, arguments: Arguments) -> Any:
    """The proxy for one `invoke`, which knows the config that it was given."""
    args, kwargs = arguments
    given = args[1] if len(args) > 1 else kwargs.get("config")
    return _but(marked, config=given) if given else marked


def is_structured_output(parameters: Mapping[str, Any]) -> bool:
    """Whether a call comes from `with_structured_output`."""
    return any(parameters.get(f"{prefix}structured_output_format") for prefix in ("ls_", ""))


def overriding(original: Callable[..., Any], body: Callable[..., Any]) -> Any:
    """A method that runs `body(self, args, kwargs)`, and looks like `original` to `inspect`."""

    def method(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        return body(self, args, kwargs)

    async def coroutine(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        return await body(self, args, kwargs)

    return wraps(original)(coroutine if inspect.iscoroutinefunction(original) else method)


def _class(kind: type[BaseChatModel], mark: "Watermark") -> type[Any]:
    def method(name: str) -> Any:
        def body(self: ModelProxy, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if name in ENTRIES:
                self, (args, kwargs) = for_run(self, name, (args, kwargs))
            elif name == "with_structured_output":
                self = _but(self, structured=True)
            elif name in internals.EVENT_READERS:
                self = _but(self, whole_calls=True)
            return getattr(kind, name)(self, *args, **kwargs)

        return overriding(getattr(kind, name), body)

    def bind_tools(self: ModelProxy, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        tools = args[0] if args else kwargs.get("tools")
        self = _but(self, toolkit=Toolkit.of(tools if isinstance(tools, list | tuple) else ()))
        bound = kind.bind_tools(self, *args, **kwargs)
        # A model may bind the tools to another model, which then needs the mark.
        return proxy_within(bound, taken_apart(self)[1], lambda rest: rest)

    def invoke(self: ModelProxy, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        self = for_invoke(self, (args, kwargs))
        return _checked(self, kind.invoke(self, *args, **kwargs), kwargs)

    async def ainvoke(self: ModelProxy, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        self = for_invoke(self, (args, kwargs))
        return _checked(self, await kind.ainvoke(self, *args, **kwargs), kwargs)

    _MARKS[mark.id] = mark
    names = [*ENTRIES, "with_structured_output", *internals.EVENT_READERS]
    return internals.subclass(
        kind,
        ModelProxy,
        __slots__=("seqwm_step", "seqwm_model"),
        seqwm_kind=kind,
        seqwm_mark=mark,
        **{
            f.__name__: overriding(getattr(kind, f.__name__), f)
            for f in (bind_tools, invoke, ainvoke)
        },
        **{name: method(name) for name in names if hasattr(kind, name)},
        **internals.unstreamed(kind),
    )


def _checked(marked: ModelProxy, answer: Any, kwargs: dict[str, Any]) -> Any:
    """`answer`, once it is known whether a class's own `invoke` went around the step."""
    unstamped = getattr(answer, "tool_calls", None) and FIELD not in answer.response_metadata
    if unstamped and not (taken_apart(marked)[1].structured or is_structured_output(kwargs)):
        marked.seqwm_mark.recorder.warn(
            "went_around",
            f"{type(marked).__name__}.invoke gave tool calls that are unmarked. If it passes the "
            "work to another model, wrap that one, or the whole graph.",
        )
    return answer


def _but(marked: ModelProxy, **changes: Any) -> Any:
    model, step = taken_apart(marked)
    return proxy_of(model, replace(step, **changes)) if changes else marked


def _plan(
    marked: ModelProxy,
    messages: list[BaseMessage],
    stop: list[str] | None,
    kwargs: dict[str, Any],
    **how: Any,
) -> plan.Plan[ChatResult]:
    model, step = taken_apart(marked)
    return step.run(ModelCall(model, messages, stop, kwargs, admitted=True, **how))


def _unpickled(model: BaseChatModel, mark_id: str) -> BaseChatModel:
    if mark := _MARKS.get(mark_id):
        return proxy_of(model, Step(mark))
    logger.warning(
        "seqwm: A pickle of a marked model holds no key, so this copy is unmarked. "
        "Make a Watermark in this process, and wrap the model again."
    )
    return model
