"""Telling what a record is, whether it comes from a file or from Python."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from seqwm_langchain.core.actions import Action, Stream, Turn, digest
from seqwm_langchain.logs import links, runs
from seqwm_langchain.logs.conversations import Conversations, action
from seqwm_langchain.logs.findings import (
    Damage,
    DamagedError,
    Findings,
    Link,
    NewerFormatError,
    Place,
)
from seqwm_langchain.logs.messages import (
    ABSENT,
    INVALID,
    Fields,
    arguments_of,
    fields_of,
    items_of,
    parsed_cell,
    unwrap,
)
from seqwm_langchain.logs.trace.line import FIELD

RUNS, TRACE, MESSAGES, ACTIONS = "LangSmith runs", "seqwm trace", "chat messages", "list of actions"
UNKNOWN = "records of an unknown kind"
TOO_DEEP = "it is nested too deeply"
NAME_FIELDS = ("tool", "tool_name", "action", "function", "function_name", "name")
STREAM_FIELDS = (
    *runs.THREAD_FIELDS,
    *("stream", "stream_id", "thread", "conversation", "session", "episode", "episode_id"),
)
PLAIN_FIELDS = ("id", "step", "index", "time", "timestamp", "digest")

_LIST_FIELDS = ("calls", "actions", "steps", "tool_calls")
_NAME = re.compile(r"(?=.*[^\W\d_])\w[\w.:/-]{0,127}")
_KEY = re.compile("[0-9a-fA-F]{64}")
_DIGEST = re.compile("[0-9a-f]{16}")
_DEEPEST_WRAPPER = 4


def is_name(text: str) -> bool:
    """Whether text with nothing else to vouch for it passes as a tool's name."""
    return bool(_NAME.fullmatch(text)) and not holds_key(text)


def holds_key(text: str) -> bool:
    """Whether `text` may be a secret key, which must never be shown as a name."""
    return bool(_KEY.search(text))


class Scanner:
    """Collects the findings of one part of an input."""

    def __init__(self, prompts: bool) -> None:
        self.found = Findings()
        self._conversations = Conversations(prompts)
        self._runs = runs.Runs(self._conversations, self.found)
        self._links: list[Link] = []

    def add(self, record: Any, line: int) -> None:
        """Scan one record. Damage is noted, not raised."""
        found = self.found
        found.records += 1
        try:
            if not self._scan(record, 0) and not self._keep_loose(record):
                found.skipped[UNKNOWN] += 1
        except DamagedError as error:
            found.damage.append(Damage(line, str(error), newer=isinstance(error, NewerFormatError)))
        except RecursionError:
            found.damage.append(Damage(line, TOO_DEEP))

    def end_list(self) -> None:
        """Close the list that the single actions or messages so far belong to."""
        loose, self.found.loose = self.found.loose, []
        try:
            self._join(loose, "")
        except (DamagedError, RecursionError) as error:
            cause = str(error) if isinstance(error, DamagedError) else TOO_DEEP
            self.found.damage.append(Damage(1, cause, newer=isinstance(error, NewerFormatError)))

    def finish(self) -> Findings:
        """All that was found."""
        if self._links:
            self.found.packed = links.pack(self._links)
            self.found.kinds[TRACE] += len(self._links)
            self.found.with_calls += len(self._links)
        return self.found

    def _scan(self, record: Any, depth: int, thread: str = "") -> bool:
        """Scan a record that stands on its own, and say whether it is one."""
        if type(record) is not dict:
            if isinstance(record, Stream):
                self._add_stream(record)
                return True
            if hasattr(record, "values") and hasattr(record, "config"):  # A StateSnapshot.
                settings = fields_of(fields_of(record.config).get("configurable"))
                return self._scan(record.values, depth, runs.thread_of(settings))
            if isinstance(record, list | tuple):
                return self._scan_list(record, depth, thread)
            if isinstance(record, str) and record.startswith('{"'):  # A list of `run.json()`.
                record = parsed_cell(record)
            record = fields_of(record)
        if FIELD in record and ("turn" in record or not isinstance(record[FIELD], dict | str)):
            self._links.append(links.from_line(record))
        elif runs.is_run(record):
            self._scan_run(record)
        else:
            return not unwrap(record) and self._scan_holder(record, depth, thread)
        return True

    def _scan_run(self, run: Fields) -> None:
        self.found.kinds[RUNS] += 1
        if not (children := run.get("child_runs") or run.get("children")):
            return self._runs.scan(run)
        own = run.get("id") or run.get("run_id") or digest(run)
        trace = run.get("trace_id") or own
        self._runs.scan(run | {"id": own, "trace_id": trace})
        for child in filter(None, map(fields_of, items_of(children))):
            self._scan_run(child | {"trace_id": trace, "parent_run_id": own})
        return None

    def _scan_list(self, items: Sequence[Any], depth: int, thread: str) -> bool:
        if not items:
            return depth == 0
        if unwrap(items) or _action(items):
            return False
        if any(map(unwrap, items)):
            self._add_transcript(items, thread)
            return True
        if depth == 0 and all(map(_action, items)):
            self._join([(_stream_of(item), _action(item)) for item in items], thread)
            return True
        return self._scan_each(items, depth, thread)

    def _scan_holder(self, record: Fields, depth: int, thread: str) -> bool:
        """Scan a dict that holds a conversation, a list of actions, or other records."""
        thread = (
            runs.thread_of(record) or runs.thread_of(fields_of(record.get("metadata"))) or thread
        )
        request = fields_of(record.get("request")) or record
        if (response := fields_of(record.get("response"))) and (
            "messages" in request or "input" in request
        ):
            self.found.kinds[MESSAGES] += 1
            outputs = fields_of(response.get("body")) or response
            run = {"run_type": "llm", "inputs": request, "outputs": outputs, "thread_id": thread}
            self._runs.scan(run)
            return True
        if isinstance(messages := record.get("messages"), list | tuple):
            tools = record.get("tools") or record.get("functions")
            self._add_transcript(messages, thread, tools, record.get("system"))
            return True
        for field in _LIST_FIELDS:
            if turns := _listed_turns(record.get(field), record.get("tools")):
                asked = record.get("request")
                asked = asked if isinstance(asked, str) and _DIGEST.fullmatch(asked) else None
                self._add_stream(Stream(str(record.get("id") or thread), asked, turns))
                return True
        return not _action(record) and self._scan_each(record.values(), depth, thread)

    def _scan_each(self, values: Iterable[Any], depth: int, thread: str) -> bool:
        if depth >= _DEEPEST_WRAPPER:
            return False
        inner = [value for value in values if not isinstance(value, str | int | float | None)]
        return sum(self._scan(value, depth + 1, thread) for value in inner) > 0

    def _keep_loose(self, record: Any) -> bool:
        item = record if unwrap(record) else _action(record)
        if item:
            self.found.loose.append((_stream_of(record), item))
        return bool(item)

    def _join(self, loose: Iterable[tuple[str, Any]], thread: str) -> None:
        lists = defaultdict(list)
        for name, item in loose:
            lists[name or thread].append(item)
        for name, items in lists.items():
            if messages := [item for item in items if not isinstance(item, Action)]:
                self._add_transcript(messages, name)
            else:
                self._add_stream(Stream(name, None, [Turn((item,)) for item in items]))

    def _add_transcript(
        self, messages: Iterable[Any], thread: str, tools: object = None, system: object = None
    ) -> None:
        sighting = self._conversations.sight(Place(thread=thread), messages, tools, system)
        self.found.kinds[MESSAGES] += 1
        if sighting.history:
            self.found.transcripts.append(sighting)
            self.found.with_calls += 1
        else:
            self.found.skipped["conversations without tool calls"] += 1

    def _add_stream(self, stream: Stream) -> None:
        self.found.kinds[ACTIONS] += 1
        if stream.turns:
            self.found.streams.append(stream)
            self.found.with_calls += 1


def _action(item: Any) -> Action | None:
    """A name, a name with its arguments or their digest, or a dict of those."""
    if isinstance(item, Action):
        return item
    if isinstance(item, str):
        return Action(item) if is_name(item) else None
    if isinstance(item, list | tuple):
        if len(item) != 2 or not isinstance(item[0], str) or not is_name(item[0]):
            return None
        if item[1] is None or (isinstance(item[1], str) and _DIGEST.fullmatch(item[1])):
            return Action(*item)
        return action(*item) if isinstance(item[1], dict) else None
    fields = fields_of(fields_of(item).get("function")) or fields_of(item)
    field = next((field for field in NAME_FIELDS if isinstance(fields.get(field), str)), None)
    if not field or not (name := fields[field].strip()) or holds_key(name):
        return None
    arguments = arguments_of(fields)
    if arguments is ABSENT:
        # Too many things have a name for that alone to make an action.
        if field == "name" and not fields.keys() <= {field, *STREAM_FIELDS, *PLAIN_FIELDS}:
            return None
        given = fields.get("digest")
        return Action(name, given if given and isinstance(given, str) else None)
    parsed = parsed_cell(arguments) if isinstance(arguments, str) else arguments
    return action(name, arguments if parsed is INVALID else parsed)


def _stream_of(item: Any) -> str:
    fields = fields_of(item)
    return next((str(fields[f]) for f in STREAM_FIELDS if fields.get(f) not in (None, "")), "")


def _listed_turns(steps: object, tools: object) -> list[Turn]:
    """A list of actions, where an inner list is one turn's parallel calls."""
    names = tuple(name for name in items_of(tools) if type(name) is str)
    turns = []
    for step in items_of(steps):
        single = _action(step)
        calls = [single] if single else [_action(call) for call in items_of(step)]
        if not all(calls) or not (calls or isinstance(step, list)):
            return []
        if calls:
            turns.append(Turn(tuple(filter(None, calls)), links.tool_names(names) or None))
    return turns
