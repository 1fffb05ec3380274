"""What the stages hand on: sources give parts, and formats make an extract of each.

An extract is small and picklable, and holds no arguments and no text.
"""

import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from msgspec import Struct

from seqwm_langchain.core.actions import Action, Prompt, Stream
from seqwm_langchain.logs.problems import UNKNOWN_SHAPE, Damage
from seqwm_langchain.logs.trace.reader import Calls
from seqwm_langchain.logs.trace.reader import PlacedTurn as PlacedTurn

END_OF_LIST: Any = type("EndOfList", (), {})
"""The record before the first item of an array, and after its last."""


class Options(NamedTuple):
    """How to read. See `read`."""

    prompts: bool = False
    bare: bool = False


@dataclass
class Notes:
    """What a source or a format has to say about a part of an input.

    Attributes:
        kinds: The records that were understood, by format.
        skipped: The records that gave no action, by reason.
        remarks: What the user should be warned of.
        arguments: For nested Parquet, the calls by tool, argument, and whether that is null.
        with_calls: How many records show a tool call.
        lines: How many lines the part has. `last_line` is the last that is not blank.
    """

    kinds: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    damage: list[Damage] = field(default_factory=list)
    remarks: set[str] = field(default_factory=set)
    arguments: Counter[tuple[str, str, bool]] = field(default_factory=Counter)
    records: int = 0
    with_calls: int = 0
    lines: int = 0
    last_line: int = 0


Records = Iterator[tuple[int, Any]]
"""Each record with its line. A `Damage` stands in the place of a broken one."""
Decode = Callable[[int, bytes], bool]
"""Offers a line of JSON to the typed decoders, and says whether one has read it."""
Part = Callable[[Notes, Decode], Iterable[tuple[int, Any]]]
"""A piece of an input, which can be read in any process."""


@dataclass
class Parsed:
    """A part whose records exist already, so that it is read where it is."""

    records: Iterable[tuple[int, Any]]
    lines: int = 0

    def __call__(self, notes: Notes, typed: Decode) -> Iterable[tuple[int, Any]]:
        notes.lines = notes.last_line = self.lines
        return self.records


class Listed(Struct):
    """A record that is an item of an array or of a Python list, and not a line of its own."""

    value: Any


class Row(NamedTuple):
    """A table's row: its filled cells, and all its cells by the column's name in snake case."""

    fields: dict[str, Any]
    plain: dict[str, Any]
    is_action: bool


def is_random(call_id: str, name: str) -> bool:
    """Whether a call's id is no counter, nor the tool's name. A short name may be chance."""
    return len(call_id) >= 16 and (len(name) < 3 or name not in call_id)


class ModelTurn(Struct, gc=False):
    """A model's message with tool calls.

    Attributes:
        ids: Each call's id, or "". Without ids, equal calls may be different events.
        unread: For each call that is not among `calls`, the reason.
        stamp: The turn as its stamp describes it, if it has one.
    """

    ids: tuple[str, ...]
    calls: Calls
    unread: tuple[str, ...] = ()
    message_id: str | None = None
    stamp: PlacedTurn | None = None

    @property
    def key(self) -> object:
        """What is the same in each copy of the message."""
        return self.ids, self.calls, self.unread

    @property
    def is_unique(self) -> bool:
        """Whether its first id is a random one, rather than a counter or the tool's name."""
        return bool(self.ids) and is_random(self.ids[0], self.calls[0][0])


class Origin(Struct, gc=False):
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


class Conversation(Struct, gc=False):
    """A conversation as one model run, one other span or one transcript shows it.

    Attributes:
        history: The model's turns among its messages.
        is_model: Whether it is a model run.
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
        prompts: If asked for, what the model saw before each turn, and after the last message.
    """

    origin: Origin
    request: str | None = None
    history: tuple[ModelTurn, ...] = ()
    offered: tuple[str, ...] | None = None
    is_model: bool = False
    summarised: bool = False
    blind: bool = False
    midway: bool = False
    answered: str = ""
    output: ModelTurn | None = None
    hidden: str = ""
    exact: bool = False
    structured: bool = False
    pieced: bool = False
    after_gap: bool = False
    prompts: tuple[Prompt, ...] = ()

    @property
    def turns(self) -> tuple[ModelTurn, ...]:
        """Its history and its output."""
        return (*self.history, self.output) if self.output else self.history

    @property
    def is_loose(self) -> bool:
        """Whether its history may give a call another id than the output that made it did."""
        return self.is_model and not self.exact and not self.origin.task

    @property
    def settles_trace(self) -> bool:
        """Whether it comes from a tracer that records each model run of its trace in full."""
        return bool(self.output and not self.blind and (self.exact or self.origin.task))


class Transcript(Struct, gc=False):
    """A whole conversation without stamps or gaps, with its turns packed.

    Most share no id with another, and then only the process that scores them unpacks them.
    """

    request: str
    thread: str
    ids: str
    packed: bytes

    @classmethod
    def of(cls, request: str, thread: str, ids: Iterable[str], offered: Any, turns: Any) -> Self:
        """Pack a conversation. Each of `turns` is a tuple of a `ModelTurn`'s first fields."""
        return cls(request, thread, "\n".join(ids), pickle.dumps((offered, turns)))

    def unpacked(self) -> Conversation:
        """The conversation again."""
        offered, turns = pickle.loads(self.packed)
        history = tuple(ModelTurn(*turn) for turn in turns)
        return Conversation(Origin(thread=self.thread), self.request, history, offered)


class ToolRun(NamedTuple):
    """A tool's execution. `step` and `slot` give its graph step, and its place among siblings."""

    origin: Origin
    call_id: str
    step: int | None
    slot: int
    action: Action


class Unparsed(NamedTuple):
    """Something that looks like a call, and that no format read. It may be a copy of one."""

    call_id: str = ""
    name: str = ""
    reason: str = UNKNOWN_SHAPE
    trace: str = ""


@dataclass
class Extract:
    """The contents of one part of an input.

    Attributes:
        packed: Trace lines, as `assembly.pack` leaves them.
        model_runs: Model runs, or the halves that their start and end events hold.
        step_runs: The conversations in other spans.
        stamps: The stamped turns in those spans, each with its trace.
        parents: For spans outside LangGraph, the parent, and the scope that the span opens.
        threads: The thread of each trace, where only the trace names it.
        streams: Lists of actions, which need no joining.
        loose: Single actions or messages with their conversation's id, and `None` where a list
            of them ends. Their order matters.
    """

    notes: Notes = field(default_factory=Notes)
    packed: list[tuple[int, bytes]] = field(default_factory=list)
    model_runs: list[Conversation] = field(default_factory=list)
    step_runs: list[Conversation] = field(default_factory=list)
    tool_runs: list[ToolRun] = field(default_factory=list)
    transcripts: list[Conversation | Transcript] = field(default_factory=list)
    stamps: list[tuple[str, ModelTurn]] = field(default_factory=list)
    unparsed: list[Unparsed] = field(default_factory=list)
    parents: dict[str, tuple[str, str]] = field(default_factory=dict)
    threads: dict[str, str] = field(default_factory=dict)
    streams: list[Stream] = field(default_factory=list)
    loose: list[tuple[str, Any] | None] = field(default_factory=list)
