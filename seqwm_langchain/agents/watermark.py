"""`Watermark`: a key, its settings and a trace, ready to be put into an agent."""

import os
import random
import secrets
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, NoReturn, Self, TypeVar

from seqwm_langchain.agents import settings
from seqwm_langchain.agents.background import Background
from seqwm_langchain.agents.budget import Budget
from seqwm_langchain.agents.episode import Episode
from seqwm_langchain.agents.recorder import Recorder
from seqwm_langchain.agents.runs import Label, Run, Runs
from seqwm_langchain.agents.stats import Stats
from seqwm_langchain.core.decision import FRESH, Answers, Decision
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.history import History
from seqwm_langchain.core.key import Key, require_key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.core.secrecy import hides_keys
from seqwm_langchain.logs.trace.writer import Sink, TraceWriter

if TYPE_CHECKING:
    from langchain_core.runnables import Runnable
    from langchain_core.tools import BaseTool

    from seqwm_langchain.backbones.base import Backbone

_Target = TypeVar("_Target", bound="Runnable[Any, Any]")
_SMALL_BUDGET = 0.002


class Watermark:
    """Marks tool calls. One instance serves any number of agents, threads and conversations.

    Args:
        key: The secret key.
        scheme: How the key steers. The default is `Scheme()`.
        backbone: Where probabilities come from. By default it is worked out from the chat model.
        trace: A file or pipe to append each turn's line to, or a function that takes it as a dict.
            `{date}` in a path stands for the day.
        exclude: Tools, or their names, whose calls are never swapped in or out, or changed.
        temperature: The temperature of the tool choice alone. By default, the agent's own.
        repeatable: Settings and provider-run tools with which a request may be sent again.
        on_error: When marking or writing fails, `"warn"` lets the agent go on with its own draft
            and logs one warning for each cause. `"raise"` raises `MarkingError`.
        keep_drafts: Also write each draft's arguments and the request into the trace, where the
            drafts differ. Such a trace holds users' data.
        budget: The most extra tokens, as a share of the agent's own.
        also: The whole answers to mark beside tool calls: `"structured"`, `"text"` or both.
        sample_arguments: For an agent at temperature 0, the tools whose arguments may be sampled,
            each with its temperature.
        shadow: Only measure what marking would do. The agent always gets its own draft.
        label: A function from a run's config to the label whose derived key marks it, or to
            `None` to leave it unmarked. A string is one label for all runs.
        share: The share of conversations to mark.
        beacon: The public random value of a commitment, which is mixed into the key.

    Example:
        >>> from seqwm_langchain import Key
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
        trace: str | os.PathLike[str] | Sink | None = None,
        exclude: "Iterable[str | BaseTool]" = (),
        temperature: float | None = None,
        repeatable: Iterable[str] = (),
        on_error: Literal["warn", "raise"] = "warn",
        keep_drafts: bool = False,
        budget: float | None = None,
        also: Iterable[Literal["structured", "text"]] = (),
        sample_arguments: Mapping[str, float] | None = None,
        shadow: bool = False,
        label: Label | None = None,
        share: float = 1.0,
        beacon: str | None = None,
    ) -> None:
        self._key = require_key(key)
        if not isinstance(scheme, Scheme | None):
            raise InputError("`scheme` must be a Scheme, such as Scheme() or Scheme.paper().")
        if backbone is not None and (isinstance(backbone, type) or not hasattr(backbone, "steer")):
            raise InputError("`backbone` must be a VLLMBackbone(...) or a SampledBackbone(...).")
        if on_error not in ("warn", "raise"):
            raise InputError(f'`on_error` must be "warn" or "raise", not {on_error!r}.')
        self.scheme, self.backbone = scheme or Scheme(), backbone
        self.exclude = settings.names("exclude", exclude)
        self.repeatable = settings.names("repeatable", repeatable)
        self.temperature = (
            None if temperature is None else settings.positive("temperature", temperature, "0.7")
        )
        self.keep_drafts = settings.switch("keep_drafts", keep_drafts)
        self.also = settings.kinds(also)
        self.sample_arguments = settings.temperatures(sample_arguments, self.exclude)
        self.shadow = Background() if settings.switch("shadow", shadow) else None
        self.budget = (
            None if budget is None else Budget(settings.positive("budget", budget, "0.05"))
        )
        self.share = settings.positive("share", share, "0.05", most=1)
        writer = settings.sink(trace, private=keep_drafts)
        # A shadow's draws must tell nothing of the key's values, and use up none of its contexts.
        self.recorder = Recorder(writer, raises=on_error == "raise", shares_memory=not shadow)
        self.runs = Runs(
            Key.generate() if shadow else key, self.recorder, label, beacon, self.share
        )
        named = dict.fromkeys(self.sample_arguments, "sample_arguments")
        self._spelling = settings.Spelling(named | dict.fromkeys(self.exclude, "exclude"))
        self.id = secrets.token_hex(8)  # It names the mark in runs, and tells nothing of the key.
        self._warn_of_settings()

    @property
    def stats(self) -> Stats:
        """How the model calls went so far: their outcomes, evidence and cost."""
        return self.recorder.stats

    def episode(
        self,
        request: str = "",
        *,
        rng: random.Random | None = None,
        config: Mapping[str, Any] | None = None,
    ) -> Episode:
        """Start a conversation in a loop of your own.

        Args:
            request: The text of the user's first message.
            rng: The source of unkeyed randomness, for repeatable simulations.
            config: What a LangChain run would have, for `label`, the thread and the opt-out.
        """
        if not isinstance(request, str):
            raise InputError("`request` must be the text of the user's first message.")
        if not isinstance(config, Mapping | None):
            raise InputError("`config` must be a dict, such as {'configurable': {'tenant': 'a'}}.")
        return Episode(self, self.runs.of(config or {}), request, rng or FRESH)

    def wrap(self, target: _Target) -> _Target:
        """Return a marked chat model or compiled graph. The original stays unmarked."""
        # Imported here, so that a loop of your own never waits for LangChain.
        from seqwm_langchain.agents.proxies.wrapping import wrap
        from seqwm_langchain.agents.step import Step

        return wrap(target, Step(self))

    def flush(self, timeout: float | None = None) -> bool:
        """Wait for the lines that a shadow run has yet to write. Returns whether none is left."""
        return self.shadow.wait(timeout) if self.shadow else True

    def _warn_of_settings(self) -> None:
        if self.budget and self.budget.share < _SMALL_BUDGET:
            self.recorder.warn(
                "budget",
                f"`budget` is {self.budget.share:g}, which pays for about one extra draft in "
                f"{1 / self.budget.share:,.0f} model calls. It is a share: 0.05 is 5% more tokens.",
            )
        writer = self.recorder.writer
        if self.keep_drafts and isinstance(writer, TraceWriter) and writer.is_readable_by_others:
            self.recorder.warn(
                "readable",
                f"With `keep_drafts` the trace holds users' data, and others may read "
                f"{writer.path}. Run `chmod 600` on it.",
            )

    def decision(
        self,
        run: Run,
        history: History,
        offered: tuple[str, ...],
        *,
        outputs: frozenset[str] = frozenset(),
        forced: bool = False,
        rng: random.Random = FRESH,
        answers: Answers | None = None,
    ) -> Decision:
        """The key's part in the turn after `history`. No tool draw touches `outputs`."""
        for warning in self._spelling.check(offered):
            self.recorder.warn(*warning)
        return Decision(
            run.key,
            self.scheme,
            history,
            offered,
            self.exclude | outputs,
            rng,
            forced,
            memory=self.recorder.memory,
            keep_drafts=self.keep_drafts and not self.shadow,
            heat=self.sample_arguments,
            outputs=outputs,
            answers=answers or Answers(),
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Frameworks copy models and configs. Their copies must share the counts and the trace.
        return self

    def __copy__(self) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A Watermark holds the key, so it is not pickled. Make one in each process."
        )

    def __repr__(self) -> str:
        return f"Watermark({self._key!r}, scheme={self.scheme!r})"


def require_mark(mark: object) -> Watermark:
    """Refuse anything but a `Watermark`."""
    if not isinstance(mark, Watermark):
        raise InputError(f"Expected a Watermark, not {type(mark).__name__}. Pass Watermark(key).")
    return mark
