"""`Watermark`: a key, a scheme and a trace, ready to be put into an agent."""

import math
import os
import random
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from seqwm_langchain.agents.episode import Episode
from seqwm_langchain.agents.ledger import Ledger, Stats
from seqwm_langchain.agents.marker import Marker
from seqwm_langchain.core.decision import FRESH, check_name
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key, require_key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.core.secrecy import hides_keys
from seqwm_langchain.logs.trace.writer import TraceWriter

if TYPE_CHECKING:
    from langchain_core.runnables import Runnable
    from langchain_core.tools import BaseTool

    from seqwm_langchain.backbones.base import Backbone

_Target = TypeVar("_Target", bound="Runnable[Any, Any]")


class Watermark(Marker):
    """Marks tool calls. One instance serves any number of agents, threads and conversations.

    Args:
        key: The secret key.
        scheme: How the key steers. The default is `Scheme()`.
        backbone: Where probabilities come from. By default it is worked out from the chat model.
        trace: A file to append each turn's actions to.
        exclude: Tools, or their names, whose calls are never swapped in or out, or changed.
        temperature: The temperature of the tool choice alone. By default, the agent's own.
        repeatable: Settings and provider-run tools with which a request may be sent again.
        on_error: When marking or writing fails, `"warn"` lets the agent go on with its own draft
            and logs one warning for each cause. `"raise"` raises `MarkingError`.
        keep_drafts: Also write each draft's arguments and the request into the trace, where the
            drafts differ. Such a trace holds users' data.

    Example:
        >>> episode = Watermark(Key.generate()).episode("Who wrote Emma?")
        >>> name = episode.choose({"search": 0.7, "lookup": 0.3})
        >>> episode.record(name, {"query": "Emma"})
    """

    @hides_keys
    def __init__(
        self,
        key: Key,
        *,
        scheme: Scheme | None = None,
        backbone: "Backbone | None" = None,
        trace: str | os.PathLike[str] | None = None,
        exclude: "Iterable[str | BaseTool]" = (),
        temperature: float | None = None,
        repeatable: Iterable[str] = (),
        on_error: Literal["warn", "raise"] = "warn",
        keep_drafts: bool = False,
    ) -> None:
        key = require_key(key)
        if not isinstance(scheme, Scheme | None):
            raise InputError("`scheme` must be a Scheme, such as Scheme() or Scheme.paper().")
        if backbone is not None and (isinstance(backbone, type) or not hasattr(backbone, "steer")):
            raise InputError("`backbone` must be a VLLMBackbone(...) or a SampledBackbone(...).")
        if on_error not in ("warn", "raise"):
            raise InputError(f'`on_error` must be "warn" or "raise", not {on_error!r}.')
        if temperature is not None and not (
            isinstance(temperature, int | float) and 0 < temperature < math.inf
        ):
            raise InputError(f"`temperature` must be above 0, such as 0.7, not {temperature!r}.")
        if trace is not None and os.path.isdir(trace):
            raise InputError(f"The trace {trace} is a folder. Name a file, such as trace.jsonl.")
        writer = None if trace is None else TraceWriter(trace, private=keep_drafts)
        super().__init__(
            key,
            scheme or Scheme(),
            Ledger(writer, raises=on_error == "raise"),
            backbone=backbone,
            exclude=_names("exclude", exclude),
            repeatable=_names("repeatable", repeatable),
            temperature=temperature,
            keep_drafts=keep_drafts,
        )

    @property
    def stats(self) -> Stats:
        """How many steps were marked, swapped, and left unmarked for each reason."""
        return self.ledger.stats

    def episode(self, request: str = "", *, rng: random.Random | None = None) -> Episode:
        """Start a conversation in a loop of your own.

        Args:
            request: The text of the user's first message.
            rng: The source of unkeyed randomness, for repeatable simulations.
        """
        if not isinstance(request, str):
            raise InputError("`request` must be the text of the user's first message.")
        return Episode(self, request, rng or FRESH)

    def wrap(self, target: _Target) -> _Target:
        """Return a marked chat model or compiled graph. The original stays unmarked."""
        # Imported here, so that a loop of your own never waits for LangChain.
        from seqwm_langchain.agents.standing_in.wrapping import wrap
        from seqwm_langchain.agents.step import Step

        return wrap(target, Step(self))


def require_mark(mark: object) -> Watermark:
    """Refuse anything but a `Watermark`."""
    if not isinstance(mark, Watermark):
        raise InputError(f"Expected a Watermark, not {type(mark).__name__}. Pass Watermark(key).")
    return mark


def _names(setting: str, tools: Any) -> frozenset[str]:
    if isinstance(tools, str) or callable(tools) or hasattr(tools, "name"):
        tools = [tools]
    if not isinstance(tools, Iterable):
        raise InputError(f"`{setting}` must be a list of names, not {tools!r}.")
    names: list[Any] = [
        getattr(tool, "name", None) or getattr(tool, "__name__", tool) for tool in tools
    ]
    for name in names:
        check_name(name)
    return frozenset(names)
