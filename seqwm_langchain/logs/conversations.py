"""From a list of messages to a sighting."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

from seqwm_langchain.core.actions import Action, Prompt, digest
from seqwm_langchain.logs import links
from seqwm_langchain.logs.findings import (
    DamagedError,
    Link,
    NewerFormatError,
    Place,
    Reply,
    Sighting,
)
from seqwm_langchain.logs.messages import (
    ABSENT,
    ROLES,
    Fields,
    calls_of,
    fields_of,
    items_of,
    only_results,
    text_of,
    to_openai,
    tool_definitions,
    unwrap,
)
from seqwm_langchain.logs.trace.line import FIELD

_SUMMARY = "Here is a summary of the conversation"


class Conversations:
    """Reads conversations. Every model run repeats the messages before it, so it remembers them."""

    def __init__(self, prompts: bool) -> None:
        self._prompts = prompts
        self._replies: dict[object, tuple[object, object, Reply | None]] = {}
        self._requests: dict[str, str] = {}
        self._tools: tuple[object, list[Fields], tuple[str, ...] | None] = (None, [], None)

    def sight(
        self, place: Place, messages: Iterable[Any], tools: object = None, system: object = None
    ) -> Sighting:
        """What `messages` show. `system` is a system prompt that is kept apart from them."""
        if tools != self._tools[0]:
            definitions = tool_definitions(tools)
            names = tuple(str(each["function"]["name"]) for each in definitions)
            self._tools = tools, definitions, links.tool_names(names) or None
        sighting = Sighting(place, offered=self._tools[2])
        history = []
        for role, fields in (turns := _turns(messages)):
            if role == "assistant":
                if reply := self._reply(fields):
                    history.append(reply)
            elif role == "user" and sighting.request is None and not only_results(fields):
                self._note_request(sighting, fields)
        sighting.history = tuple(history)
        if self._prompts and turns:
            sighting.prompts = tuple(self._prompts_of(turns, system))
        return sighting

    def answer(self, sighting: Sighting, outputs: Fields) -> None:
        """Add a model's output to `sighting`, if `outputs` is one."""
        for role, fields in _turns(_output_messages(outputs)):
            sighting.answered = True
            if role == "assistant":
                sighting.output = self._reply(fields) or sighting.output

    def _prompts_of(self, turns: list[tuple[str, Fields]], system: object) -> Iterator[Prompt]:
        shown = to_openai("system", {"content": system}) if system else []
        for role, fields in turns:
            if role == "assistant" and self._reply(fields):
                yield Prompt(shown[:], self._tools[1] or None)
            shown += to_openai(role, fields)
        yield Prompt(shown, self._tools[1] or None)

    def _note_request(self, sighting: Sighting, fields: Fields) -> None:
        text = text_of(fields)
        if text not in self._requests:
            self._requests[text] = digest(text)
        sighting.request = self._requests[text]
        source = fields_of(fields.get("additional_kwargs")).get("lc_source")
        sighting.summarised = source == "summarization" or text.startswith(_SUMMARY)

    def _reply(self, fields: Fields) -> Reply | None:
        metadata, calls = fields.get("response_metadata"), fields.get("tool_calls")
        stamp = metadata.get(FIELD) if type(metadata) is dict else None
        try:
            handle = fields.get("id") or calls[0]["id"]  # type: ignore[index]
            known = self._replies.get(handle)
        except (LookupError, TypeError):
            return _reply(fields, stamp)
        # Ids are reused, so the same calls must come with it.
        turn = stamp.get("turn") if type(stamp) is dict else None
        if not (known and calls and known[0] == calls and known[1] == turn):
            known = self._replies[handle] = calls, turn, _reply(fields, stamp)
        return known[2]


def action(name: str, arguments: object) -> Action:
    """The action of a call whose arguments may be `ABSENT`."""
    return Action(name) if arguments is ABSENT else Action.of(name, arguments)


def _turns(messages: Iterable[Any]) -> list[tuple[str, Fields]]:
    """Each message's role and fields. Adjacent `function_call` items become one message."""
    turns: list[tuple[str, Fields]] = []
    items: list[Fields] = []
    for message in messages:
        try:  # Most of an export is messages in LangChain's dumpd form.
            fields = message["kwargs"]
            role = ROLES[fields["type"]]
        except (LookupError, TypeError):
            role, fields = unwrap(message) or ("other", {})
        if role != "call":
            turns.append((role, fields))
        elif items and turns[-1][1].get("tool_calls") is items:
            items.append(fields)
        else:
            items = [fields]
            turns.append(("assistant", {"tool_calls": items}))
    return turns


def _output_messages(outputs: Fields) -> Iterable[Any]:
    if choices := items_of(outputs.get("generations") or outputs.get("choices")):
        first = fields_of((items_of(choices[0]) or choices)[0])
        return [first.get("message") or ("assistant", "")]
    if unwrap(outputs):
        return [outputs]
    inner = outputs.get("output") or outputs.get("message") or outputs.get("messages")
    if isinstance(inner, dict):
        return _output_messages(inner)
    return items_of(inner) or [inner]


def _reply(fields: Fields, stamp: object) -> Reply | None:
    if not (found := calls_of("assistant", fields)):
        return None
    ids, calls = "", []
    for call_id, name, arguments in found:
        ids += call_id
        calls.append((name, action(name, arguments).digest))
    key = hashlib.sha256(f"{ids!a}{calls!a}".encode()).hexdigest()[:16]
    message_id = fields.get("id")
    message_id = message_id if isinstance(message_id, str) else None
    return Reply(key, bool(ids), message_id, tuple(calls), _stamped(stamp, tuple(calls)))


def _stamped(stamp: object, calls: tuple[tuple[str, str | None], ...]) -> Link | None:
    """The stamp's account of a turn, with the calls that were observed."""
    if not isinstance(stamp, dict):
        return None
    try:
        link = links.from_line(stamp)
    except NewerFormatError:
        raise
    except DamagedError:
        return None  # A redacted stamp costs power. The calls themselves are intact.
    if link.calls == calls:
        return link
    unmarked = link.unmarked if link.calls[0][0] == calls[0][0] else "edited"
    return link._replace(calls=calls, edited=True, unmarked=unmarked)
