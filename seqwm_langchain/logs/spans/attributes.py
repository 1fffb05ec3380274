"""A span's attributes and events, however an exporter typed, nested or flattened them."""

from functools import lru_cache
from typing import Any

import msgspec
from msgspec import Raw
from msgspec.structs import astuple

from seqwm_langchain.logs.messages.values import Fields, decoded, fields_of, items_of, nested

_NAMESPACES = frozenset(
    ("llm", "gen_ai", "input", "output", "openinference", "session", "tool", "agent", "ai",
     "traceloop", "langsmith", "langfuse", "gcp", "mlflow")
)  # fmt: skip
_DEEPEST_NAME = 4


class Pair(msgspec.Struct, gc=False):
    """An attribute of OTLP whose value is not parsed yet."""

    key: str
    value: Raw = Raw(b"null")


class Attributes:
    """Attributes by their dotted names. A value is unwrapped only when it is asked for."""

    def __init__(self, written: Any) -> None:
        self.raw: Fields = {}
        if type(written) is list and written and type(written[0]) is Pair:
            self.raw = dict(map(astuple, written))
        elif isinstance(written := decoded(written), dict):
            for key, value in written.items():
                self._add(str(key), value, 1 if key in _NAMESPACES else _DEEPEST_NAME)
        else:
            pairs = map(fields_of, items_of(written))
            self.raw = {str(pair.get("key")): pair.get("value") for pair in pairs}

    def get(self, key: str) -> Any:
        """An attribute's value, or `None`."""
        return plain(self.raw.get(key))

    def text(self, keys: tuple[str, ...]) -> str:
        """The first of some attributes that holds a name or an id, which may be encoded as JSON."""
        for key in keys:
            if key in self.raw and isinstance(value := self.get(key), str | int) and value != "":
                return str(decoded(value) if str(value).startswith('"') else value)
        return ""

    def word(self, key: str) -> str:
        """An attribute that takes one of a few values, in lower case."""
        value = self.raw[key]
        return _word(bytes(value)) if type(value) is Raw else self.text((key,)).lower()

    def under(self, prefix: str) -> Any:
        """The value at `prefix`, put together from flattened keys if need be."""
        start = prefix + "."
        flat = [(k[len(start) :], plain(v)) for k, v in self.raw.items() if k.startswith(start)]
        return nested(flat) if flat else self.get(prefix)

    def _add(self, key: str, value: Any, depth: int) -> None:
        if value is None or value != value:  # A data frame fills what is missing with NaN.
            return
        if (
            type(value) is dict
            and depth < _DEEPEST_NAME
            and not key.endswith((".value", "parameters", "arguments"))
        ):
            for inner, each in value.items():
                self._add(f"{key}.{inner}", each, depth + 1)
        else:
            self.raw[key] = value


@lru_cache(256)
def _word(written: bytes) -> str:
    return str(decoded(plain(Raw(written)))).lower()


def plain(value: Any) -> Any:
    """A value without OTLP's type around it."""
    if type(value) is Raw:
        value = decoded(value)
    if type(value) is not dict or len(value) != 1:
        return value
    [(kind, inner)] = value.items()
    if kind == "stringValue":
        return inner
    if kind in ("arrayValue", "array_value"):
        return [plain(item) for item in items_of(fields_of(inner).get("values"))]
    if kind in ("kvlistValue", "kvlist_value"):
        pairs = map(fields_of, items_of(fields_of(inner).get("values")))
        return {str(pair.get("key")): plain(pair.get("value")) for pair in pairs}
    return (
        inner if str(kind).endswith(("Value", "_value")) and not isinstance(inner, dict) else value
    )
