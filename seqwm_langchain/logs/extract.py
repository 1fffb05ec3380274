"""What the formats hand on to be joined: small, picklable, and free of arguments and text."""

from collections import Counter
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

from seqwm_langchain.core.actions import Action, Prompt, Stream
from seqwm_langchain.logs.problems import UNKNOWN_SHAPE, Damage
from seqwm_langchain.logs.trace.reader import PlacedTurn as PlacedTurn


class Options(NamedTuple):
    """How to read. See `read`."""

    prompts: bool = False
    bare: bool = False


def is_random(call_id: str, name: str) -> bool:
    """Whether a call's id is no counter, nor the tool's name. A short name may be chance."""
    return len(call_id) >= 16 and (len(name) < 3 or name not in call_id)


class Reply(NamedTuple):
    """A model's message with tool calls.

    Attributes:
        key: A hash of the calls and their ids.
        ids: Each call's id, or "". Without ids, equal calls may be different events.
        stamp: The turn as its stamp describes it, if it has one.
        unread: For each call that is not among `calls`, the reason.
    """

    key: str
    ids: tuple[str, ...]
    message_id: str | None
    calls: tuple[tuple[str, str | None], ...]
    stamp: PlacedTurn | None = None
    unread: tuple[str, ...] = ()

    @property
    def is_unique(self) -> bool:
        """Whether its first id is a random one, rather than a counter or the tool's name."""
        return bool(self.ids) and is_random(self.ids[0], self.calls[0][0])


class Place(NamedTuple):
    """Where a span or a transcript stands. What is unknown is empty.

    Attributes:
        time: Its start, as text that sorts. `end` is spelled alike.
        trace: The id of its trace, or a name for the transcript.
        task: LangGraph's checkpoint namespace: the path of the graph step that made the span.
        scope: Without a task, the tool and the agent that it ran under. Joining fills it in.
    """

    time: str = ""
    run: str = ""
    parent: str = ""
    trace: str = ""
    thread: str = ""
    task: str = ""
    end: str = ""
    scope: str = ""

    @property
    def agent(self) -> tuple[str, str]:
        """The conversation, and the subagent within it."""
        return self.thread or self.trace, self.task.rpartition("|")[0] or self.scope

    @property
    def label(self) -> str:
        """What its stream is called."""
        return "/".join(filter(None, self.agent)) or "tool runs"


@dataclass(slots=True)
class Sighting:
    """A conversation as one model run, one other span or one transcript shows it.

    Attributes:
        history: The replies among its messages.
        summarised: Whether a summary stands in for its first messages.
        blind: Whether it is a model run whose inputs are hidden.
        midway: Whether its messages show earlier turns, if not their calls.
        answered: The id of the last call whose result its messages show.
        output: A model run's output, if that has tool calls.
        hidden: Why a model run's output is not known, if it is not.
        exact: Whether LangChain recorded the output, whole and with any stamp.
        structured: Whether the run only asked for structured output.
        pieced: Whether it was put together from single messages, which other records may repeat.
        after_gap: Whether a hidden turn came just before it.
        prompts: If asked for, what the model saw before each reply, and after the last message.
    """

    place: Place
    request: str | None = None
    history: tuple[Reply, ...] = ()
    summarised: bool = False
    offered: tuple[str, ...] | None = None
    blind: bool = False
    midway: bool = False
    answered: str = ""
    output: Reply | None = None
    hidden: str = ""
    exact: bool = False
    structured: bool = False
    pieced: bool = False
    after_gap: bool = False
    prompts: tuple[Prompt, ...] = ()

    @property
    def replies(self) -> tuple[Reply, ...]:
        """Its history and its output."""
        return (*self.history, self.output) if self.output else self.history

    @property
    def settles_trace(self) -> bool:
        """Whether it comes from a tracer that records each model run of its trace in full."""
        return bool(self.output and not self.blind and (self.exact or self.place.task))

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


class Stray(NamedTuple):
    """Something that looks like a call, and that no format read. It may be a copy of one."""

    call_id: str = ""
    name: str = ""
    reason: str = UNKNOWN_SHAPE
    trace: str = ""


@dataclass
class Notes:
    """What a source or a format has to say about a part of an input.

    Attributes:
        kinds: The records that were understood, by format.
        skipped: The records that gave no action, by reason.
        remarks: What the user should be warned of.
        with_calls: How many records show a tool call.
        lines: How many lines the part has. `last_line` is the last that is not blank.
    """

    kinds: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    damage: list[Damage] = field(default_factory=list)
    remarks: set[str] = field(default_factory=set)
    records: int = 0
    with_calls: int = 0
    lines: int = 0
    last_line: int = 0


@dataclass
class Extract:
    """The contents of one part of an input.

    Attributes:
        packed: Trace lines, as `assembly.pack` leaves them.
        model_runs: Model runs, or the halves that their start and end events hold.
        step_runs: The conversations in other spans.
        stamps: The stamped replies in those spans, each with its trace.
        parents: For spans outside LangGraph, the parent, and the scope that the span opens.
        threads: The thread of each trace, where only the trace names it.
        streams: Lists of actions, which need no joining.
        loose: Single actions or messages with their conversation's id, and `None` where a list
            of them ends. Their order matters.
    """

    notes: Notes = field(default_factory=Notes)
    packed: dict[int, bytes] = field(default_factory=dict)
    model_runs: list[Sighting] = field(default_factory=list)
    step_runs: list[Sighting] = field(default_factory=list)
    tool_runs: list[ToolRun] = field(default_factory=list)
    transcripts: list[Sighting] = field(default_factory=list)
    stamps: list[tuple[str, Reply]] = field(default_factory=list)
    strays: list[Stray] = field(default_factory=list)
    parents: dict[str, tuple[str, str]] = field(default_factory=dict)
    threads: dict[str, str] = field(default_factory=dict)
    streams: list[Stream] = field(default_factory=list)
    loose: list[tuple[str, Any] | None] = field(default_factory=list)
