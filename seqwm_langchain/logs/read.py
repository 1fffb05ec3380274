"""Reading any log: its sources give records, formats make turns of them, and those are joined."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.logs.extract import Extract, Options, Parsed, Part
from seqwm_langchain.logs.formats import scanner
from seqwm_langchain.logs.log import Log
from seqwm_langchain.logs.problems import PROVIDER_CALLS, by_reason
from seqwm_langchain.logs.report import InputReport
from seqwm_langchain.logs.sources.inputs import OnBytes, Sources
from seqwm_langchain.logs.streams import assembly
from seqwm_langchain.logs.streams.join import Joiner
from seqwm_langchain.logs.workers import Workers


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
        streams = [stream for each in self.buckets.values() for stream in assembly.streams(each)]
        streams.sort(key=lambda stream: (stream.time, stream.id))
        return replace(self.log, streams=streams + self.log.streams)

    def keep(self, packed: Iterable[tuple[int, bytes]]) -> None:
        """Add what `assembly.pack` gave."""
        for bucket, rows in packed:
            self.buckets[bucket].append(rows)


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
        options = {"skip_damaged": skip_damaged, "prompts": prompts, "bare": bare}
        scanned = scan(source, workers, on_bytes=on_bytes, **options)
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
    result, joiner, reports, options = Scan(Log()), Joiner(), [], Options(prompts, bare)
    log = result.log

    def take(report: InputReport, extract: Extract) -> None:
        report.add(extract)
        joiner.add(extract, report.input.name)
        result.keep(extract.packed)
        log.streams += extract.streams

    # 1. Read the parts, anywhere, and take their extracts in order.
    parts = Sources(workers, skip_damaged, hashes, on_bytes).parts(source)
    for report, extract in workers.run((report, _job(part, options)) for report, part in parts):
        if extract or report.loose:
            take(report, extract or scanner.close_lists(report.loose, options))
        if not extract:
            log.warnings += report.close()
            log.inputs.append(report.input)
            reports.append(report)

    # 2. Join spans and transcripts, which may span parts and files.
    result.keep(joiner.packed())
    log.streams += joiner.streams
    log.warnings += joiner.warnings

    # 3. Say what was not read, and which inputs gave nothing.
    log.unread = sum((report.unread for report in reports), +joiner.unread)
    if provider_calls := log.unread.pop(PROVIDER_CALLS, 0):
        log.warnings.append(f"Left out {PROVIDER_CALLS} ({provider_calls:,}), which carry no mark.")
    if log.unread:
        log.warnings.append(f"Could not read {by_reason(log.unread)}.")
    _name_the_idle(result, reports)
    return result


def _job(part: Part | None, options: Options) -> Any:
    job = partial(scanner.scan, part, options) if part is not None else None
    return job() if job and isinstance(part, Parsed) else job


def _name_the_idle(result: Scan, reports: list[InputReport]) -> None:
    log, idle = result.log, [each for each in reports if not each.with_calls and not each.foreign]
    if not reports:
        result.no_calls = "No file matches the path."
    elif not result.buckets and not log.streams:
        others = f"None of the {len(reports):,} inputs holds a tool call. " if reports[1:] else ""
        result.no_calls = others + (idle or reports)[0].without_calls(log.unread)
    elif idle:
        more = f" and {len(idle) - 1:,} more of the inputs" if len(idle) > 1 else ""
        log.warnings.append(f"There are no tool calls in {idle[0].input.name}{more}.")
