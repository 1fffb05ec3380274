"""Reading any log: scan its parts, then assemble the findings into streams."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.logs import links
from seqwm_langchain.logs.account import Account
from seqwm_langchain.logs.findings import Findings
from seqwm_langchain.logs.log import Log
from seqwm_langchain.logs.records import Scanner
from seqwm_langchain.logs.sources import OnBytes, Sources
from seqwm_langchain.logs.weave import Weaver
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
        timed = [
            pair for each in self.buckets.values() for pair in links.assemble(links.unpack(each))
        ]
        timed.sort(key=lambda pair: (pair[0], pair[1].id))
        streams = [stream for _, stream in timed] + self.log.streams
        return Log(streams, self.log.inputs, self.log.warnings)


def read(
    source: Any,
    *,
    skip_damaged: bool = False,
    prompts: bool = False,
    on_bytes: OnBytes | None = None,
) -> Log:
    """Read the streams in a log of any kind that docs/logs.md lists.

    Args:
        source: Paths, folders, globs, `"-"` for stdin, or open files; messages, a graph's state,
            or a list of those; LangSmith runs; actions or tool names; streams; or a `Log`.
        skip_damaged: Skip unreadable records with a warning, instead of raising.
        prompts: Keep what the model saw before each turn, for rescoring.
        on_bytes: Called with the bytes read so far, and their total if it is known.

    Raises:
        InputError: An input is damaged or no log, or there is no tool call at all.

    Example:
        >>> read(["search", "lookup"]).streams[0].names
        ['search', 'lookup']
    """
    with Workers() as workers:
        scanned = scan(
            source, workers, skip_damaged=skip_damaged, prompts=prompts, on_bytes=on_bytes
        )
    scanned.require_calls()
    return scanned.assembled()


def scan(
    source: Any,
    workers: Workers,
    *,
    skip_damaged: bool = False,
    prompts: bool = False,
    hashes: bool = True,
    on_bytes: OnBytes | None = None,
) -> Scan:
    """The first stage of `read`. The result does not depend on where `workers` run."""
    if isinstance(source, Log):
        log = Log(list(source.streams), list(source.inputs), list(source.warnings))
        has_calls = any(stream.turns for stream in log.streams)
        return Scan(log, no_calls=None if has_calls else "This log holds no tool calls.")
    result, weaver, accounts = Scan(Log()), Weaver(), []

    def take(account: Account, found: Findings) -> None:
        account.add(found)
        weaver.add(found, account.input.name)
        for bucket, packed in found.packed.items():
            result.buckets[bucket].append(packed)
        for stream in found.streams:
            stream.id = stream.id or weaver.next_name(account.input.name)
        result.log.streams += found.streams

    # 1. Scan the parts, anywhere, and take their findings in order.
    for account, found in workers.run(
        Sources(workers, skip_damaged, prompts, hashes, on_bytes).parts(source)
    ):
        if found:
            take(account, found)
            continue
        if account.loose:
            scanner = Scanner(prompts)
            scanner.found.loose, account.loose = account.loose, []
            scanner.end_list()
            take(account, scanner.finish())
        result.log.warnings += account.close()
        result.log.inputs.append(account.input)
        accounts.append(account)

    # 2. Join runs and transcripts, which may span parts and files.
    for bucket, packed in links.pack(weaver.links()).items():
        result.buckets[bucket].append(packed)
    result.log.streams += weaver.tool_streams()
    result.log.warnings += weaver.warnings

    # 3. Say which inputs gave nothing.
    idle = [account for account in accounts if not account.with_calls and not account.foreign]
    if not result.buckets and not result.log.streams:
        others = f"None of the {len(accounts):,} inputs holds a tool call. " * (len(accounts) > 1)
        first = (idle or accounts)[0].without_calls() if accounts else "No file matches the path."
        result.no_calls = others + first
    elif idle:
        more = f" and {len(idle) - 1:,} more of the inputs" if len(idle) > 1 else ""
        result.log.warnings.append(f"There are no tool calls in {idle[0].input.name}{more}.")
    return result
