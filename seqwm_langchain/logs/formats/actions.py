"""Plain lists of actions. Much else has a name and some arguments, so the evidence is strict."""

import re
from collections.abc import Sequence
from typing import Any

from seqwm_langchain.core.actions import Action, Stream, Turn, digest
from seqwm_langchain.logs import values
from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.calls import action
from seqwm_langchain.logs.messages.context import STREAM_MODES, Context, is_expected
from seqwm_langchain.logs.messages.roles import unwrap
from seqwm_langchain.logs.trace.reader import tool_names
from seqwm_langchain.logs.values import ARGUMENT_FIELDS, NAME_FIELDS, Fields, first_text, has_any

_KNOWN = {*NAME_FIELDS, *ARGUMENT_FIELDS, *values.PLAIN_FIELDS, *values.STREAM_FIELDS}
_KNOWN |= {"type", "call_id", "tool_call_id"}
_RESULTS = values.words("result output observation response status error thought")
_WITH_RESULTS = _KNOWN.union(_RESULTS)
_STAGES = values.words("event event_type hook_event_name kind phase")
_CALL_TYPES = values.words("tool_call tool_use function function_call")
_LISTS = values.words("calls actions steps tool_calls")
_HOLDER = {*_LISTS, *values.STREAM_FIELDS, "id", "request", "tools"}
_RAN = re.compile("call|step|action|trace|traj|hist|log|event|run|turn|used|invo|exec", re.I)
_SIGNS_OF_A_RUN = (*_RESULTS, "time", "timestamp", "call_id", "tool_call_id")
_END = re.compile(r"(^|[\W_])(end|result|response|output|return|finish|complet)\w*$", re.I)
_DIGEST = re.compile("[0-9a-f]{16}")


class Doubtful(Action):
    """A bare `name` or `action`, which counts only in a list with surer actions."""

    __slots__ = ()


def action_of(item: Any, *, listed: bool = True) -> Action | None:
    """A name, a name with its arguments or their digest, or a dict of those.

    Args:
        listed: Whether it is an item of a list. A pair on a line of its own is an event.
    """
    match item:
        case Action():
            return item
        case str():
            return Action(item) if values.is_name(item) else None
        case [str(name), given] if values.is_name(name):
            is_sure = isinstance(item, tuple) or (listed and re.fullmatch(r"[^\W\d][\w-]*", name))
            return _pair(name, given, bool(is_sure))
    return _described(values.fields_of(item))


def row_action(row: Fields) -> Action | None:
    """The action in a table's row, for which the header vouches."""
    name = first_text(row, NAME_FIELDS).strip()
    given = next((field for field in ARGUMENT_FIELDS if field in row), None)
    if not name or values.holds_key(name) or name.startswith(("{", "[")):
        return None
    if given is None:
        return Action(name, first_text(row, ("digest",)) or None)
    return action(name, values.decoded(row[given]) or {})


def ends_a_call(row: Fields) -> bool:
    """Whether a row of a table of events is about a call that an earlier row started."""
    return bool(_END.search(first_text(row, (*_STAGES, "type"))))


def doubts_about(row: Fields) -> list[str]:
    """What to warn of, if the other columns suggest that a table lists something else."""
    if row.keys() - {""} <= _WITH_RESULTS or has_any(row, ARGUMENT_FIELDS):
        return []
    column = next(filter(row.__contains__, NAME_FIELDS))
    return [f"took the `{column}` column for an agent's tool calls, though none has arguments"]


def turns_of(steps: Sequence[Any], tools: object = None) -> list[Turn]:
    """A list that is all actions, where an inner list is one turn's parallel calls."""
    turns: list[Any] = []
    for step in steps:
        calls = [own] if (own := action_of(step)) else list(map(action_of, values.items_of(step)))
        if not all(calls) or not (calls or isinstance(step, list)):
            return []
        turns += [calls] if calls else []
    if all(isinstance(call, Doubtful) for calls in turns for call in calls):
        return []
    offered = tool_names(tuple(name for name in values.items_of(tools) if type(name) is str))
    return [Turn(tuple(map(Action._make, calls)), offered or None) for calls in turns]


def _pair(name: str, given: Any, is_sure: bool) -> Action | None:
    if isinstance(given, str) and _DIGEST.fullmatch(given):
        return Action(name, given)
    if not is_sure or name in STREAM_MODES or not isinstance(given, dict | None) or unwrap(given):
        return None
    return Action(name) if given is None else action(name, given)


def _described(outer: Fields) -> Action | None:
    fields, kind = values.fields_of(outer.get("function")) or outer, outer.get("type")
    field = next((field for field in NAME_FIELDS if isinstance(fields.get(field), str)), None)
    if not field or not (name := fields[field].strip()) or values.holds_key(name):
        return None
    if kind not in (None, *_CALL_TYPES) or has_any(outer, _STAGES):
        return None  # A tool's start and its end would count twice.
    is_tool = field in ("tool", "tool_name") or kind is not None
    given = next(filter(fields.__contains__, ARGUMENT_FIELDS), None)
    return _given(name, fields, given, is_tool) if given else _named(name, fields, field, is_tool)


def _named(name: str, fields: Fields, field: str, is_tool: bool) -> Action | None:
    known = fields["digest"] if isinstance(fields.get("digest"), str) else None
    is_plain = fields.keys() <= _KNOWN
    if field == "tool_name" or (is_tool and fields.keys() <= _WITH_RESULTS) or (known and is_plain):
        return Action(name, known or None)
    is_alone = field != "name" and fields.keys() <= {field, "step", "episode", "stream"}
    return (Action if is_alone else Doubtful)(name) if is_plain and values.is_name(name) else None


def _given(name: str, fields: Fields, given: str, is_tool: bool) -> Action | None:
    arguments = values.decoded(fields[given])
    is_schema = given == "parameters" and "properties" in values.fields_of(arguments)
    if is_schema or "description" in fields:
        return None  # A tool's definition.
    is_call = given not in ("input", "parameters") and fields.keys() <= _WITH_RESULTS
    if is_tool or (is_call and values.is_name(name) and isinstance(arguments, dict | None)):
        return action(name, {} if arguments == "" else arguments)
    return None


def _is_vouched(record: Fields, field: str, head: Any) -> bool:
    """Whether a field's name and first item say that it lists an agent's actions."""
    if isinstance(head, dict):  # Under any other key, a tool must seem to have run.
        has_run = _RAN.search(field) or has_any(head, _SIGNS_OF_A_RUN)
        is_tool = has_any(head, ("tool", "tool_name")) and has_run
        return "message_log" not in head and bool(field in _LISTS or is_tool)
    is_alone = record.keys() <= _HOLDER
    if isinstance(head, str):
        is_bare = field == "actions" and is_alone and ":" not in head
        return is_bare or field in ("calls", "tool_calls")
    is_pair = isinstance((*values.items_of(head), None)[0], str)
    return field in _LISTS and (is_alone or field != "steps" or not is_pair)


def _listed(record: Fields) -> tuple[str, list[Turn]] | None:
    """The field that lists actions, and their turns."""
    for field, steps in record.items() if "role" not in record else ():
        if not values.items_of(steps) or field in ("tools", "functions") or is_expected(field):
            continue
        is_vouched = _is_vouched(record, str(field), steps[0]) and not unwrap(record)
        if is_vouched and (turns := turns_of(steps, record.get("tools"))):
            return field, turns
    return None


def _read(record: Fields, collector: Collector, context: Context) -> Fields:
    field, turns = _listed(record) or ("", [])
    inside, asked = context.inside(record), str(record.get("request"))
    request = asked if _DIGEST.fullmatch(asked) else inside.asked and digest(inside.asked)
    if not context.expected:
        collector.lists.append(Stream(first_text(record, ("id",)) or inside.thread, request, turns))
    return {key: value for key, value in record.items() if key != field}


LISTS = Format("list of actions", (), _listed, _read)
