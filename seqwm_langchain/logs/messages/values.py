"""Reaching into values of unknown type, which may still be JSON text or Python's `repr`."""

import json
import re
from collections.abc import Iterable
from typing import Any

import orjson
from msgspec import Raw

from seqwm_langchain.logs.messages import reprs
from seqwm_langchain.logs.problems import DamagedError

Fields = dict[str, Any]

INVALID: Any = type("Invalid", (), {})
THREAD_FIELDS = (
    *("thread_id", "session_id", "conversation_id"),
    *("threadId", "sessionId", "conversationId"),
)
_NAME = re.compile(r"(?=.*[^\W\d_])\w[\w.:/-]{0,127}")
_KEY = re.compile("[0-9a-fA-F]{64}")


def fields_of(value: object) -> Fields:
    """A dict itself, an object's attributes, or nothing."""
    if isinstance(value, dict):
        return value
    attributes = getattr(value, "__dict__", None)
    return attributes if isinstance(attributes, dict) else {}


def items_of(value: object) -> list[Any] | tuple[Any, ...]:
    """A list or tuple itself, or nothing."""
    return value if isinstance(value, list | tuple) else ()


def first(fields: Fields, names: Iterable[str]) -> Any:
    """The first of the fields called `names` that is not empty, or `None`."""
    return next(filter(None, map(fields.get, names)), None)


def first_text(fields: Fields, names: Iterable[str]) -> str:
    """The same, for a name or an id."""
    for name in names:
        if (value := fields.get(name)) and not isinstance(value, dict | list | tuple | float):
            return str.__str__(value) if isinstance(value, str) else str(value)
    return ""


def parsed_json(text: str) -> Any:
    """JSON text as a value, or `INVALID`. Like LangChain, it allows raw line breaks."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        try:
            return json.loads(text, strict=False)
        except ValueError:
            return INVALID


def decoded(value: Any) -> Any:
    """What `value` spells, however often it was encoded, or else itself."""
    if type(value) is dict:
        return value
    if type(value) is Raw:
        try:
            value = orjson.loads(memoryview(value))
        except orjson.JSONDecodeError:
            if (value := parsed_json(bytes(value).decode(errors="replace"))) is INVALID:
                raise DamagedError("it is not valid JSON") from None
    elif isinstance(value, bytes):
        value = value.decode(errors="replace")
    while isinstance(value, str) and (start := value[:20].lstrip()[:1]) and start in '{["':
        inner = parsed_json(value)
        if inner is INVALID and (start == '"' or (inner := reprs.parse(value)) is None):
            break
        value = inner
    return value


def object_of(value: object) -> Fields:
    """The fields of a value that may be encoded."""
    return fields_of(decoded(value))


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


def in_order(value: object) -> list[Any]:
    """The items of a list, which may be encoded, or flattened into numbered keys."""
    value = decoded(value)
    if isinstance(value, dict):
        numbers = [key for key in value if str(key).isdecimal()]
        return [value[key] for key in sorted(numbers, key=lambda key: (len(str(key)), key))]
    return list(items_of(value))


def is_name(text: str) -> bool:
    """Whether text with nothing else to vouch for it passes as a tool's name."""
    return bool(_NAME.fullmatch(text)) and not holds_key(text)


def holds_key(text: str) -> bool:
    """Whether `text` may be a secret key, which must never be shown as a name."""
    return bool(_KEY.search(text))
