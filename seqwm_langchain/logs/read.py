"""Reading any log: its sources give records, formats make turns of them, and those are joined."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.logs.extract import Extract, Options
from seqwm_langchain.logs.formats import scanner
from seqwm_langchain.logs.input_report import InputReport
from seqwm_langchain.logs.log import Log
from seqwm_langchain.logs.problems import PROVIDER_CALLS, by_reason
from seqwm_langchain.logs.records import Parsed, Part
from seqwm_langchain.logs.sources.inputs import OnBytes, Sources
from seqwm_langchain.logs.streams import assembly
from seqwm_langchain.logs.streams.join import Joiner
from seqwm_langchain.logs.workers import Workers

_TURNS_A_BATCH = 50_000


@dataclass
class Scan:
    """A log whose streams are not all assembled yet.

    Attributes:
        log: The inputs, the warnings, and the streams that needed no assembling.
        buckets: The other turns, packed. Each bucket holds whole streams.
        no_calls: If there is no tool call at all, an error message that says why.
    """

    log: Log
    buckets: defaultdict[int, list[bytes]] = field(default_factory=lambda: defaultdict(list))
    no_calls: str | None = None

    def require_calls(self) -> None:
        """Refuse a log without tool calls, about which no verdict would mean anything."""
        if self.no_calls:
            raise InputError(self.no_calls)

    def assembled(self) -> Log:
        """The log with all its streams, in order of time."""
        timed = [
            pair
            for each in self.buckets.values()
            for pair in assembly.assemble(assembly.unpack(each))
        ]
        timed.sort(key=lambda pair: (pair[0], pair[1].id))
        streams = [stream for _, stream in timed] + self.log.streams
        return replace(self.log, streams=streams)


def read(
    source: Any,
    *,
    skip_damaged: bool = False,
    prompts: bool = False,
    bare: bool = False,
    on_bytes: OnBytes | None = None,
) -> Log:
    """Read the streams in a log of any kind that docs/logs.md lists.

    Args:
        source: Paths, folders, globs, `"-"` for stdin, or open files; messages, a graph's state,
            or a list of those; LangSmith runs; actions or tool names; streams; or a `Log`.
        skip_damaged: Skip unreadable records with a warning, instead of raising.
        prompts: Keep what the model saw before each turn, for rescoring.
        bare: Read only the calls, as if there were no stamps and no lines of our trace.
        on_bytes: Called with the bytes or the objects read so far, and their total if it is known.

    Raises:
        InputError: An input is damaged or no log, or there is no tool call at all.

    Example:
        >>> read(["search", "lookup"]).streams[0].names
        ['search', 'lookup']
    """
    with Workers() as workers:
        scanned = scan(
            source,
            workers,
            skip_damaged=skip_damaged,
            prompts=prompts,
            bare=bare,
            on_bytes=on_bytes,
        )
    scanned.require_calls()
    return scanned.assembled()


def scan(
    source: Any,
    workers: Workers,
    *,
    skip_damaged: bool = False,
    prompts: bool = False,
    bare: bool = False,
    hashes: bool = True,
    on_bytes: OnBytes | None = None,
) -> Scan:
    """`read`, up to the assembly. The result does not depend on where `workers` run."""
    if isinstance(source, Log):
        log = Log(list(source.streams), list(source.inputs), list(source.warnings), source.unread)
        has_calls = any(stream.turns for stream in log.streams)
        return Scan(log, no_calls=None if has_calls else "This log holds no tool calls.")
    result, joiner, reports = Scan(Log()), Joiner(), []
    log, options = result.log, Options(prompts, bare)

    def job(part: Part | None) -> Any:
        if isinstance(part, Parsed):
            return scanner.scan(part, options)
        return part and partial(scanner.scan, part, options)

    def take(report: InputReport, extract: Extract) -> None:
        report.add(extract)
        joiner.add(extract, report.input.name)
        for bucket, packed in extract.packed.items():
            result.buckets[bucket].append(packed)
        for stream in extract.streams:
            stream.id = stream.id or joiner.next_name(report.input.name)
        log.streams += extract.streams

    # 1. Read the parts, anywhere, and take their extracts in order.
    parts = Sources(workers, skip_damaged, hashes, on_bytes).parts(source)
    for report, extract in workers.run((report, job(part)) for report, part in parts):
        if extract:
            take(report, extract)
            continue
        if report.loose:
            loose, report.loose = report.loose, []
            take(report, scanner.close_lists(loose, options))
        log.warnings += report.close()
        log.inputs.append(report.input)
        reports.append(report)

    # 2. Join spans and transcripts, which may span parts and files.
    turns = joiner.turns()
    while batch := assembly.pack(islice(turns, _TURNS_A_BATCH)):
        for bucket, packed in batch.items():
            result.buckets[bucket].append(packed)
    log.streams += joiner.streams
    log.warnings += joiner.warnings

    # 3. Say what was not read, and which inputs gave nothing.
    log.unread = +joiner.unread
    if provider_calls := log.unread.pop(PROVIDER_CALLS, 0):
        log.warnings.append(f"Left out {PROVIDER_CALLS} ({provider_calls:,}), which carry no mark.")
    if log.unread:
        log.warnings.append(f"Could not read {by_reason(log.unread)}.")
    idle = [report for report in reports if not report.with_calls and not report.foreign]
    if not result.buckets and not log.streams:
        result.no_calls = _why_no_calls(idle or reports, len(reports), log.unread)
    elif idle:
        more = f" and {len(idle) - 1:,} more of the inputs" if len(idle) > 1 else ""
        log.warnings.append(f"There are no tool calls in {idle[0].input.name}{more}.")
    return result


def _why_no_calls(idle: list[InputReport], inputs: int, unread: Counter[str]) -> str:
    if not idle:
        return "No file matches the path."
    others = f"None of the {inputs:,} inputs holds a tool call. " if inputs > 1 else ""
    return others + idle[0].without_calls(unread)
