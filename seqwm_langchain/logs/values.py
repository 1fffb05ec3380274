"""Reaching into values of unknown type, and the names that logs give to the same fields."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import orjson
from msgspec import Raw

from seqwm_langchain.core.literals import INVALID, parse_json, unquoted
from seqwm_langchain.logs.problems import DamagedError

Fields = dict[str, Any]


def words(text: str) -> tuple[str, ...]:
    """A list of field names, written with spaces."""
    return tuple(text.split())


THREAD_FIELDS = words("thread_id session_id conversation_id threadId sessionId conversationId")
STREAM_FIELDS = THREAD_FIELDS + words(
    "stream stream_id thread conversation session episode episode_id"
)
ID_FIELDS = words("call_id tool_call_id toolCallId toolUseId tool_use_id callId callID id")
NAME_FIELDS = words("tool tool_name action function function_name name")
ARGUMENT_FIELDS = words("args arguments input parameters tool_input action_input")
PLAIN_FIELDS = words("id step index time timestamp digest")
_NAME = re.compile(r"(?=.*[^\W\d_])\w[\w.:/-]{0,127}")
_KEY = re.compile("[0-9a-fA-F]{64}")


def fields_of(value: object) -> Fields:
    """A dict itself, an object's attributes, or nothing."""
    if isinstance(value, dict):
        return value
    attributes = getattr(value, "__dict__", None)
    return attributes if isinstance(attributes, dict) else {}


def items_of(value: object) -> Sequence[Any]:
    """A list or tuple itself, or nothing."""
    return value if isinstance(value, (list, tuple)) else ()


def has_any(fields: Fields, names: Iterable[str]) -> bool:
    """Whether one of the fields called `names` is there, even if it is empty."""
    return not fields.keys().isdisjoint(names)


def first(fields: Fields, names: Iterable[str]) -> Any:
    """The first of the fields called `names` that is not empty, or `None`."""
    return next(filter(None, map(fields.get, names)), None)


def first_text(fields: Fields, names: Iterable[str]) -> str:
    """The same, for a name or an id."""
    for value in filter(None, map(fields.get, names)):
        if not isinstance(value, (dict, list, tuple, float)):
            return str.__str__(value) if isinstance(value, str) else str(value)
    return ""


def decoded(value: Any) -> Any:
    """What `value` spells as JSON or as Python prints it, or else itself."""
    if type(value) is dict:
        return value
    if type(value) is Raw:
        try:
            value = orjson.loads(memoryview(value))
        except orjson.JSONDecodeError:
            if (value := parse_json(bytes(value).decode(errors="replace"))) is INVALID:
                raise DamagedError("it is not valid JSON") from None
    return unquoted(value.decode(errors="replace") if isinstance(value, bytes) else value)


def object_of(value: object) -> Fields:
    """The fields of a value that may be encoded."""
    return fields_of(decoded(value))


def in_order(value: object) -> list[Any]:
    """The items of a list, which may be encoded, or flattened into numbered keys."""
    value = decoded(value)
    if isinstance(value, dict):
        numbers = [key for key in value if str(key).isdecimal()]
        return [value[key] for key in sorted(numbers, key=lambda key: (len(str(key)), key))]
    return list(items_of(value))


def objects(value: object) -> list[Fields]:
    """The fields of each item of such a list."""
    return list(map(fields_of, in_order(value)))


def nested(flat: Iterable[tuple[str, Any]]) -> Fields:
    """Undo the flattening of keys such as `a.0.b`. A list comes back as a dict: see `in_order`."""
    root: Fields = {}
    for key, value in flat:
        *path, last = str(key).split(".")
        node = root
        for step in path:
            if type(inner := node.get(step)) is not dict:
                inner = node[step] = {}
            node = inner
        node.setdefault(last, value)
    return root


def is_name(text: str) -> bool:
    """Whether text with nothing else to vouch for it passes as a tool's name."""
    return bool(_NAME.fullmatch(text)) and not holds_key(text)


def holds_key(text: str) -> bool:
    """Whether `text` may be a secret key, which must never be shown as a name."""
    return bool(_KEY.search(text))
