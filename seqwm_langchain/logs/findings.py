"""What scanning a part of a log finds: small, picklable, and free of arguments and message text."""

from collections import Counter
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

from seqwm_langchain.core.actions import Action, Draws, Prompt, Stream
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.scheme import Scheme


class DamagedError(InputError):
    """A record cannot be read. Whoever knows its file and line adds them."""


class NewerFormatError(DamagedError):
    """A record is intact but too new to read, so skipping it would hide evidence."""


class ForeignError(InputError):
    """A file is no log at all."""


class Link(NamedTuple):
    """A turn that knows its place in a stream.

    Attributes:
        position: How many actions came before it.
        time: Text that sorts streams for display.
        edited: Whether its calls differ from those that its stamp recorded.
    """

    position: int
    time: str
    turn: str
    edited: bool
    stream: str
    parent: str | None
    request: str | None
    calls: tuple[tuple[str, str | None], ...]
    offered: tuple[str, ...] | None = None
    scheme: Scheme | None = None
    probability: float | None = None
    unmarked: str | None = None
    draws: Draws | None = None
    prompt: Prompt | None = None


class Reply(NamedTuple):
    """A model's message with tool calls.

    Attributes:
        key: A hash of the calls and their ids.
        has_ids: Whether any call has an id. Without one, equal calls may be different events.
        stamp: The turn as its stamp describes it, if it has one.
    """

    key: str
    has_ids: bool
    message_id: str | None
    calls: tuple[tuple[str, str | None], ...]
    stamp: Link | None


class Place(NamedTuple):
    """Where a run or a transcript stands. What is unknown is empty.

    Attributes:
        trace: The id of the run's trace, or a name for the transcript. Scanning leaves it empty
            where an export has only the parents' ids.
        task: LangGraph's checkpoint namespace: the path of the graph step that made the run.
    """

    time: str = ""
    run: str = ""
    parent: str = ""
    trace: str = ""
    thread: str = ""
    task: str = ""

    @property
    def agent(self) -> tuple[str, str]:
        """The conversation, and the subagent within it."""
        return self.thread or self.trace, self.task.rpartition("|")[0]

    @property
    def label(self) -> str:
        """What its stream is called."""
        return "/".join(filter(None, self.agent)) or "tool runs"


@dataclass(slots=True)
class Sighting:
    """A conversation as one model run, or one transcript, shows it.

    Attributes:
        history: The replies among its messages.
        summarised: Whether a summary stands in for its first messages.
        blind: Whether it is a model run whose inputs are hidden.
        answered: Whether it is a model run whose output is visible.
        output: That output, if it has tool calls.
        structured: Whether the run only asked for structured output.
        prompts: If asked for, what the model saw before each reply, and after the last message.
    """

    place: Place
    request: str | None = None
    history: tuple[Reply, ...] = ()
    summarised: bool = False
    offered: tuple[str, ...] | None = None
    blind: bool = False
    answered: bool = False
    output: Reply | None = None
    structured: bool = False
    prompts: tuple[Prompt, ...] = ()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # A large export sends one from a worker for each model run, and the default is slow.
        return Sighting, _sighting_fields(self)


_sighting_fields = attrgetter(*Sighting.__slots__)


class ToolRun(NamedTuple):
    """A tool's execution. `step` and `slot` give its graph step, and its place among siblings."""

    place: Place
    call_id: str
    step: int | None
    slot: int
    action: Action


class Damage(NamedTuple):
    """An unreadable record. `unfinished`: it starts as JSON does, so it may have been cut off."""

    line: int
    cause: str
    unfinished: bool = False
    newer: bool = False


@dataclass
class Findings:
    """The contents of one part of an input.

    Attributes:
        packed: Trace lines, as `links.pack` leaves them.
        model_runs: Model runs, or the halves that their `post` and `patch` operations hold.
        chain_runs: The conversations in other runs, for traces that show no model run.
        parents: The parent of each run that does not name its trace.
        loose: Single actions or messages, with their conversation's id. Their order matters.
        kinds: The records that were understood, by kind.
        with_calls: How many records show a tool call.
        lines: How many lines the part has. `last_line` is the last that is not blank.
    """

    packed: dict[int, bytes] = field(default_factory=dict)
    model_runs: list[Sighting] = field(default_factory=list)
    chain_runs: list[Sighting] = field(default_factory=list)
    tool_runs: list[ToolRun] = field(default_factory=list)
    parents: dict[str, str] = field(default_factory=dict)
    transcripts: list[Sighting] = field(default_factory=list)
    streams: list[Stream] = field(default_factory=list)
    loose: list[tuple[str, Any]] = field(default_factory=list)
    kinds: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    damage: list[Damage] = field(default_factory=list)
    records: int = 0
    with_calls: int = 0
    lines: int = 0
    last_line: int = 0
