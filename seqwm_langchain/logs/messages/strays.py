"""The safety net: what looks like a tool call is counted, even where it cannot be read."""

import re
from collections.abc import Iterator
from typing import Any

from seqwm_langchain.logs.extract import Stray
from seqwm_langchain.logs.messages.values import Fields, decoded, first_text

ID_FIELDS = ("call_id", "tool_call_id", "toolCallId", "toolUseId", "tool_use_id", "callId", "id")
MENTION = re.compile(
    r"tool.?(call|use|name)|function.?call|['\"](arguments|args|tool)\\*['\"]", re.I
)
"""Text without this holds no call."""

_TOOL_FIELDS = ("tool_name", "toolName", "tool.name", "tool", "function_name", "functionName")
_ARGUMENTS = ("args", "arguments", "tool_input", "tool_args", "action_input", "tool_arguments")
_TYPE_FIELDS = ("type", "event", "kind", "event_type", "hook_event_name", "node_type", "step_type")
_CALL_TYPE = re.compile(
    r"tool.?(call|use|invoc|exec|start|request)|function.?call(?!ing)|_call$|^tool$", re.I
)
_NO_CALL_TYPE = re.compile(r"result|response|output|delta|llm|model|api|rpc|http|sys", re.I)
_HOLDER = re.compile(r"_?(tool|function).?(call|use|invocation)s?", re.I)
_CUT_CALL = re.compile(
    r"(tool.?calls|function.?call)\\*['\"]: ?[\[{]+\s*\\*['\"]|tool.?(call|use)\\*['\"],"
    r"|tool_calls=\[[{\w]|Tool Calls:\n.*\n Call ID: ",  # As Python and LangChain print them.
    re.I,
)


def stray_of(fields: Fields) -> Stray | None:
    """The call that these very fields seem to describe."""
    kind = first_text(fields, _TYPE_FIELDS)
    if not fields or _NO_CALL_TYPE.search(kind):
        return None
    function = fields.get("function")
    inner = function if isinstance(function, dict) else fields
    tool = first_text(fields, _TOOL_FIELDS)
    name = tool or first_text(inner, ("name", "function", "action"))
    if _CALL_TYPE.search(kind) and "description" not in fields:
        is_call = bool(name or first_text(fields, ID_FIELDS)) or not fields.keys().isdisjoint(
            _ARGUMENTS
        )
    elif tool and (
        "tool" not in fields or not fields.keys().isdisjoint(("input", "output", "result"))
    ):
        is_call = "description" not in fields and "tool_description" not in fields
    else:
        is_call = bool(name) and any(isinstance(decoded(inner.get(f)), dict) for f in _ARGUMENTS)
    return Stray(first_text(fields, ID_FIELDS), name) if is_call else None


def held_by(key: object, value: Any) -> list[Stray]:
    """The calls under a key such as `tool_calls`, whatever their shape."""
    if not isinstance(value, dict | list) or not _HOLDER.fullmatch(str(key)):
        return []
    items = [value] if isinstance(value, dict) else value
    return [
        Stray(first_text(item, ID_FIELDS), first_text(item, ("name", *_TOOL_FIELDS)))
        if isinstance(item, dict)
        else Stray(name=item if isinstance(item, str) else "")
        for item in items
        if (
            any(isinstance(v, str) and v for v in item.values()) if isinstance(item, dict) else item
        )
    ]


def strays_in(value: Any) -> Iterator[Stray]:
    """Everything call-shaped in a value, at any depth."""
    if isinstance(value, str):
        if not MENTION.search(value):
            return
        if isinstance(value := decoded(value), str) and _CUT_CALL.search(value):
            yield Stray()
    if isinstance(value, list | tuple):
        for item in value:
            yield from strays_in(item)
    elif isinstance(value, dict):
        if stray := stray_of(value):
            yield stray
        else:
            for key, inner in value.items():
                yield from list(strays_in(inner)) or held_by(key, inner)
