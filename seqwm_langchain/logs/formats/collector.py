"""What a format is, and the collector to which it hands what it has found."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.logs.extract import Extract, Options, Place, PlacedTurn, Sighting
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.conversations import Conversations
from seqwm_langchain.logs.messages.roles import Message
from seqwm_langchain.logs.messages.strays import strays_in
from seqwm_langchain.logs.messages.values import Fields
from seqwm_langchain.logs.problems import DamagedError, damage_of
from seqwm_langchain.logs.spans.reader import SpanReader


class Collector:
    """Gathers the extract of one part of an input.

    Attributes:
        spans: Takes the spans of a traced run.
        turns: Takes turns that know their place.
        lists: Takes lists of actions. Beside a conversation they count as its copies.
    """

    def __init__(self, extract: Extract, options: Options) -> None:
        self.extract, self.options = extract, options
        self._conversations = Conversations(options)
        self.spans = SpanReader(extract, self._conversations)
        self.turns: list[PlacedTurn] = []
        self.lists: list[Stream] = []
        self._gathered: dict[object, tuple[Callable[[list[Fields]], None], list[Fields]]] = {}

    def transcripts(self, conversations: Iterable[tuple[list[Message], Context]]) -> list[Sighting]:
        """Take the whole conversations of one record, and return those with calls."""
        kept: list[tuple[list[Message], Sighting]] = []
        for messages, context in conversations:
            place = Place(thread=context.thread)
            sighting = self._conversations.sight(place, messages, context.tools, context.system)
            if not sighting.history:
                self.extract.notes.skipped["conversations without tool calls"] += 1
            elif kept and _grew(kept[-1], (messages, sighting)):
                kept[-1] = messages, sighting
            elif not (kept and _grew((messages, sighting), kept[-1])):
                kept.append((messages, sighting))
        self.extract.transcripts += [sighting for _, sighting in kept]
        self.extract.notes.with_calls += len(kept)
        return [sighting for _, sighting in kept]

    def gather(self, key: object, read: Callable[[list[Fields]], None]) -> list[Fields]:
        """A list for the records that belong together under `key`, to be `read` at the end."""
        return self._gathered.setdefault(key, (read, []))[1]

    def finish(self) -> None:
        """Read what has waited for the end of the part."""
        for read, records in self._gathered.values():
            try:
                read(records)
            except (DamagedError, RecursionError) as error:
                self.extract.notes.damage.append(damage_of(self.spans.line, error))
        self.spans.finish()

    def copies(self, value: Any) -> None:
        """Take what should only repeat the calls that were read. Any other call is counted."""
        self.extract.strays += [stray for stray in strays_in(value) if stray.call_id]


class Format(NamedTuple):
    """A kind of record.

    Attributes:
        name: What `inspect` and errors call it.
        recognises: Whether a dict is one, by evidence that other JSON does not have.
        read: Hands a record's contents to the collector. What it returns is searched on, for
            messages or for other records.
        skim: Optionally, a faster way to parse a line of it, which gives `None` for other lines.
    """

    name: str
    recognises: Callable[[Fields], object]
    read: Callable[[Fields, Collector, Context], Any]
    skim: Callable[[memoryview], Fields | None] | None = None


def _grew(before: tuple[list[Message], Sighting], after: tuple[list[Message], Sighting]) -> bool:
    """Whether `after` is the same conversation later on, which ids would show if it had any."""
    (short, earlier), (long, later) = before, after
    if len(short) >= len(long) or (earlier.place, earlier.request) != (later.place, later.request):
        return False
    # Only the model's own messages stay as they were.
    return all(
        own == other or own[0] != "assistant" for own, other in zip(short, long, strict=False)
    )
