"""From single messages to whole conversations, with a placeholder wherever a call is missing."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from seqwm_langchain.core.text_calls import calls_in_text
from seqwm_langchain.logs.extract import Unparsed
from seqwm_langchain.logs.messages.calls import calls_of, written_calls
from seqwm_langchain.logs.messages.chunks import joined
from seqwm_langchain.logs.messages.conversations import in_turns, retold, unread
from seqwm_langchain.logs.messages.roles import Message, blocks_of, only_results, text_of
from seqwm_langchain.logs.problems import MISSING_CALLS, QUOTED_CALLS
from seqwm_langchain.logs.values import ID_FIELDS, Fields, fields_of, first_text, has_any

Item = tuple[str, Message | Unparsed]
"""A message or a call that is in no conversation yet, with the id of the one it belongs to."""
_QUOTED = re.compile(
    r"Action: ?([\w.-]++)\s++Action Input:|\{\s*+\"(?:name|tool|tool_name)\": ?\"([\w.-]++)\","
    r"\s*+\"(?:arguments|args|parameters)\": ?\{(?!\s*+\"(?:type|properties)\")"
)
_PLACEHOLDER = re.compile("(?i)(example.?)?(tool|function).?name")
_OPEN_TURNS = 16  # How many turns later a result may still come.


def by_conversation(items: Iterable[Item]) -> list[tuple[str, list[Any]]]:
    """What names no conversation belongs to that of its neighbours."""
    items = list(items)
    groups: list[tuple[str, list[Any]]] = []
    latest: dict[str, list[Any]] = {}
    current = next((thread for thread, _ in items if thread), "")
    for thread, each in items:
        group = latest.get(current := thread or current)
        if not group or (each[0] == "system" and _starts_again(group, each)):
            groups.append((current, group := []))
            latest[current] = group
        group.append(each)
    return groups


def whole(group: list[Any], aside: list[Unparsed]) -> list[Message]:
    """One conversation's messages. Calls that a user's text quotes are added to `aside`."""
    messages = retold(_with_placeholders(group) if Unparsed in map(type, group) else group)
    aside += quoted_in(messages)
    return list(_with_gaps(in_turns(joined(messages))))


def quoted_in(messages: list[Message]) -> list[Unparsed]:
    """The calls in the text of the user's messages."""
    said = (fields for role, fields in messages if role == "user" and not only_results(fields))
    return [call for fields in said for call in quoted_calls(text_of(fields))]


def quoted_calls(text: str) -> list[Unparsed]:
    """The calls in a user's text. One without a tool's name only shows how to write them."""
    calls = calls_in_text(text) if "<" in text or "TOOL_CALLS" in text else ()
    names = [name for call in calls if (name := fields_of(call).get("name"))]
    names = names or list(map("".join, _QUOTED.findall(text)))
    return [Unparsed(reason=QUOTED_CALLS) for name in names if not _PLACEHOLDER.match(str(name))]


def _starts_again(group: list[Any], message: Any) -> bool:
    """Whether a system message is the one that a conversation began with."""
    return (
        len(group) > 1 and group[0][0] == "system" and text_of(group[0][1]) == text_of(message[1])
    )


def _with_placeholders(group: list[Any]) -> list[Message]:
    """The messages, with a placeholder for each unparsed call that is no copy of another."""
    read = in_turns(each for each in group if not isinstance(each, Unparsed))
    ids = {call.id for role, fields in read if role == "assistant" for call in calls_of(fields)[0]}
    messages = []
    for each in group:
        if not isinstance(each, Unparsed):
            messages.append(each)
        elif not each.call_id or each.call_id not in ids:
            ids.add(each.call_id)
            messages.append(unread(each.reason))
    return messages


def _with_gaps(messages: list[Message]) -> Iterator[Message]:
    """The messages, with a placeholder for each result that answers no call."""
    earlier: list[Fields] = []
    has_started = is_answered = False
    for role, fields in messages:
        if role == "tool" or (role == "user" and only_results(fields)):
            may_lack = has_started or has_any(fields, ("args", "arguments", "parameters"))
            if may_lack and not is_answered and not _answers(fields, earlier):
                yield unread(MISSING_CALLS)
            is_answered = True
        elif role in ("assistant", "user"):
            has_started, is_answered = True, False
            if role == "assistant":
                earlier.append(fields)
        yield role, fields


def _answers(result: Fields, earlier: list[Fields]) -> bool:
    """Whether the model's last message holds a call, or an earlier one holds the result's id."""
    if earlier and (earlier[-1].get("invalid_tool_calls") or written_calls(earlier[-1])):
        return True
    ids = {first_text(each, ID_FIELDS[:-1]) for each in (result, *blocks_of(result))} - {""}
    return any(call.id in ids for fields in earlier[-_OPEN_TURNS:] for call in calls_of(fields)[0])
