"""`seqwm inspect`."""

from functools import partial
from typing import TYPE_CHECKING

from seqwm_langchain.cli import flags

if TYPE_CHECKING:
    from seqwm_langchain.detection.evidence import Evidence
    from seqwm_langchain.logs.log import Log

_CALLS_A_ROW = 8


def inspect(
    paths: flags.Paths = None,
    project: flags.Project = None,
    since: flags.Since = None,
    until: flags.Until = None,
    skip_damaged: flags.SkipDamaged = False,
    as_json: flags.Json = False,
    verbose: flags.Verbose = False,
) -> int:
    """Show what a log holds, and what was skipped or not read, and why."""
    from seqwm_langchain.cli import terminal, values
    from seqwm_langchain.detection.evidence import Evidence
    from seqwm_langchain.logs.read import read

    source = values.source(paths, project, since, until)
    with terminal.progress() as on_progress:
        log = read(source, skip_damaged=skip_damaged, on_bytes=partial(on_progress, "reading"))
    evidence = Evidence.of(log.streams)
    for warning in log.warnings:
        terminal.notify("warning", warning)
    if not as_json:
        _print_log(log, evidence)
        return 0
    terminal.print_json(
        {
            "streams": [{"id": stream.id, "calls": stream.names} for stream in log.streams],
            "inputs": [vars(each) for each in log.inputs],
            "calls": evidence.calls,
            "scored": evidence.schemes.total(),
            "with_arguments": evidence.with_arguments,
            "with_probability": evidence.with_probability,
            "unmarked": evidence.unmarked,
            "unread": log.unread,
            "warnings": log.warnings,
        }
    )
    return 0


def _print_log(log: "Log", evidence: "Evidence") -> None:
    """The inputs, what was skipped in them, and the streams."""
    from rich.text import Text

    from seqwm_langchain.cli import wording
    from seqwm_langchain.cli.summary import ROWS, print_facts, print_rest, print_table
    from seqwm_langchain.cli.terminal import safe, shortened, stdout
    from seqwm_langchain.cli.values import format_scheme
    from seqwm_langchain.cli.wording import count

    def first_calls(names: list[str]) -> str:
        shown = [shortened(name, 60) for name in names[:_CALLS_A_ROW]]
        return ", ".join(shown + ["..."] * (len(names) > _CALLS_A_ROW))

    totals = f"{count(evidence.calls, 'call')} in {count(evidence.streams, 'stream')}"
    stdout.print(f"{totals}, from {count(len(log.inputs), 'input')}.", style="bold")
    recorded = {turn.scheme for stream in log.streams for turn in stream.turns if turn.scheme}
    scored = (
        f"{count(evidence.schemes.total(), 'turn')}: {evidence.with_arguments:,} with arguments, "
        f"{evidence.with_probability:,} with a probability"
    )
    print_facts(
        [
            ("Can be scored", scored),
            ("Not read", wording.by_reason(log.unread)),
            ("Unmarked", wording.by_reason(evidence.unmarked)),
            ("Scheme", "; ".join(sorted(map(format_scheme, recorded))) or "not recorded"),
        ]
    )
    stdout.print()
    for each in log.inputs[:ROWS]:
        holds = Text(safe(f"  {each.kind}, {count(each.records, 'record')}"), "dim")
        stdout.print(Text(safe(each.name)) + holds, soft_wrap=True)
        if each.skipped:
            stdout.print(safe(f"  skipped {wording.by_reason(each.skipped)}"), soft_wrap=True)
    print_rest(len(log.inputs))
    streams = (
        (shortened(stream.id, 36), f"{len(stream.names):,}", first_calls(stream.names))
        for stream in log.streams
    )
    print_table(("Stream", "Calls", "Tools"), streams, len(log.streams))
