"""Finding the conversations in any value: a graph's state, a stream of events, or an envelope."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from seqwm_langchain.logs.extract import Stray
from seqwm_langchain.logs.messages import reprs
from seqwm_langchain.logs.messages.calls import calls_of, written_calls
from seqwm_langchain.logs.messages.chunks import joined
from seqwm_langchain.logs.messages.context import (
    ASKED,
    STREAM_FIELDS,
    Context,
    is_expected,
    never_ran,
    with_subagent,
)
from seqwm_langchain.logs.messages.conversations import IN_EVENT, in_turns, stand_in
from seqwm_langchain.logs.messages.payloads import chosen
from seqwm_langchain.logs.messages.roles import Message, blocks_of, only_results, text_of, unwrap
from seqwm_langchain.logs.messages.strays import ID_FIELDS, MENTION, held_by, stray_of, strays_in
from seqwm_langchain.logs.messages.text_calls import MARKUP, calls_in_text, rendered_turns
from seqwm_langchain.logs.messages.values import (
    Fields,
    decoded,
    fields_of,
    first_text,
    items_of,
)
from seqwm_langchain.logs.problems import MISSING_CALLS

Item = tuple[str, Message | Stray]
"""A message or a stray that is in no conversation yet, with the id of the one it belongs to."""

_OPEN_TURNS = 16  # How many turns later a result may still come.
_ANSWERS = frozenset(("output", "response", "completion", "answer", "assistant", "generation"))
_NO_TURNS = re.compile("system|prompt|instruction|template|input|^tools$", re.I)
_STRUCTURE = re.compile(r"['\"](role|from|type|attributes|spans)\\*['\"]|Message\(|content=")
_PLAIN = frozenset(
    ("role", "type", "from", "value", "content", "parts", "id", "name", "tool_calls",
     "tool_call_id", "function_call", "refusal", "annotations", "audio", "reasoning_content",
     "additional_kwargs", "response_metadata", "usage_metadata", "invalid_tool_calls", "artifact",
     "status", "lc", "kwargs")
)  # fmt: skip
_TOOLS = re.compile("tool|traj|call|truth")
_ARGUMENTS = ("args", "arguments", "parameters")
_INTERRUPTS = ("__interrupt__", "interrupts")  # They repeat the calls that wait for approval.
# In these events a call's arguments are yet to come.
_OPENINGS = ("content_block_start", "response.output_item.added", "message_start", "message_update")


class Search:
    """Walks through a value. A format may claim any dict on the way, and return what is left of it.

    Attributes:
        conversations: Each whole conversation that was found.
        has_expected: Whether a list of expected tools was passed over.
        left_out: How many messages with calls were passed over as expected or rejected.
    """

    def __init__(self, claim: Callable[[Fields, Context], Any] | None = None) -> None:
        self.conversations: list[tuple[list[Message], Context]] = []
        self.has_expected = False
        self.left_out = 0
        self._claim = claim
        self._objects: set[int] = set()

    def visit(self, value: Any, context: Context, key: str = "") -> list[Item]:
        """Collect the conversations in `value`, and return its other messages and strays."""
        if isinstance(value, str):
            return self._text(value, context, key)
        if isinstance(value, list | tuple):
            return self._list(value, context)
        fields = value if type(value) is dict else self._fields(value)
        if not fields:
            return []
        if self._claim and (rest := self._claim(fields, context)) is not fields:
            return self.visit(rest, context) if rest else []
        if message := unwrap(fields) or next(map(unwrap, chosen(fields)), None):
            own = with_subagent(first_text(fields, STREAM_FIELDS), fields)
            return [(own or context.thread, message)]
        if fields.get("type") in _OPENINGS:
            return [(context.thread, stray) for stray in strays_in(fields)]
        return self._envelope(fields, context.inside(fields))

    def close(self, items: Iterable[Item], context: Context) -> list[Stray]:
        """Make conversations of the messages among `items`, and return the strays left over."""
        left: list[Stray] = []
        for thread, group in _by_conversation(items):
            if len(strays := [each for each in group if isinstance(each, Stray)]) == len(group):
                left += strays
                continue
            messages = list(_with_gaps(_with_stand_ins(group) if strays else group))
            if context.asked and all(role != "user" for role, _ in messages):
                messages.insert(0, ("user", {"content": context.asked}))
            self.conversations.append((messages, context._replace(thread=thread.rstrip("/"))))
        return left

    def _fields(self, value: Any) -> Fields:
        """Of the objects that a state may hold, only plain data is looked into, and once."""
        if isinstance(value, Mapping):
            return dict(value)
        fields = fields_of(value)
        is_data = (
            hasattr(value, "model_dump")
            or hasattr(value, "dict")
            or dataclasses.is_dataclass(value)
        )
        if unwrap(fields) or (is_data and id(value) not in self._objects):
            self._objects.add(id(value))
            return fields
        return {}

    def _envelope(self, fields: Fields, context: Context) -> list[Item]:
        items: list[Item] = []
        start = len(self.conversations)
        for key, value in fields.items():
            if not isinstance(value, int | float | None) and key not in _INTERRUPTS:
                key = str(key)
                inner = context._replace(expected=True) if is_expected(key) else context
                before = len(self.conversations)
                found = self.visit(value, inner, key)
                if not found and len(self.conversations) == before:
                    found = [(context.thread, stray) for stray in held_by(key, value)]
                if inner.expected:
                    messages = [item for item in found if not isinstance(item[1], Stray)]
                    self.has_expected |= messages != found or bool(_TOOLS.search(key))
                    found = self._left_out(messages, before) if never_ran(key) else messages
                items += found
        if len(self.conversations) == start and (stray := stray_of(fields)):
            return [i for i in items if not isinstance(i[1], Stray)] or [(context.thread, stray)]
        # A request that is plain text, beside the messages that answer it.
        is_whole = first_text(fields, ASKED[:3]) or (
            len(items) > 1 and first_text(fields, ("input",))
        )
        # What lies beside a conversation may repeat it, but does not go on in the next record.
        if len(self.conversations) > start or is_whole:
            return [(context.thread, stray) for stray in self.close(items, context)]
        if "type" in fields or "event" in fields:
            return [(own, _in_event(each)) for own, each in items]
        return items

    def _left_out(self, items: list[Item], start: int) -> list[Item]:
        """Count the calls among `items` and in the conversations from `start` on, and drop them."""
        messages = [each for _, each in items if not isinstance(each, Stray)]
        messages += [each for own, _ in self.conversations[start:] for each in own]
        del self.conversations[start:]
        answers = (fields for role, fields in in_turns(messages) if role == "assistant")
        self.left_out += sum(any(calls_of(fields)) for fields in answers)
        return []

    def _list(self, values: Sequence[Any], context: Context) -> list[Item]:
        if message := unwrap(values):
            return [(context.thread, message)]
        if streamed := context.streamed(values):
            return self.visit(*streamed)
        items: list[Item] = []
        holders = 0
        for value in values:
            if type(value) is dict and value.keys() <= _PLAIN and (message := unwrap(value)):
                items.append((context.thread, message))  # Most are, and no format would claim one.
                holders += 1
                continue
            if (
                type(value) is dict
                and value.keys() & {"tool_calls", "toolCalls"}
                and not unwrap(value)
                and len(values) > 1
                and "messages" not in value
            ):
                value = {"content": ""} | value  # One step of a trajectory.
            found = self.visit(value, context)
            holders += bool(found)
            items += found
        roles = [each[0] for _, each in items if not isinstance(each, Stray)]
        # Anything shorter is an update to a conversation, and goes on in the next record.
        is_whole = "user" in roles or roles.count("assistant") + roles.count("call") > 1
        if holders > 1 and is_whole:
            return [(context.thread, stray) for stray in self.close(items, context)]
        return items

    def _text(self, text: str, context: Context, key: str) -> list[Item]:
        if len(text) < 12:
            return []
        if reprs.is_object(text):
            if message := unwrap(text):
                return [(context.thread, message)]
            if value := reprs.parse(text):
                return self.visit(value, context)
        elif text[0] in '[{"' and (MENTION.search(text) or _STRUCTURE.search(text)):
            value = decoded(text)
            if not isinstance(value, str):
                return self.visit(value, context)
        if not MARKUP.search(text):
            is_value = text[0] in "[{(=" or reprs.is_object(text)
            return [(context.thread, stray) for stray in strays_in(text)] if is_value else []
        if _NO_TURNS.search(key) and not text.startswith("<|"):
            return []
        if turns := rendered_turns(text):
            return self._list(turns, context)
        if key in _ANSWERS:
            return [(context.thread, ("assistant", {"content": text}))]
        return [(context.thread, Stray()) for _ in calls_in_text(text)]


def _in_event(item: Message | Stray) -> Message | Stray:
    return item if isinstance(item, Stray) else (item[0], item[1] | {IN_EVENT: True})


def _by_conversation(items: Iterable[Item]) -> list[tuple[str, list[Message | Stray]]]:
    """What names no conversation belongs to that of its neighbours."""
    items = list(items)
    groups: list[tuple[str, list[Message | Stray]]] = []
    latest: dict[str, list[Message | Stray]] = {}
    current = next((thread for thread, _ in items if thread), "")
    for thread, each in items:
        group = latest.get(current := thread or current)
        if not group or (each[0] == "system" and _starts_again(group, each)):
            groups.append((current, group := []))
            latest[current] = group
        group.append(each)
    return groups


def _starts_again(group: list[Any], message: Any) -> bool:
    """Whether a system message is the one that a conversation began with."""
    return (
        len(group) > 1 and group[0][0] == "system" and text_of(group[0][1]) == text_of(message[1])
    )


def _with_stand_ins(group: list[Message | Stray]) -> list[Message]:
    """The messages, with a stand-in for each stray that is no copy of a call among them."""
    read = in_turns(each for each in group if not isinstance(each, Stray))
    ids = {call.id for role, fields in read if role == "assistant" for call in calls_of(fields)[0]}
    strays = {each.call_id: each for each in reversed(group) if isinstance(each, Stray)}
    return [
        stand_in(each.reason) if isinstance(each, Stray) else each
        for each in group
        if not isinstance(each, Stray)
        or not each.call_id
        or (each.call_id not in ids and strays[each.call_id] is each)
    ]


def _with_gaps(messages: list[Any]) -> Iterator[Message]:
    """Whole messages, with a stand-in for each result that answers no call."""
    earlier: list[Fields] = []
    has_started = is_answered = False
    for role, fields in in_turns(joined(messages)):
        if role == "tool" or (role == "user" and only_results(fields)):
            may_lack = has_started or not fields.keys().isdisjoint(_ARGUMENTS)
            if may_lack and not is_answered and not _answers(fields, earlier):
                yield stand_in(MISSING_CALLS)
            is_answered = True
        elif role in ("assistant", "user"):
            has_started, is_answered = True, False
            if role == "assistant":
                earlier.append(fields)
        yield role, fields


def _answers(result: Fields, earlier: list[Fields]) -> bool:
    """Whether the model's last message holds a call, or an earlier one holds the result's id."""
    last = earlier[-1] if earlier else {}
    if items_of(last.get("tool_calls")) or last.get("invalid_tool_calls") or written_calls(last):
        return True
    ids = {first_text(each, ID_FIELDS[:-1]) for each in (result, *blocks_of(result))} - {""}
    recent = reversed(earlier[-_OPEN_TURNS:])
    return any(call.id in ids for fields in recent for call in calls_of(fields)[0])
