"""Handing each record to the format that recognises it, and searching the others for messages."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

from seqwm_langchain.core.actions import Action, Stream, Turn
from seqwm_langchain.logs.extract import Extract, Notes, Options, Stray
from seqwm_langchain.logs.formats import actions
from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.formats.own_trace import TRACE
from seqwm_langchain.logs.formats.registry import FORMATS
from seqwm_langchain.logs.messages.context import STREAM_FIELDS, Context
from seqwm_langchain.logs.messages.roles import unwrap
from seqwm_langchain.logs.messages.search import Search
from seqwm_langchain.logs.messages.values import (
    THREAD_FIELDS,
    Fields,
    fields_of,
    first,
    first_text,
    nested,
)
from seqwm_langchain.logs.problems import (
    ENDS_OF_CALLS,
    EXPECTED_TOOLS,
    EXPECTED_TURNS,
    UNKNOWN_RECORDS,
    DamagedError,
    damage_of,
)
from seqwm_langchain.logs.records import END_OF_LIST, Listed, Part, Row, Skim
from seqwm_langchain.logs.streams.assembly import pack

MESSAGES = "chat messages"
_EVENT_FIELDS = frozenset(
    ("type", "event", "timestamp", "message", "payload", "data", "chunk", "choices", "candidates",
     "author", "source", "node", "step", "mode", "update", "ns", "namespace")
)  # fmt: skip
_CONVERSATIONS = ("messages", "conversations")
_TASK_FIELDS = ("trace_id", "task_id", "trajectory_id", "sample_id", "example_id")
_NOWHERE = Context()


def scan(part: Part, options: Options) -> Extract:
    """Read the records of one part. Damage is noted, not raised."""
    scanner = _Scanner(options)
    notes, collector = scanner.extract.notes, scanner.collector
    skims = [partial(_skimmed, each, each.skim) for each in FORMATS if each.skim]
    for line, record in part(notes, skims):
        collector.spans.line = line
        notes.records += record is not END_OF_LIST
        try:
            if type(record) is dict and TRACE.recognises(record):  # A trace has millions of lines.
                TRACE.read(record, collector, _NOWHERE)
            elif type(record) is _Skimmed:
                own, fields = record
                notes.kinds[own.name] += 1
                own.read(fields, collector, _NOWHERE)
            else:
                scanner.add(record)
        except (DamagedError, RecursionError) as error:
            notes.damage.append(damage_of(line, error))
    return scanner.finish()


def close_lists(loose: Iterable[tuple[str, Any] | None], options: Options) -> Extract:
    """Read the single messages and actions of a whole input, which only mean something in order."""
    scanner, items = _Scanner(options), []
    try:
        for item in (*loose, None):
            if item:
                items.append(item)
            else:
                scanner.close_list(items)
                items = []
    except (DamagedError, RecursionError) as error:
        scanner.extract.notes.damage.append(damage_of(1, error))
    for transcript in scanner.extract.transcripts:
        transcript.pieced = True
    return scanner.finish()


class _Skimmed(tuple[Format, Fields]):
    __slots__ = ()


def _skimmed(own: Format, skim: Skim, line: memoryview) -> _Skimmed | None:
    return _Skimmed((own, fields)) if (fields := skim(line)) else None


class _Scanner:
    def __init__(self, options: Options) -> None:
        self.extract = Extract()
        self._notes: Notes = self.extract.notes
        self.collector = Collector(self.extract, options)
        self._is_claimed = False

    def add(self, record: Any) -> None:
        if record is END_OF_LIST:
            return self.extract.loose.append(None)
        listed = isinstance(record, Listed)
        record, context = record.value if listed else record, _NOWHERE
        if isinstance(record, Stream):
            return self._add_streams([record])
        if hasattr(record, "values") and hasattr(record, "config"):  # A StateSnapshot.
            settings = fields_of(fields_of(record.config).get("configurable"))
            record, context = record.values, Context(first_text(settings, THREAD_FIELDS))
        if isinstance(record, Row):
            return self._add_row(record)
        if not self._add_actions(record, listed) and not self._search(record, context):
            self._notes.skipped[UNKNOWN_RECORDS] += 1
        return None

    def close_list(self, items: list[tuple[str, Any]]) -> None:
        """Make conversations of single messages, or else streams of single actions."""
        search, lists = Search(), defaultdict(list)
        for name, item in items:
            if isinstance(item, Action):
                lists[name].append(item)
        is_sure = any(
            not isinstance(each, actions.Doubtful) for own in lists.values() for each in own
        )
        others = [item for item in items if not isinstance(item[1], Action)]
        strays = search.close(others, _NOWHERE)
        if not is_sure:
            self._notes.skipped[UNKNOWN_RECORDS] += sum(map(len, lists.values()))
        elif strays and not search.conversations:
            return self._add_streams(_with_gaps(items), strays)
        else:
            self.collector.lists += _with_gaps(
                item for item in items if isinstance(item[1], Action)
            )
        return self._take(search, strays)

    def finish(self) -> Extract:
        self.collector.finish()
        self._notes.damage.sort()
        if turns := self.collector.turns:
            self.extract.packed = pack(turns)
            self._notes.kinds[TRACE.name] = len(turns)
            self._notes.with_calls += len(turns)
        return self.extract

    def _add_row(self, row: Row) -> None:
        fields = row.fields
        if row.is_action and not _is_format(fields) and fields.keys().isdisjoint(_CONVERSATIONS):
            if actions.ends_a_call(row.plain):
                self._notes.skipped[ENDS_OF_CALLS] += 1
            elif found := actions.row_action(row.plain):
                self._notes.remarks.update(filter(None, [actions.doubt_about(row.plain)]))
                self.extract.loose.append((_stream_of(row.plain), found))
            else:
                self._notes.skipped["rows without a tool's name"] += 1
        elif not self._search(fields if _is_format(fields) else nested(fields.items()), _NOWHERE):
            self._notes.skipped[UNKNOWN_RECORDS] += 1

    def _add_actions(self, record: Any, listed: bool) -> bool:
        """Take a record that is one action, or nothing but actions."""
        if type(record) is dict and record.keys().isdisjoint(actions.NAME_FIELDS):
            return False
        fields = fields_of(record)
        if unwrap(record) or (fields and (first(fields, _CONVERSATIONS) or _is_format(fields))):
            return False
        if found := actions.action_of(record, listed=listed):
            self.extract.loose.append((_stream_of(record), found))
            return True
        if (
            not isinstance(record, list | tuple)
            or not actions.turns_of(record)
            or any(map(unwrap, record))
        ):
            return False
        if not all(map(actions.action_of, record)):
            is_nested = all(isinstance(inner, list | tuple) for inner in record)
            return is_nested and sum(self._add_actions(inner, True) for inner in record) > 0
        is_pair = len(record) == 2 and type(record[0]) is str and not listed
        if is_pair and ("." in record[0] or type(record[1]) is not str):
            return False  # An event's name, and what came with it.
        self.close_list([(_stream_of(item), actions.action_of(item)) for item in record])
        return True

    def _search(self, record: Any, context: Context) -> bool:
        """Take what the formats and the search find in a record, and say if there is anything."""
        search, self._is_claimed = Search(self._claim), False
        items = search.visit(fields_of(record) or record, context)
        self._notes.skipped[EXPECTED_TURNS] += search.left_out
        if items and not search.conversations and not self.collector.lists and _is_event(record):
            if not items[0][0] and items[0][1][0] == "user":  # A request starts each run.
                items[0] = first_text(fields_of(record), (*_TASK_FIELDS, "run_id")), items[0][1]
            self.extract.loose += items
            return True
        has_found, before = (
            items or search.conversations or self.collector.lists,
            self._notes.with_calls,
        )
        if has_found:
            self._take(search, search.close(items, context.inside(fields_of(record))))
        self._notes.skipped[EXPECTED_TOOLS] += (
            search.has_expected and before == self._notes.with_calls
        )
        messages = fields_of(record).get("messages", record)
        is_empty = isinstance(messages, list | tuple) and not messages
        return any((has_found, self._is_claimed, search.has_expected, search.left_out, is_empty))

    def _claim(self, fields: Fields, context: Context) -> Any:
        for each in FORMATS:
            if each.recognises(fields):
                self._is_claimed = True
                self._notes.kinds[each.name] += each is not actions.LISTS
                return each.read(fields, self.collector, context)
        return fields

    def _take(self, search: Search, strays: list[Stray]) -> None:
        """Beside a conversation, a list or a stray that names its tools is a copy of its calls."""
        self._notes.kinds[MESSAGES] += 0 if self._is_claimed else len(search.conversations)
        sightings = self.collector.transcripts(search.conversations)
        lists, self.collector.lists = self.collector.lists, []
        names = {name for each in sightings for reply in each.history for name, _ in reply.calls}
        if names:
            strays += [Stray(name=name) for stream in lists for name in stream.names]
            lists = []
        self._add_streams(lists, [stray for stray in strays if stray.name not in names])

    def _add_streams(self, streams: list[Stream], strays: Iterable[Stray] = ()) -> None:
        self.extract.strays += strays
        self._notes.kinds[actions.LISTS.name] += len(streams)
        self.extract.streams += [stream for stream in streams if stream.turns]
        self._notes.with_calls += sum(bool(stream.turns) for stream in streams)


def _with_gaps(items: Iterable[tuple[str, Any]]) -> list[Stream]:
    """Streams of single actions, with a gap wherever a stray stood."""
    streams: dict[str, Stream] = {}
    broken: set[str] = set()
    for name, item in items:
        if isinstance(item, Action):
            turn = Turn((Action(*item),), after_gap=name in broken)
            streams.setdefault(name, Stream(name)).turns.append(turn)
            broken.discard(name)
        else:
            broken.add(name)
    return list(streams.values())


def _is_format(fields: Fields) -> bool:
    return any(each.recognises(fields) for each in FORMATS)


def _is_event(record: Any) -> bool:
    """Whether a record is one piece of a conversation that goes on in the next."""
    if isinstance(record, list | tuple) and not unwrap(record):
        return not all(map(unwrap, record))
    fields = fields_of(record)
    if not fields or unwrap(record):
        return True
    if not fields.keys().isdisjoint(("node", *actions.NAME_FIELDS[:2])):
        return True
    is_update = len(fields) == 1 or not _EVENT_FIELDS.isdisjoint(fields)
    return is_update and fields.keys().isdisjoint(_CONVERSATIONS)


def _stream_of(item: Any) -> str:
    fields = fields_of(item)
    ids = map(fields.get, (*STREAM_FIELDS, *_TASK_FIELDS))
    return next((str(each) for each in ids if each not in (None, "")), "")
