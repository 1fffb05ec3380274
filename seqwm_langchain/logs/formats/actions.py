"""Plain lists of actions. Much else has a name and some arguments, so the evidence is strict."""

import re
from collections.abc import Sequence
from typing import Any

from seqwm_langchain.core.actions import Action, Stream, Turn
from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.calls import ABSENT, ARGUMENT_FIELDS, action
from seqwm_langchain.logs.messages.context import STREAM_FIELDS, STREAM_MODES, Context, is_expected
from seqwm_langchain.logs.messages.roles import unwrap
from seqwm_langchain.logs.messages.values import (
    Fields,
    decoded,
    fields_of,
    first_text,
    holds_key,
    is_name,
    items_of,
)
from seqwm_langchain.logs.trace.reader import tool_names

NAME_FIELDS = ("tool", "tool_name", "action", "function", "function_name", "name")
PLAIN_FIELDS = ("id", "step", "index", "time", "timestamp", "digest")
_KNOWN = frozenset(
    (
        *NAME_FIELDS,
        *PLAIN_FIELDS,
        *STREAM_FIELDS,
        *ARGUMENT_FIELDS,
        "type",
        "call_id",
        "tool_call_id",
    )
)
_RESULTS = frozenset(("result", "output", "observation", "response", "status", "error", "thought"))
_STAGE_FIELDS = ("event", "event_type", "hook_event_name", "kind", "phase")
_CALL_TYPES = (None, "tool_call", "tool_use", "function", "function_call")
_LIST_FIELDS = ("calls", "actions", "steps", "tool_calls")
_HOLDER_FIELDS = frozenset((*_LIST_FIELDS, *STREAM_FIELDS, "id", "request", "tools"))
_RAN = re.compile("call|step|action|trace|traj|hist|log|event|run|turn|used|invo|exec", re.I)
_SIGNS_OF_A_RUN = frozenset((*_RESULTS, "time", "timestamp", "call_id", "tool_call_id"))
_END = re.compile(r"(^|[\W_])(end|result|response|output|return|finish|complet)\w*$", re.I)
_DIGEST = re.compile("[0-9a-f]{16}")
_PLAIN_NAME = re.compile(r"[^\W\d][\w-]*")


class Doubtful(Action):
    """A bare `name` or `action`, which counts only in a list with surer actions."""

    __slots__ = ()


def action_of(item: Any, *, listed: bool = True) -> Action | None:
    """A name, a name with its arguments or their digest, or a dict of those.

    Args:
        listed: Whether it is an item of a list. A pair on a line of its own is an event.
    """
    if isinstance(item, Action):
        return item
    if isinstance(item, str):
        return Action(item) if is_name(item) else None
    if isinstance(item, list | tuple):
        return _pair(item, listed) if len(item) == 2 else None
    outer = fields_of(item)
    fields = fields_of(outer.get("function")) or outer
    field = next((field for field in NAME_FIELDS if isinstance(fields.get(field), str)), None)
    if not field or not (name := fields[field].strip()) or holds_key(name):
        return None
    if outer.get("type") not in _CALL_TYPES or not outer.keys().isdisjoint(_STAGE_FIELDS):
        return None  # A tool's start and its end would count twice.
    is_tool = field in ("tool", "tool_name") or outer.get("type") in _CALL_TYPES[1:]
    is_plain = fields.keys() <= _KNOWN
    given = next((each for each in ARGUMENT_FIELDS if each in fields), None)
    if given is None:
        digest = fields.get("digest") if isinstance(fields.get("digest"), str) else None
        if (
            field == "tool_name"
            or (is_tool and fields.keys() <= _KNOWN | _RESULTS)
            or (digest and is_plain)
        ):
            return Action(name, digest or None)
        is_alone = field != "name" and fields.keys() <= {field, "step", "episode", "stream"}
        return (Action if is_alone else Doubtful)(name) if is_plain and is_name(name) else None
    arguments = decoded(fields[given])
    if "description" in fields or (given == "parameters" and "properties" in fields_of(arguments)):
        return None  # A tool's definition.
    is_call = given not in ("input", "parameters") and fields.keys() <= _KNOWN | _RESULTS
    if is_tool or (is_call and is_name(name) and isinstance(arguments, dict | None)):
        return action(name, {} if arguments == "" else arguments)
    return None


def row_action(row: Fields) -> Action | None:
    """The action in a table's row, for which the header vouches."""
    name = first_text(row, NAME_FIELDS).strip()
    given = next((row[field] for field in ARGUMENT_FIELDS if field in row), ABSENT)
    if not name or holds_key(name) or name.startswith(("{", "[")):
        return None
    if given is ABSENT:
        return Action(name, first_text(row, ("digest",)) or None)
    return action(name, decoded(given) or {})


def ends_a_call(row: Fields) -> bool:
    """Whether a row of a table of events is about a call that an earlier row started."""
    return bool(_END.search(first_text(row, (*_STAGE_FIELDS, "type"))))


def doubt_about(row: Fields) -> str:
    """What to warn of, if the other columns suggest that a table lists something else."""
    column = next(field for field in NAME_FIELDS if field in row)
    if row.keys() - {""} <= _KNOWN | _RESULTS or not row.keys().isdisjoint(ARGUMENT_FIELDS):
        return ""
    return f"took the `{column}` column for an agent's tool calls, though none has arguments"


def turns_of(steps: Sequence[Any], tools: object = None) -> list[Turn]:
    """A list that is all actions, where an inner list is one turn's parallel calls."""
    offered = tool_names(tuple(name for name in items_of(tools) if type(name) is str)) or None
    turns = []
    for step in steps:
        single = action_of(step)
        calls = [single] if single else [action_of(call) for call in items_of(step)]
        if not all(calls) or not (calls or isinstance(step, list)):
            return []
        turns += [tuple(filter(None, calls))] if calls else []
    if all(isinstance(call, Doubtful) for calls in turns for call in calls):
        return []
    return [Turn(tuple(Action(*call) for call in calls), offered) for calls in turns]


def _pair(item: Sequence[Any], listed: bool) -> Action | None:
    name, given = item
    if not isinstance(name, str) or not is_name(name):
        return None
    if isinstance(given, str) and _DIGEST.fullmatch(given):
        return Action(name, given)
    if not isinstance(item, tuple) and not (listed and _PLAIN_NAME.fullmatch(name)):
        return None
    if name in STREAM_MODES:
        return None
    if unwrap(given):
        return None
    return (
        Action(name) if given is None else action(name, given) if isinstance(given, dict) else None
    )


def _listed(record: Fields) -> tuple[str, list[Turn]] | None:
    """The field that lists actions, and their turns."""
    if "role" in record or unwrap(record):
        return None
    for field, steps in record.items():
        if (
            not isinstance(steps, list | tuple)
            or not steps
            or is_expected(field)
            or field in ("tools", "functions")
        ):
            continue
        head = steps[0]
        if isinstance(head, dict):  # Under any other key, a tool must seem to have run.
            has_run = _RAN.search(str(field)) or not head.keys().isdisjoint(_SIGNS_OF_A_RUN)
            is_vouched = field in _LIST_FIELDS or bool(
                head.keys() & {"tool", "tool_name"} and has_run
            )
        elif isinstance(head, str):
            is_vouched = field in ("calls", "tool_calls") or (
                field == "actions" and record.keys() <= _HOLDER_FIELDS and ":" not in head
            )
        else:
            is_vouched = field in _LIST_FIELDS and not (
                items_of(head)
                and isinstance(head[0], str)
                and record.keys() - _HOLDER_FIELDS
                and field == "steps"
            )
        if (
            is_vouched
            and "message_log" not in fields_of(head)
            and (turns := turns_of(steps, record.get("tools")))
        ):
            return field, turns
    return None


def _read(record: Fields, collector: Collector, context: Context) -> Fields:
    field, turns = _listed(record) or ("", [])
    asked = record.get("request")
    asked = asked if isinstance(asked, str) and _DIGEST.fullmatch(asked) else None
    if not context.expected:
        name = first_text(record, ("id",)) or context.inside(record).thread
        collector.lists.append(Stream(name, asked, turns))
    return {key: value for key, value in record.items() if key != field}


LISTS = Format("list of actions", _listed, _read)
