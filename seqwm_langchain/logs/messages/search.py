"""Finding the conversations in any value: a graph's state, a stream of events, or an envelope."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from seqwm_langchain.logs.extract import Stray
from seqwm_langchain.logs.messages import reprs
from seqwm_langchain.logs.messages.calls import calls_of
from seqwm_langchain.logs.messages.chunks import joined
from seqwm_langchain.logs.messages.conversations import in_turns, stand_in
from seqwm_langchain.logs.messages.payloads import chosen
from seqwm_langchain.logs.messages.roles import Message, blocks_of, only_results, unwrap
from seqwm_langchain.logs.messages.strays import ID_FIELDS, MENTION, held_by, stray_of, strays_in
from seqwm_langchain.logs.messages.text_calls import MARKUP, calls_in_text
from seqwm_langchain.logs.messages.values import (
    THREAD_FIELDS,
    Fields,
    decoded,
    fields_of,
    first,
    first_text,
)
from seqwm_langchain.logs.problems import MISSING_CALLS

Item = tuple[str, Message | Stray]
"""A message or a stray that is in no conversation yet, with the id of the one it belongs to."""

STREAM_FIELDS = (
    *THREAD_FIELDS,
    *("stream", "stream_id", "thread", "conversation", "session", "episode", "episode_id"),
)
_OPEN_TURNS = 16  # How many turns later a result may still come.
_SUBAGENT_FIELDS = ("parent_tool_use_id", "agentId", "isSidechain")
_ASKED = ("instruction", "question", "query", "input", "prompt")
_ANSWERS = frozenset(("output", "response", "completion", "answer", "assistant", "generation"))
_NO_TURNS = re.compile("system|prompt|instruction|template|input|^tools$", re.I)
_EXPECTED = re.compile("expect|reference|ground.?truth|gold|criteria|reward_info|^answers$", re.I)
_STRUCTURE = re.compile(r"['\"](role|from|type|attributes|spans)\\*['\"]|Message\(|content=")
_RENDERED = re.compile(r"<\|im_start\|>(\w+)\n|^(USER|ASSISTANT|FUNCTION RESPONSE): ", re.M)


class Context(NamedTuple):
    """What the values around a conversation say about it.

    Attributes:
        asked: The user's request, for messages that do not start with one.
        expected: Whether its key says that it is what a test expects, not what an agent did.
    """

    thread: str = ""
    tools: Any = None
    system: Any = None
    asked: Any = None
    expected: bool = False

    def inside(self, fields: Fields) -> "Context":
        """The context of the values in `fields`."""
        thread = first_text(fields, THREAD_FIELDS) or first_text(
            fields_of(fields.get("metadata")), THREAD_FIELDS
        )
        return Context(
            _with_subagent(thread, fields) or self.thread,
            first(fields, ("tools", "functions", "available_tools")) or self.tools,
            fields.get("system") or self.system,
            first_text(fields, _ASKED) or self.asked,
            self.expected,
        )


class Search:
    """Walks through a value. A format may claim any dict on the way, and return what is left of it.

    Attributes:
        conversations: Each whole conversation that was found.
        has_expected: Whether a list of expected tools was passed over.
    """

    def __init__(self, claim: Callable[[Fields, Context], Any] | None = None) -> None:
        self.conversations: list[tuple[list[Message], Context]] = []
        self.has_expected = False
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
            own = _with_subagent(first_text(fields, STREAM_FIELDS), fields)
            return [(own or context.thread, message)]
        return self._envelope(fields, context.inside(fields))

    def close(self, items: Iterable[Item], context: Context) -> list[Stray]:
        """Make conversations of the messages among `items`, and return the strays left over."""
        left: list[Stray] = []
        for thread, group in _by_conversation(items).items():
            if len(strays := [each for each in group if isinstance(each, Stray)]) == len(group):
                left += strays
                continue
            messages = list(_with_gaps(group))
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
            if not isinstance(value, int | float | None):
                key = str(key)
                inner = context._replace(expected=True) if is_expected(key) else context
                before = len(self.conversations)
                found = self.visit(value, inner, key)
                if not found and len(self.conversations) == before:
                    found = [(context.thread, stray) for stray in held_by(key, value)]
                if inner.expected:
                    self.has_expected |= bool(found) or bool(re.search("tool|traj|call|truth", key))
                    found = [item for item in found if not isinstance(item[1], Stray)]
                items += found
        if len(self.conversations) == start and (stray := stray_of(fields)):
            return [i for i in items if not isinstance(i[1], Stray)] or [(context.thread, stray)]
        # A request that is plain text, beside the messages that answer it.
        is_whole = first_text(fields, _ASKED[:3]) or (
            len(items) > 1 and first_text(fields, ("input",))
        )
        if len(self.conversations) == start and is_whole:
            return [(context.thread, stray) for stray in self.close(items, context)]
        return items

    def _list(self, values: Sequence[Any], context: Context) -> list[Item]:
        if message := unwrap(values):
            return [(context.thread, message)]
        if streamed := _streamed(values, context):
            return self.visit(*streamed)
        items: list[Item] = []
        holders = 0
        for value in values:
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
            return [
                (context.thread, stray)
                for stray in strays_in(text)
                if text[0] in "[{" or reprs.is_object(text)
            ]
        if _NO_TURNS.search(key):
            return []
        if len(turns := _RENDERED.split(text)) > 1 and (
            not turns[0].strip() or turns[0].startswith(("SYSTEM", "<"))
        ):  # A conversation that a template has rendered.
            roles = (
                a or b.replace("FUNCTION RESPONSE", "tool")
                for a, b in zip(turns[1::3], turns[2::3], strict=True)
            )
            texts = (each.partition("<|im_end|>")[0].strip() for each in turns[3::3])
            return self._list(list(zip(roles, texts, strict=True)), context)
        if key in _ANSWERS:
            return [(context.thread, ("assistant", {"content": text}))]
        return [(context.thread, Stray()) for _ in calls_in_text(text)]


def is_expected(key: object) -> bool:
    """Whether a key says that its value is what a test expects, not what an agent did."""
    return bool(_EXPECTED.search(str(key)))


def _streamed(values: Sequence[Any], context: Context) -> tuple[Any, Context] | None:
    """What LangGraph streamed as `(chunk, metadata)` or as `(namespace, ..., update)`."""
    if not 2 <= len(values) <= 3:
        return None
    head, metadata = values[0], fields_of(values[-1])
    if "langgraph_node" in metadata or "langgraph_step" in metadata:
        inner = first_text(metadata, ("langgraph_checkpoint_ns",)).rpartition("|")[0]
        thread = first_text(metadata, THREAD_FIELDS) or context.thread.partition("/")[0]
        return head, context._replace(thread=f"{thread}/{inner}")
    if (
        isinstance(head, list | tuple)
        and all(isinstance(part, str) and ":" in part for part in head)
        and not unwrap(values[1])
    ):
        return values[-1], context._replace(thread=f"{context.thread}/{'|'.join(head)}")
    return None


def _with_subagent(thread: str, fields: Fields) -> str:
    subagent = thread and first_text(fields, _SUBAGENT_FIELDS)
    return f"{thread}/{subagent}" if subagent else thread


def _by_conversation(items: Iterable[Item]) -> dict[str, list[Message | Stray]]:
    """What names no conversation belongs to that of its neighbours."""
    items = list(items)
    groups = defaultdict(list)
    current = next((thread for thread, _ in items if thread), "")
    for thread, each in items:
        current = thread or current
        groups[current].append(each)
    return groups


def _with_gaps(group: list[Message | Stray]) -> Iterator[Message]:
    """The messages, with a stand-in for each stray and for each result that answers no call."""
    read = in_turns(each for each in group if not isinstance(each, Stray))
    ids = {
        call.id
        for role, fields in read
        if role == "assistant" and len(read) < len(group)
        for call in calls_of(fields)[0]
    }
    strays = {each.call_id: each for each in reversed(group) if isinstance(each, Stray)}
    messages = [
        stand_in(each.reason) if isinstance(each, Stray) else each
        for each in group
        if not isinstance(each, Stray)
        or not each.call_id
        or (each.call_id not in ids and strays[each.call_id] is each)
    ]
    earlier: list[Fields] = []
    has_started = is_answered = False
    for role, fields in in_turns(joined(messages)):
        if role == "tool" or (role == "user" and only_results(fields)):
            is_run = not fields.keys().isdisjoint(("args", "arguments"))
            if (has_started or is_run) and not is_answered and not _answers(fields, earlier):
                yield stand_in(MISSING_CALLS)
            is_answered = True
        elif role in ("assistant", "user"):
            has_started, is_answered = True, False
            earlier += [fields] * (role == "assistant")
        yield role, fields


def _answers(result: Fields, earlier: list[Fields]) -> bool:
    """Whether the model's last message holds a call, or an earlier one holds the result's id."""
    if earlier and (earlier[-1].get("invalid_tool_calls") or any(calls_of(earlier[-1]))):
        return True
    ids = {first_text(each, ID_FIELDS[:-1]) for each in (result, *blocks_of(result))} - {""}
    recent = reversed(earlier[-_OPEN_TURNS:])
    return any(call.id in ids for fields in recent for call in calls_of(fields)[0])
