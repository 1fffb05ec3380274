"""From a list of messages to the model's turns in it."""

from collections.abc import Iterable, Iterator
from sys import intern
from typing import Any

from seqwm_langchain.core.actions import Prompt, digest
from seqwm_langchain.core.text_calls import UNKNOWN_SHAPE, UNREAD, calls_in_text
from seqwm_langchain.logs.extract import Conversation, ModelTurn, Options, Origin
from seqwm_langchain.logs.messages import roles
from seqwm_langchain.logs.messages.calls import calls_of, digest_of, standalone_calls
from seqwm_langchain.logs.messages.prompts import to_openai, tool_definitions
from seqwm_langchain.logs.messages.roles import Message, only_results, text_of, unwrap
from seqwm_langchain.logs.messages.unparsed import unparsed_in
from seqwm_langchain.logs.trace.line import FIELD
from seqwm_langchain.logs.trace.reader import stamped_turn, tool_names
from seqwm_langchain.logs.values import ID_FIELDS, Fields, fields_of, first_text

IN_EVENT = "seqwm_in_event"
"""Marks a message that came inside an event. Several events may tell of one message."""
SUMMARY = "Here is a summary of the conversation"


class Conversations:
    """Reads conversations. Every model run repeats the messages before it, so it remembers them."""

    def __init__(self, options: Options) -> None:
        self.prompts, self._bare = options
        self._turns: dict[object, tuple[object, object, ModelTurn | None]] = {}
        self._tools: tuple[object, list[Fields], tuple[str, ...] | None] = (None, [], None)

    def read(
        self, origin: Origin, messages: list[Message], tools: object = None, system: object = None
    ) -> Conversation:
        """What `messages` show. `system` is a system prompt that is kept apart from them."""
        found = Conversation(origin, None, tuple(self._history(messages)), self.offered(tools))
        asked = next((f for role, f in messages if role == "user" and not only_results(f)), None)
        if asked is not None:
            found.request = digest(text := text_of(asked))
            source = fields_of(asked.get("additional_kwargs")).get("lc_source")
            found.summarised = source == "summarization" or text.startswith(SUMMARY)
        found.midway = any(role in ("assistant", "tool") for role, _ in messages)
        if messages and not found.history:
            found.answered = _answered(*messages[-1])
        if messages and self.prompts:
            found.prompts = tuple(self._prompts_of(messages, found.history, system))
        return found

    def offered(self, tools: object) -> tuple[str, ...] | None:
        """The names in a tool list."""
        if tools != self._tools[0]:
            definitions = tool_definitions(tools)
            names = tuple(str(each["function"]["name"]) for each in definitions)
            self._tools = tools, definitions, tool_names(names) or None
        return self._tools[2]

    def turn(self, fields: Fields) -> ModelTurn | None:
        """A model's message as a turn, unless it holds no call."""
        metadata = fields.get("response_metadata")
        calls = fields.get("tool_calls") or fields.get("parts")
        stamp = metadata.get(FIELD) if type(metadata) is dict and not self._bare else None
        try:
            handle = fields.get("id") or calls[-1]["id"]  # type: ignore[index]
            known = self._turns.get(handle)
        except (LookupError, TypeError):
            return _turn(fields, stamp)
        # Ids are reused, so the same calls must come with it.
        own = stamp.get("turn") if type(stamp) is dict else None
        if not (known and calls and known[0] == calls and known[1] == own):
            known = self._turns[handle] = calls, own, _turn(fields, stamp)
        return known[2]

    def _history(self, messages: list[Message]) -> Iterator[ModelTurn]:
        """Each turn once. Some models reuse their ids, so a repeat needs two signs to be a copy."""
        seen, unanswered = set(), None
        for role, fields in messages:
            if role in ("user", "tool"):
                unanswered = None
            elif role == "assistant" and (turn := self.turn(fields)):
                key = turn.key
                is_repeat = key in seen and any(turn.ids)
                if not is_repeat or (key == unanswered) + turn.is_unique + (IN_EVENT in fields) < 2:
                    yield turn
                seen.add(unanswered := key)

    def _prompts_of(self, messages: list[Message], history: Any, system: Any) -> Iterator[Prompt]:
        shown = to_openai("system", {"content": system}) if system else []
        turns = iter(history)
        awaited = next(turns, None)
        for role, fields in messages:
            if role == "assistant" and awaited and self.turn(fields) == awaited:
                yield Prompt(shown[:], self._tools[1] or None)
                awaited = next(turns, None)
            shown += to_openai(role, fields)
        yield Prompt(shown, self._tools[1] or None)


def unwrapped(items: Iterable[Any]) -> list[Message]:
    """The messages among `items`, with a placeholder for anything else that looks like a call."""
    messages: list[Message] = []
    for item in items:
        try:  # Most of an export is messages in LangChain's dumpd form.
            messages.append((roles.ROLES[item["kwargs"]["type"]], item["kwargs"]))
        except (LookupError, TypeError):
            found = unwrap(item)
            messages += [found] if found else [unread(UNKNOWN_SHAPE) for _ in unparsed_in(item)]
    return in_turns(messages) if "call" in dict(messages) else messages


def in_turns(messages: Iterable[Message]) -> list[Message]:
    """`messages`, with each run of calls that stand alone as one message of the model."""
    turns: list[Message] = []
    calls: list[Any] = []
    for role, fields in messages:
        if role != "call":
            turns.append((role, fields))
        elif not calls or turns[-1][1].get("tool_calls") is not calls:
            calls = list(standalone_calls(fields))
            turns.append(("assistant", {"tool_calls": calls}))
        elif not (first_text(fields, ID_FIELDS) and fields in calls):  # Events repeat a call.
            calls += standalone_calls(fields)
    return turns


def history_in(text: str) -> list[tuple[str, str]]:
    """The turns in a prompt that retells a conversation with calls, as single-step data sets do."""
    turns = roles.rendered_turns(text) if "<" in text else []
    told = (said for role, said in turns if roles.ROLES.get(role.lower()) == "assistant")
    return turns if any(map(calls_in_text, told)) else []


def retold(messages: list[Message]) -> list[Message]:
    """`messages`, with the turns that the user's first one retells in its place."""
    at = next((index for index, (role, _) in enumerate(messages) if role == "user"), None)
    if at is None or not (turns := history_in(text_of(messages[at][1]))):
        return messages
    return messages[:at] + unwrapped(turns) + messages[at + 1 :]


def unread(reason: str) -> Message:
    """A message in the place of a call that cannot be read."""
    return "assistant", {"role": "assistant", "tool_calls": [{UNREAD: reason}]}


def _answered(role: str, fields: Fields) -> str:
    if role != "tool" and not only_results(fields):
        return ""
    results = (*roles.blocks_of(fields)[-1:], fields)
    return next(filter(None, (first_text(each, ID_FIELDS) for each in results)), "")


def _turn(fields: Fields, stamp: object) -> ModelTurn | None:
    # The marker saw the message whole, so beside its stamp nothing else is a call.
    found, missing = calls_of(fields, in_text=stamp is None)
    if not found and not missing:
        return None
    calls = tuple([(intern(str.__str__(name)), digest_of(given)) for _, name, given in found])
    placed = stamped_turn(stamp, calls) if stamp and calls else None
    own = fields["id"] if isinstance(fields.get("id"), str) else None
    ids = tuple([call.id for call in found])
    return ModelTurn(ids, calls, () if placed else tuple(missing), own, placed)
