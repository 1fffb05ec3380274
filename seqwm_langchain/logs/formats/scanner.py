"""Reading a part: by a typed decoder, else by the format that knows a record, else by a search."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any
from unicodedata import normalize

from seqwm_langchain.core.actions import Action, Stream, Turn
from seqwm_langchain.logs import problems, values
from seqwm_langchain.logs.extract import END_OF_LIST, Extract, Listed, Options, Part, Row, Unparsed
from seqwm_langchain.logs.formats import actions, exchanges, langsmith, otel, trajectories, vendors
from seqwm_langchain.logs.formats.collector import MESSAGES, Collector, Format
from seqwm_langchain.logs.formats.typed import TRACE, Decoders
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.roles import unwrap
from seqwm_langchain.logs.messages.search import Search
from seqwm_langchain.logs.streams import assembly
from seqwm_langchain.logs.trace.line import FIELD
from seqwm_langchain.logs.trace.reader import from_line, is_line
from seqwm_langchain.logs.values import Fields, fields_of, first_text, has_any, words

_EVENT_FIELDS = words("type event timestamp message payload data chunk choices candidates author")
_EVENT_FIELDS += words("source step mode update ns namespace")
_CONVERSATIONS = ("messages", "conversations")
_TASK_FIELDS = words("trace_id task_id trajectory_id sample_id example_id")
_NOWHERE = Context()


def _read_line(line: Fields, collector: Collector, context: Context) -> None:
    if collector.options.bare:
        collector.notes.skipped["trace lines"] += 1
    else:
        collector.turns.append(from_line(line))


_LINES = Format(TRACE, (FIELD,), is_line, _read_line)
FORMATS = (
    *(_LINES, otel.FRAMES, otel.EXPORT, langsmith.RUNS, otel.LOGS, *vendors.FORMATS, otel.SPANS),
    *(langsmith.EVENTS, *trajectories.FORMATS),
    # These have the weakest evidence, so they stay last.
    *(langsmith.BARE_RUNS, exchanges.EXCHANGES, actions.LISTS),
)


def scan(part: Part, options: Options) -> Extract:
    """Read the records of one part. Damage is noted, not raised."""
    scanner = _Scanner(options)
    notes, decoders = scanner.notes, Decoders(scanner)
    for line, record in part(notes, decoders):
        if isinstance(record, problems.Damage):
            notes.damage.append(record)
        elif record is END_OF_LIST:
            scanner.extract.loose.append(None)
        else:
            notes.records += 1
            scanner.attempt(line, scanner.add, record)
    notes.records += decoders.count
    notes.kinds[decoders.name] += decoders.count
    return scanner.finish()


def close_lists(loose: Iterable[tuple[str, Any] | None], options: Options) -> Extract:
    """Read the single messages and actions of a whole input, which only mean something in order."""
    scanner, items = _Scanner(options, pieced=True), []
    for item in (*loose, None):
        if item:
            items.append(item)
        else:
            scanner.attempt(1, scanner.close_list, items)
            items = []
    return scanner.finish()


class _Scanner(Collector):
    def __init__(self, options: Options, pieced: bool = False) -> None:
        super().__init__(options)
        self._pieced = pieced
        self._is_claimed = False

    def attempt(self, line: int, read: Callable[[Any], object], record: Any) -> None:
        self.spans.line = line
        try:
            read(record)
        except (problems.DamagedError, RecursionError) as error:
            self.notes.damage.append(problems.damage_of(line, error))

    def add(self, record: Any) -> None:
        listed = isinstance(record, Listed)
        record, context = record.value if listed else record, _NOWHERE
        if isinstance(record, Stream):
            return self._add_streams([record])
        if hasattr(record, "config") and hasattr(record, "values"):  # A StateSnapshot.
            record, context = record.values, _NOWHERE.inside({"config": record.config})
        if isinstance(record, Row):
            is_known = self._add_row(record.fields, record.plain, record.is_action)
        elif type(record) is dict and is_line(record):
            is_known = self._claim(record, context) is None
        else:
            is_known = self._add_actions(record, listed) or self._search(record, context)
        self.notes.skipped[problems.UNKNOWN_RECORDS] += not is_known
        return None

    def close_list(self, items: list[tuple[str, Any]]) -> None:
        """Make conversations of single messages, or else streams of single actions."""
        search, listed = Search(), [item for item in items if isinstance(item[1], Action)]
        unparsed = search.close([i for i in items if not isinstance(i[1], Action)], _NOWHERE)
        if all(isinstance(each, actions.Doubtful) for _, each in listed):
            self.notes.skipped[problems.UNKNOWN_RECORDS] += len(listed)
        else:
            self.lists += _with_gaps(listed if search.conversations else items)
        self._take(search, unparsed)

    def finish(self) -> Extract:
        for read, records in self.deferred.values():
            self.attempt(self.spans.line, read, records)
        self.spans.finish()
        self.notes.damage.sort()
        self.notes.kinds[TRACE] = len(self.turns) + len(self.lines)
        self.notes.with_calls += self.notes.kinds[TRACE]
        self.extract.packed += assembly.pack(self.turns)
        self.extract.packed += assembly.pack(self.lines, settings=list(self.settings))
        return self.extract

    def _add_row(self, fields: Fields, plain: Fields, is_action: bool) -> bool:
        if _format_of(fields):
            return self._search(fields, _NOWHERE)
        if not is_action or has_any(fields, _CONVERSATIONS):
            return self._search(values.nested(fields.items()), _NOWHERE)
        if actions.ends_a_call(plain):
            self.notes.skipped[problems.ENDS_OF_CALLS] += 1
        elif found := actions.row_action(plain):
            self.notes.remarks.update(actions.doubts_about(plain))
            self.extract.loose.append((_stream_of(plain), found))
        else:
            self.notes.skipped["rows without a tool's name"] += 1
        return True

    def _add_actions(self, record: Any, listed: bool) -> bool:
        """Take a record that is one action, or nothing but actions."""
        fields = fields_of(record)
        if type(record) is dict and not has_any(record, values.NAME_FIELDS):
            return False
        if unwrap(record) or values.first(fields, _CONVERSATIONS) or _format_of(fields):
            return False
        if found := actions.action_of(record, listed=listed):
            self.extract.loose.append((_stream_of(record), found))
        return bool(found) or (isinstance(record, list | tuple) and self._add_list(record, listed))

    def _add_list(self, items: Any, listed: bool) -> bool:
        if not actions.turns_of(items) or any(map(unwrap, items)):
            return False
        if not all(found := list(map(actions.action_of, items))):
            is_nested = all(isinstance(inner, list | tuple) for inner in items)
            return is_nested and sum(self._add_actions(inner, True) for inner in items) > 0
        match items:
            case [str(name), given] if not listed and ("." in name or type(given) is not str):
                return False  # An event's name, and what came with it.
        self.close_list(list(zip(map(_stream_of, items), found, strict=True)))
        return True

    def _search(self, record: Any, context: Context) -> bool:
        """Take what the formats and the search find in a record, and say if there is anything."""
        search, fields, self._is_claimed = Search(self._claim), fields_of(record), False
        items = search.visit(fields or record, context)
        self.notes.skipped[problems.EXPECTED_TURNS] += search.left_out
        if items and not (search.conversations or self.lists) and _is_event(record):
            if not items[0][0] and items[0][1][0] == "user":  # A request starts each run.
                items[0] = first_text(fields, (*_TASK_FIELDS, "run_id")), items[0][1]
            self.extract.loose += items
            self.extract.unparsed += search.aside
            return True
        before = self.notes.with_calls
        has_found = any((items, search.conversations, self.lists, search.aside))
        if has_found:
            self._take(search, search.close(items, context.inside(fields)))
        is_test = search.has_expected and before == self.notes.with_calls
        self.notes.skipped[problems.EXPECTED_TOOLS] += is_test
        is_empty = fields.get("messages", record) in ([], ())
        return any((has_found, self._is_claimed, search.has_expected, search.left_out, is_empty))

    def _claim(self, fields: Fields, context: Context) -> Any:
        if not (own := _format_of(fields)):
            return fields
        self._is_claimed = True
        self.notes.kinds[own.name] += own is not actions.LISTS
        return own.read(fields, self, context)

    def _take(self, search: Search, unparsed: list[Unparsed]) -> None:
        """Beside a conversation, a list or a call that names its tools is a copy of its calls."""
        self.notes.kinds[MESSAGES] += 0 if self._is_claimed else len(search.conversations)
        found = self.transcripts(search.conversations, self._pieced)
        lists, self.lists = self.lists, []
        if names := {name for each in found for turn in each.history for name, _ in turn.calls}:
            unparsed += [Unparsed(name=name) for stream in lists for name in stream.names]
        self.extract.unparsed += search.aside + [u for u in unparsed if u.name not in names]
        self._add_streams([] if names else lists)

    def _add_streams(self, streams: list[Stream]) -> None:
        filled = [stream for stream in streams if stream.turns]
        self.notes.kinds[actions.LISTS.name] += len(streams)
        self.notes.with_calls += len(filled)
        self.extract.streams += filled


def _format_of(fields: Fields) -> Format | None:
    return next((each for each in _possible(tuple(fields)) if each.recognises(fields)), None)


@lru_cache(256)
def _possible(names: tuple[str, ...]) -> list[Format]:
    """The records of one file have few shapes, so the formats are sifted once for each."""
    return [each for each in FORMATS if not each.fields or set(each.fields).intersection(names)]


def _with_gaps(items: Iterable[tuple[str, Any]]) -> list[Stream]:
    """Streams of single actions, with a gap wherever an unparsed call stood."""
    streams: dict[str, Stream] = {}
    is_broken: dict[str, bool] = {}
    for name, item in items:
        if isinstance(item, Action):
            turn = Turn((Action(*item),), after_gap=is_broken.get(name, False))
            streams.setdefault(name, Stream(name)).turns.append(turn)
        is_broken[name] = not isinstance(item, Action)
    return list(streams.values())


def _is_event(record: Any) -> bool:
    """Whether a record is one piece of a conversation that goes on in the next."""
    if isinstance(record, list | tuple) and not unwrap(record):
        return not all(map(unwrap, record))
    fields = fields_of(record)
    if not fields or unwrap(record) or has_any(fields, ("node", "tool", "tool_name")):
        return True
    return (len(fields) == 1 or has_any(fields, _EVENT_FIELDS)) and not has_any(
        fields, _CONVERSATIONS
    )


def _stream_of(item: Any) -> str:
    ids = map(fields_of(item).get, values.STREAM_FIELDS + _TASK_FIELDS)
    return normalize("NFKC", next((str(each) for each in ids if each not in (None, "")), ""))
