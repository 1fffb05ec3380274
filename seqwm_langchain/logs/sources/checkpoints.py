"""LangGraph's SQLite checkpoints. Nothing is written, and no stored object is made or run."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

import msgspec

from seqwm_langchain.logs.extract import Records
from seqwm_langchain.logs.messages.roles import unwrap
from seqwm_langchain.logs.problems import PICKLED, Damage, DamagedError, ForeignError
from seqwm_langchain.logs.values import Fields, fields_of, items_of

START = b"SQLite format 3\0"
_SNAPSHOT = 7  # The extension that holds a delta channel's whole value.
_TABLES = "SELECT name FROM sqlite_master WHERE type = 'table'"
_CHECKPOINTS = (
    "SELECT thread_id, checkpoint_ns, checkpoint_id, parent_checkpoint_id, type, checkpoint "
    "FROM checkpoints ORDER BY thread_id, checkpoint_ns, checkpoint_id"
)
_WRITES = (
    "SELECT channel, type, value FROM writes "
    "WHERE thread_id = ? AND checkpoint_ns = ? AND checkpoint_id = ? ORDER BY rowid"
)


class Database:
    """Gives each state that no later one repeats. `done` is about how many bytes have been read."""

    def __init__(self, path: str | None, data: bytes) -> None:
        self.done, self._path, self._data = 0, path, data

    def records(self) -> Records:
        """A graph's states, with their thread and subgraph."""
        try:
            with closing(self._connect()) as database:
                if not {("checkpoints",), ("writes",)} <= set(database.execute(_TABLES)):
                    raise ForeignError("it is a SQLite database without LangGraph's checkpoints")
                yield from self._states(database)
        except sqlite3.Error as error:
            yield 1, Damage(1, f"SQLite cannot read this database ({type(error).__name__})")

    def _connect(self) -> sqlite3.Connection:
        if self._path:  # Even to read, SQLite would make a write-ahead log where there is none.
            mode = "mode=ro" if os.path.exists(f"{self._path}-wal") else "immutable=1"
            return sqlite3.connect(f"{Path(self._path).as_uri()}?{mode}", uri=True)
        database = sqlite3.connect(":memory:")
        database.deserialize(self._data[:18] + b"\1\1" + self._data[20:])  # Memory has no such log.
        return database

    def _states(self, database: sqlite3.Connection) -> Records:
        graph, waiting, appended = None, dict[str, Any](), dict[str, Fields]()
        rows = database.execute(_CHECKPOINTS)
        for number, (thread, inner, own, parent, *stored) in enumerate(rows, 1):
            if graph != (thread, inner):
                yield from waiting.values()
                graph, waiting, appended = (thread, inner), {}, {}
            try:
                whole = _channels(fields_of(self._load(*stored)).get("channel_values"))
                writes = database.execute(_WRITES, (thread, inner, parent))
                # A delta channel's messages are stored only as the writes that led here.
                state = {k: v for k, v in appended.get(parent, {}).items() if k not in whole}
                for channel, *written in (w for w in writes if w[0] not in whole and _is_own(w[0])):
                    state[channel] = [*state.get(channel, ()), *_messages(self._load(*written))]
            except DamagedError as error:
                yield number, Damage(number, str(error))
                continue
            appended[own] = state | {k: v for k, v in whole.items() if isinstance(v, _Snapshot)}
            state |= whole
            if parent in waiting and _repeats(state, waiting[parent][1]["values"]):
                del waiting[parent]
            path = [inner] if inner else []
            waiting[own] = number, {"thread_id": thread, "ns": path, "values": state}
        yield from waiting.values()

    def _load(self, kind: str, data: bytes) -> Any:
        if kind == "pickle":
            raise DamagedError(PICKLED)
        try:
            self.done += len(data or b"")
            return None if kind in ("null", "bytes", "bytearray") else _DECODERS[kind].decode(data)
        except (msgspec.MsgspecError, LookupError, TypeError, ValueError, RecursionError):
            raise DamagedError("this checkpoint is encrypted or damaged") from None


class _Snapshot(list[Any]):
    """A delta channel's value, to which later writes add."""


def _extension(code: int, data: memoryview) -> Any:
    """An object is stored as its module, its class and its data. Only the data is kept."""
    value = _DECODERS["msgpack"].decode(data)
    return _Snapshot(items_of(value)) if code == _SNAPSHOT else (*items_of(value)[2:3], None)[0]


_DECODERS: Fields = {"msgpack": msgspec.msgpack.Decoder(ext_hook=_extension), "json": msgspec.json}


def _is_own(channel: object) -> bool:
    return not str(channel).startswith(("__", "branch:"))


def _channels(values: Any) -> Fields:
    return {channel: value for channel, value in fields_of(values).items() if _is_own(channel)}


def _messages(written: Any) -> list[Any]:
    return [written] if unwrap(written) else list(filter(unwrap, items_of(written)))


def _repeats(later: Fields, earlier: Fields) -> bool:
    """Whether a state still holds all that an earlier one had in its lists."""
    lists = ((own, items_of(later.get(key))) for key, own in earlier.items() if items_of(own))
    return all(own == grown[: len(own)] for own, grown in lists)
