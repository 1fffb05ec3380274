"""From a list of messages to the replies in it."""

import hashlib
from collections.abc import Iterable, Iterator
from sys import intern
from typing import Any

from seqwm_langchain.core.actions import Prompt, digest
from seqwm_langchain.logs.extract import Options, Place, Reply, Sighting
from seqwm_langchain.logs.messages.calls import calls_of, digest_of, standalone_calls, written_calls
from seqwm_langchain.logs.messages.prompts import to_openai, tool_definitions
from seqwm_langchain.logs.messages.roles import (
    ROLES,
    Message,
    blocks_of,
    only_results,
    text_of,
    unwrap,
)
from seqwm_langchain.logs.messages.strays import ID_FIELDS, strays_in
from seqwm_langchain.logs.messages.text_calls import UNREAD
from seqwm_langchain.logs.messages.values import Fields, fields_of, first_text
from seqwm_langchain.logs.problems import UNKNOWN_SHAPE
from seqwm_langchain.logs.trace.line import FIELD
from seqwm_langchain.logs.trace.reader import stamped_turn, tool_names

IN_EVENT = "seqwm_in_event"
"""Marks a message that came inside an event. Several events may tell of one message."""
_SUMMARY = "Here is a summary of the conversation"


class Conversations:
    """Reads conversations. Every model run repeats the messages before it, so it remembers them."""

    def __init__(self, options: Options) -> None:
        self.prompts, self._bare = options
        self._replies: dict[object, tuple[object, object, Reply | None]] = {}
        self._requests: dict[str, str] = {}
        self._tools: tuple[object, list[Fields], tuple[str, ...] | None] = (None, [], None)

    def sight(
        self, place: Place, messages: list[Message], tools: object = None, system: object = None
    ) -> Sighting:
        """What `messages` show. `system` is a system prompt that is kept apart from them."""
        sighting = Sighting(place, offered=self.offered(tools))
        history: list[Reply] = []
        seen, unanswered = set(), None
        for role, fields in messages:
            if role == "assistant":
                sighting.midway = True
                if reply := self.reply(fields):
                    if reply.key not in seen or not _is_echo(reply, fields, unanswered):
                        seen.add(reply.key)
                        history.append(reply)
                    unanswered = reply
            elif role == "user":
                unanswered = None
                if sighting.request is None and not only_results(fields):
                    self._note_request(sighting, fields)
            elif role == "tool":
                sighting.midway, unanswered = True, None
        sighting.history = tuple(history)
        if (
            not history
            and messages
            and (messages[-1][0] == "tool" or only_results(messages[-1][1]))
        ):
            last = (*blocks_of(messages[-1][1])[-1:], messages[-1][1])
            sighting.answered = next(
                filter(None, (first_text(each, ID_FIELDS) for each in last)), ""
            )
        if self.prompts and messages:
            sighting.prompts = tuple(self._prompts_of(messages, history, system))
        return sighting

    def offered(self, tools: object) -> tuple[str, ...] | None:
        """The names in a tool list."""
        if tools != self._tools[0]:
            definitions = tool_definitions(tools)
            names = tuple(str(each["function"]["name"]) for each in definitions)
            self._tools = tools, definitions, tool_names(names) or None
        return self._tools[2]

    def reply(self, fields: Fields) -> Reply | None:
        """A model's message as a reply, unless it holds no call."""
        metadata, calls = (
            fields.get("response_metadata"),
            fields.get("tool_calls") or fields.get("parts"),
        )
        stamp = metadata.get(FIELD) if type(metadata) is dict and not self._bare else None
        try:
            handle = fields.get("id") or calls[-1]["id"]  # type: ignore[index]
            known = self._replies.get(handle)
        except (LookupError, TypeError):
            return _reply(fields, stamp)
        # Ids are reused, so the same calls must come with it.
        turn = stamp.get("turn") if type(stamp) is dict else None
        if not (known and calls and known[0] == calls and known[1] == turn):
            known = self._replies[handle] = calls, turn, _reply(fields, stamp)
        return known[2]

    def _prompts_of(
        self, messages: list[Message], history: list[Reply], system: object
    ) -> Iterator[Prompt]:
        shown = to_openai("system", {"content": system}) if system else []
        replies = iter(history)
        awaited = next(replies, None)
        for role, fields in messages:
            if role == "assistant" and awaited and self.reply(fields) == awaited:
                yield Prompt(shown[:], self._tools[1] or None)
                awaited = next(replies, None)
            shown += to_openai(role, fields)
        yield Prompt(shown, self._tools[1] or None)

    def _note_request(self, sighting: Sighting, fields: Fields) -> None:
        text = text_of(fields)
        if text not in self._requests:
            self._requests[text] = digest(text)
        sighting.request = self._requests[text]
        source = fields_of(fields.get("additional_kwargs")).get("lc_source")
        sighting.summarised = source == "summarization" or text.startswith(_SUMMARY)


def unwrapped(items: Iterable[Any]) -> list[Message]:
    """The messages among `items`, with a stand-in for anything else that looks like a call."""
    messages: list[Message] = []
    has_items = False
    for item in items:
        try:  # Most of an export is messages in LangChain's dumpd form.
            fields = item["kwargs"]
            message: Message | None = ROLES[fields["type"]], fields
        except (LookupError, TypeError):
            message = unwrap(item)
        if message:
            messages.append(message)
            has_items |= message[0] == "call"
        else:
            messages += [stand_in(UNKNOWN_SHAPE) for _ in strays_in(item)]
    return in_turns(messages) if has_items else messages


def in_turns(messages: Iterable[Message]) -> list[Message]:
    """`messages`, with each run of calls that stand alone as one message of the model."""
    turns: list[Message] = []
    calls: list[Any] = []
    for role, fields in messages:
        if role != "call":
            turns.append((role, fields))
        elif calls and turns[-1][1].get("tool_calls") is calls:
            if not (first_text(fields, ID_FIELDS) and fields in calls):  # Events repeat a call.
                calls += standalone_calls(fields)
        else:
            calls = list(standalone_calls(fields))
            turns.append(("assistant", {"tool_calls": calls}))
    return turns


def as_one(messages: list[Fields]) -> Fields:
    """A response that a tracer split into several messages, as one."""
    if len(messages) == 1:
        return messages[0]
    return {"tool_calls": [call for fields in messages for call in written_calls(fields)]}


def stand_in(reason: str) -> Message:
    """A message in the place of a call that cannot be read."""
    return "assistant", {"tool_calls": [{UNREAD: reason}]}


def _is_echo(reply: Reply, fields: Fields, unanswered: Reply | None) -> bool:
    """Whether a reply that was seen before is that turn again. Some models reuse their ids."""
    follows_itself = unanswered is not None and unanswered.key == reply.key
    signs = follows_itself + reply.is_unique + (IN_EVENT in fields)
    return any(reply.ids) and signs >= 2


def _reply(fields: Fields, stamp: object) -> Reply | None:
    found, unread = calls_of(fields, in_text=stamp is None)  # The marker saw what is a call.
    if not found and not unread:
        return None
    ids = tuple([call.id for call in found])
    calls = tuple([(intern(name), digest_of(given)) for _, name, given in found])
    key = hashlib.sha256(ascii((ids, calls, unread)).encode()).hexdigest()[:16]
    message_id = fields.get("id")
    turn = stamped_turn(stamp, calls) if stamp and calls else None
    # The marker saw the message whole, so beside its stamp nothing is missing.
    missing = () if turn else tuple(unread)
    return Reply(
        key, ids, message_id if isinstance(message_id, str) else None, calls, turn, missing
    )
