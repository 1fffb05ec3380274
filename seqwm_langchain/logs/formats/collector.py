"""What a format is, and the collector to which it hands what it has found."""

from collections.abc import Callable
from itertools import zip_longest
from typing import Any, NamedTuple

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.logs.extract import Conversation, Extract, Options, Origin, Transcript
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.conversations import Conversations
from seqwm_langchain.logs.messages.roles import Message
from seqwm_langchain.logs.messages.unparsed import unparsed_in
from seqwm_langchain.logs.spans.reader import SpanReader
from seqwm_langchain.logs.trace.reader import PlacedTurn
from seqwm_langchain.logs.values import Fields

MESSAGES = "chat messages"
_COMPARED = 3
_Whole = tuple[list[Message], Context]
_Found = tuple[list[Message], tuple[str | int, ...], Conversation]


class Collector:
    """Gathers the extract of one part of an input.

    Attributes:
        spans: Takes the spans of a traced run.
        turns: Takes turns that know their place.
        lines: Takes those of the trace's typed decoder, and `settings` what they share.
        lists: Takes lists of actions. Beside a conversation they count as its copies.
        deferred: Takes what to call at the end of the part, with the records that belong together.
    """

    def __init__(self, options: Options) -> None:
        self.options, self.extract = options, Extract()
        self.notes = self.extract.notes
        self.conversations = Conversations(options)
        self.spans = SpanReader(self.extract, self.conversations)
        self.turns: list[PlacedTurn] = []
        self.lines: list[tuple[Any, ...]] = []
        self.settings: dict[tuple[bytes, bytes], int] = {}
        self.lists: list[Stream] = []
        self.deferred: dict[object, tuple[Callable[[list[Fields]], None], list[Fields]]] = {}

    def transcripts(self, conversations: list[_Whole], pieced: bool = False) -> list[Conversation]:
        """Take the whole conversations of one record, and return those with calls."""
        kept: list[_Found] = []
        for messages, context in _with_request(conversations):
            origin = Origin(thread=context.thread)
            found = self.conversations.read(origin, messages, context.tools, context.system)
            found.pieced, each = pieced, (messages, context.path, found)
            if not found.history:
                self.notes.skipped["conversations without tool calls"] += 1
            elif not any(_repeats(each, other) for other in kept[-_COMPARED:]):
                kept[-_COMPARED:] = [old for old in kept[-_COMPARED:] if not _repeats(old, each)]
                kept.append(each)
        self.extract.transcripts += [_packed(found) for *_, found in kept]
        self.notes.with_calls += len(kept)
        return [found for *_, found in kept]

    def copies(self, value: Any) -> None:
        """Take what should only repeat the calls that were read. Any other call is counted."""
        self.extract.unparsed += [each for each in unparsed_in(value) if each.call_id]


class Format(NamedTuple):
    """A kind of record.

    Attributes:
        name: What `inspect` and errors call it.
        fields: Each of its records has one of these, which spares asking about all others.
        recognises: Whether a dict is one, by evidence that other JSON does not have.
        read: Hands a record's contents to the collector. What it returns is searched on, for
            messages or for other records.
    """

    name: str
    fields: tuple[str, ...]
    recognises: Callable[[Fields], object]
    read: Callable[[Fields, Collector, Context], Any]


def _packed(found: Conversation) -> Conversation | Transcript:
    """A conversation as a `Transcript`, if that can hold all of it."""
    is_plain = not any(turn.stamp or turn.unread for turn in found.history)
    if not (is_plain and found.request) or any((found.prompts, found.pieced, found.summarised)):
        return found
    ids = filter(None, (own for turn in found.history for own in (*turn.ids, turn.message_id)))
    turns = [(turn.ids, turn.calls, (), turn.message_id) for turn in found.history]
    return Transcript.of(found.request, found.origin.thread, ids, found.offered, turns)


def _with_request(conversations: list[_Whole]) -> list[_Whole]:
    """A record may keep its one request apart from the messages that answer it."""
    asking = [each for each in conversations if "user" in dict(each[0])]
    if len(asking) != 1 or len(conversations) == 1 or "assistant" in dict(asking[0][0]):
        return conversations
    [(start, asked)] = asking
    others = (each for each in conversations if each[0] is not start)
    return [(start + rest if own.thread == asked.thread else rest, own) for rest, own in others]


def _repeats(part: _Found, whole: _Found) -> bool:
    """Whether `part` only shows some of `whole` again, where one record holds both."""
    (short, path, own), (long, other_path, other) = part, whole
    if own.origin != other.origin or own.request not in (None, other.request):
        return False
    fork = next((mine for mine, its in zip_longest(path, other_path) if mine != its), 0)
    if isinstance(fork, int):  # Items of one list are alike by chance, unless one has grown.
        is_longer = len(short) < len(long) and own.request == other.request
        said = (a == b for a, b in zip(short, long, strict=False) if a[0] == "assistant")
        return is_longer and all(said)
    later = iter(other.history)
    return all(any(_is_copy(turn, each) for each in later) for turn in own.history)


def _is_copy(turn: Any, of: Any) -> bool:
    has_ids = any(turn.ids) and any(of.ids)
    is_same = (turn.calls, turn.unread) == (of.calls, of.unread) and turn.stamp in (None, of.stamp)
    return is_same and (turn.ids == of.ids or not has_ids)
