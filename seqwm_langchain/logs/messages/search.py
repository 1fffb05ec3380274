"""Finding the conversations in any value: a graph's state, a stream of events, or an envelope."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from seqwm_langchain.core.literals import is_repr, parse_repr
from seqwm_langchain.core.text_calls import UNKNOWN_SHAPE, UNREAD
from seqwm_langchain.logs.extract import Unparsed
from seqwm_langchain.logs.messages import grouping
from seqwm_langchain.logs.messages.calls import calls_of, text_calls
from seqwm_langchain.logs.messages.context import Context, is_expected, never_ran, with_subagent
from seqwm_langchain.logs.messages.conversations import IN_EVENT, history_in, in_turns
from seqwm_langchain.logs.messages.grouping import Item
from seqwm_langchain.logs.messages.payloads import chosen
from seqwm_langchain.logs.messages.prompts import defines_tools
from seqwm_langchain.logs.messages.roles import Message, rendered_turns, unwrap
from seqwm_langchain.logs.messages.unparsed import MENTION, as_unparsed, held_by, unparsed_in
from seqwm_langchain.logs.values import STREAM_FIELDS, Fields, decoded, fields_of, first_text, words

_ANSWERS = words("output response completion answer assistant generation")
_PROMPTS = re.compile("system|prompt|instruction|template|input|^tools$", re.I)
_STRUCTURE = re.compile(r"['\"](role|from|type|attributes|spans|seqwm)\\*['\"]|Message\(|content=")
_BRANCHES = re.compile("(?i)child|replies|branch|alternat|variant|version|sub_?(agent|message)")
_PLAIN = frozenset(
    words(
        "role type from value content parts id name tool_calls tool_call_id function_call refusal "
        "annotations audio reasoning_content additional_kwargs response_metadata usage_metadata "
        "invalid_tool_calls artifact status lc kwargs"
    )
)
_INTERRUPTS = ("__interrupt__", "interrupts")  # They repeat the calls that wait for approval.
# In these events a call's arguments are yet to come.
_OPENINGS = words("content_block_start response.output_item.added message_start message_update")


class Search:
    """Walks through a value. A format may claim any dict on the way, and return what is left of it.

    Attributes:
        conversations: Each whole conversation that was found.
        aside: What looks like a call in a message's side branches, or inside a user's text.
        has_expected: Whether a list of expected tools was passed over.
        left_out: How many messages with calls were passed over as expected or rejected.
    """

    def __init__(self, claim: Callable[[Fields, Context], Any] | None = None) -> None:
        self.conversations: list[tuple[list[Message], Context]] = []
        self.aside: list[Unparsed] = []
        self.has_expected = False
        self.left_out = 0
        self._claim = claim
        self._objects: set[int] = set()

    def visit(self, value: Any, context: Context, key: str = "") -> list[Item]:
        """Collect the conversations in `value`, and return its other messages and calls."""
        if isinstance(value, str):
            return self._text(value, context, key) if len(value) >= 12 else []
        if isinstance(value, list | tuple):
            return self._list(value, context)
        if not (fields := value if type(value) is dict else self._fields(value)):
            return []
        if self._claim and (rest := self._claim(fields, context)) is not fields:
            return self.visit(rest, context) if rest else []
        return self._dict(fields, context)

    def close(self, items: Iterable[Item], context: Context) -> list[Unparsed]:
        """Make conversations of the messages among `items`, and return the calls left over."""
        left: list[Unparsed] = []
        for thread, group in grouping.by_conversation(items):
            if all(isinstance(each, Unparsed) for each in group):
                left += group
                continue
            messages = grouping.whole(group, self.aside)
            if context.asked and "user" not in dict(messages):
                messages.insert(0, ("user", {"content": context.asked}))
            self.conversations.append((messages, context._replace(thread=thread.rstrip("/"))))
        return left

    def _fields(self, value: Any) -> Fields:
        """Of the objects that a state may hold, only plain data is looked into, and once."""
        if isinstance(value, Mapping):
            return dict(value)
        is_model = hasattr(value, "model_dump") or hasattr(value, "dict")
        is_new = (is_model or dataclasses.is_dataclass(value)) and id(value) not in self._objects
        self._objects.add(id(value))
        return fields_of(value) if is_new or unwrap(fields_of(value)) else {}

    def _dict(self, fields: Fields, context: Context) -> list[Item]:
        if message := unwrap(fields) or next(map(unwrap, chosen(fields)), None):
            for key in fields.keys() - _PLAIN:
                self.aside += unparsed_in(fields[key]) if _BRANCHES.search(str(key)) else ()
            own = with_subagent(first_text(fields, STREAM_FIELDS), fields)
            return [(own or context.thread, message)]
        if fields.get("type") in _OPENINGS:
            return _items(unparsed_in(fields), context)
        return self._envelope(fields, context.inside(fields))

    def _envelope(self, fields: Fields, context: Context) -> list[Item]:
        start = len(self.conversations)
        items = [i for key, value in fields.items() for i in self._member(str(key), value, context)]
        has_whole = len(self.conversations) > start
        if not has_whole and (own := as_unparsed(fields)):
            return _messages(items) or [(context.thread, own)]
        asking = ("instruction", "question", "query", "input" if len(items) > 1 else "query")
        # What lies beside a conversation or a request may repeat it, but does not go on later.
        if has_whole or first_text(fields, asking):
            return _items(self.close(items, context), context)
        if "type" in fields or "event" in fields:
            return [(thread, _in_event(each)) for thread, each in items]
        return items

    def _member(self, key: str, value: Any, context: Context) -> list[Item]:
        if isinstance(value, int | float | None) or key in _INTERRUPTS:
            return []
        if value is context.tools and defines_tools(value):
            return []
        inner = Context(*context[:4], context.expected or is_expected(key), (*context.path, key))
        start = len(self.conversations)
        found = self.visit(value, inner, key)
        if not found and len(self.conversations) == start:
            found = _items(held_by(key, value), context)
        return self._expected(key, found, start) if inner.expected else found

    def _expected(self, key: str, found: list[Item], start: int) -> list[Item]:
        """What stays of the items under a key like a test's, and of the conversations there."""
        kept = _messages(found)
        self.has_expected |= kept != found or bool(re.search("tool|traj|call|truth", key))
        if not never_ran(key) and not (kept and all(each[0] == "call" for _, each in kept)):
            return kept
        messages: list[Any] = [each for _, each in kept]
        messages += [each for own, _ in self.conversations[start:] for each in own]
        del self.conversations[start:]
        self.left_out += sum(any(calls_of(f)) for r, f in in_turns(messages) if r == "assistant")
        return []

    def _list(self, values: Sequence[Any], context: Context) -> list[Item]:
        if message := unwrap(values):
            return [(context.thread, message)]
        if streamed := context.streamed(values):
            return self.visit(*streamed)
        found = [own for n in range(len(values)) if (own := self._item(values, n, context))]
        items = [item for each in found for item in each]
        roles = [each[0] for _, each in _messages(items)]
        # Anything shorter is an update to a conversation, and goes on in the next record.
        is_whole = "user" in roles or roles.count("assistant") + roles.count("call") > 1
        return _items(self.close(items, context), context) if is_whole and found[1:] else items

    def _item(self, values: Sequence[Any], index: int, context: Context) -> list[Item]:
        if type(value := values[index]) is dict:
            if value.keys() <= _PLAIN and (message := unwrap(value)):
                return [(context.thread, message)]  # Most are, and no format would claim one.
            has_calls = "tool_calls" in value or "toolCalls" in value
            if has_calls and len(values) > 1 and "messages" not in value and not unwrap(value):
                value = {"content": ""} | value  # One step of a trajectory.
        return self.visit(value, Context(*context[:5], (*context.path, index)))

    def _text(self, text: str, context: Context, key: str) -> list[Item]:
        if message := unwrap(text):
            return [(context.thread, message)]
        value = _spelled(text)
        if key in _ANSWERS and _is_answer(text, value, context):
            return [(context.thread, ("assistant", {"content": text}))]
        if not isinstance(value, str):
            return self.visit(value, context)
        if _PROMPTS.search(key):
            return self._prompt(text, context, key)
        calls = text_calls(text)
        if calls and (turns := rendered_turns(text)):
            return self._list(turns, context)
        reasons = (fields_of(call).get(UNREAD, UNKNOWN_SHAPE) for call in calls)
        is_value = text[0] in "[{(=" or is_repr(text)
        unparsed = [Unparsed(reason=each) for each in reasons] or unparsed_in(is_value and text)
        return _items(unparsed, context)

    def _prompt(self, text: str, context: Context, key: str) -> list[Item]:
        """A prompt may retell earlier turns. The calls in a system prompt are examples."""
        is_system = re.search("system|template|tools", key, re.I) and not text.startswith("<|")
        if not is_system and (turns := history_in(text)):
            return self._list(turns, context)
        self.aside += grouping.quoted_calls(text) if key in ("input", "prompt") else []
        return _items(unparsed_in(text[0] in "[{(=" and text), context)


def _spelled(text: str) -> Any:
    """The value that text spells, if that may hold a message or a call."""
    if is_repr(text):
        return parse_repr(text) or text
    is_worth = text[0] in '[{"' and (MENTION.search(text) or _STRUCTURE.search(text))
    return decoded(text) if is_worth else text


def _is_answer(text: str, value: Any, context: Context) -> bool:
    """Whether text is a model's answer with calls. JSON is one only beside a request."""
    calls = text_calls(text) if context.asked or isinstance(value, str) else []
    is_read = isinstance(value, str) or not any(UNREAD in fields_of(call) for call in calls)
    return bool(calls) and is_read and not rendered_turns(text)


def _items(calls: Iterable[Unparsed], context: Context) -> list[Item]:
    return [(context.thread, call) for call in calls]


def _messages(items: list[Item]) -> list[Item]:
    return [item for item in items if not isinstance(item[1], Unparsed)]


def _in_event(item: Message | Unparsed) -> Message | Unparsed:
    return item if isinstance(item, Unparsed) else (item[0], item[1] | {IN_EVENT: True})
