"""The safety net: what looks like a tool call is counted, even where it cannot be read."""

import re
from collections.abc import Iterator
from typing import Any

from seqwm_langchain.logs.extract import Unparsed
from seqwm_langchain.logs.values import ID_FIELDS, Fields, decoded, first_text, has_any, words

MENTION = re.compile(r"""(?i)tool.?(call|use|name)|function.?call|['"](arg(ument)?s|tool)\\*['"]""")
"""JSON without this holds no call."""

_TOOLS = words("tool_name toolName tool.name tool function_name functionName")
_ARGUMENTS = words("args arguments tool_input tool_args action_input tool_arguments")
_OUTCOMES = words("input output result")
_SIGNS_OF_A_RUN = _ARGUMENTS + _OUTCOMES + ID_FIELDS + words("parameters params timestamp status")
_TYPES = words("type event kind event_type hook_event_name node_type step_type")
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


def as_unparsed(fields: Fields) -> Unparsed | None:
    """The call that these very fields seem to describe."""
    kind = first_text(fields, _TYPES)
    if not fields or _NO_CALL_TYPE.search(kind):
        return None
    inner = fields["function"] if isinstance(fields.get("function"), dict) else fields
    tool, own = first_text(fields, _TOOLS), first_text(fields, ID_FIELDS)
    name = tool or first_text(inner, ("name", "function", "action"))
    if _CALL_TYPE.search(kind) and "description" not in fields:
        is_call = any((name, own, has_any(fields, _ARGUMENTS)))
    elif tool and ("tool" not in fields or has_any(fields, _OUTCOMES)):
        is_call = not is_setting(fields)
    else:
        is_call = bool(name) and any(isinstance(decoded(inner.get(f)), dict) for f in _ARGUMENTS)
    return Unparsed(own, name) if is_call else None


def is_setting(fields: Fields) -> bool:
    """Whether fields that name a tool describe it or set a rule for it, rather than call it."""
    is_rule = "type" in fields and not has_any(fields, _SIGNS_OF_A_RUN)
    return is_rule or has_any(fields, ("description", "tool_description"))


def held_by(key: object, value: Any) -> list[Unparsed]:
    """The calls under a key such as `tool_calls`, whatever their shape."""
    if not isinstance(value, dict | list) or not _HOLDER.fullmatch(str(key)):
        return []
    items = filter(None, [value] if isinstance(value, dict) else value)
    return [
        Unparsed(first_text(call, ID_FIELDS), first_text(call, ("name", *_TOOLS)))
        for call in (item if isinstance(item, dict) else {"name": item, "": "-"} for item in items)
        if any(isinstance(each, str) and each for each in call.values())
    ]


def unparsed_in(value: Any) -> Iterator[Unparsed]:
    """Everything call-shaped in a value, at any depth."""
    if isinstance(value, str):
        if not MENTION.search(value):
            return
        if isinstance(value := decoded(value), str) and _CUT_CALL.search(value):
            yield Unparsed()
    if isinstance(value, list | tuple):
        for item in value:
            yield from unparsed_in(item)
    elif isinstance(value, dict):
        if own := as_unparsed(value):
            yield own
        else:
            for key, inner in value.items():
                yield from list(unparsed_in(inner)) or held_by(key, inner)
