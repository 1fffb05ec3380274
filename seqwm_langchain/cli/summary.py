"""A result, or what a log holds, as text in the terminal."""

from collections.abc import Iterable, Iterator, Sequence

from rich.table import Table
from rich.text import Text

from seqwm_langchain.cli import wording
from seqwm_langchain.cli.terminal import format_p, safe, shortened, stdout, verdict_text
from seqwm_langchain.cli.values import format_scheme
from seqwm_langchain.cli.wording import count
from seqwm_langchain.detection.result import Match, Result
from seqwm_langchain.detection.tally import Tally
from seqwm_langchain.logs.log import Log

_ROWS = 20
_CALLS_A_ROW = 8


def print_result(result: Result) -> None:
    """The verdict, what it means, and the figures behind it."""
    headline = safe(wording.headline(result))
    stdout.print(Text.assemble(verdict_text(result.verdict), ". ", headline), soft_wrap=True)
    if result.verdict == "not_detected":
        stdout.print(wording.power(result), soft_wrap=True)
    if result.reason:
        more = count(result.calls_needed or 0, "more call")
        stdout.print(f"{safe(result.reason)}\nIt takes about {more} like these.", soft_wrap=True)
    if result.hint:
        stdout.print(result.hint, soft_wrap=True)
    _print_facts(_figures(result))
    if len(result.matches) > 1:
        _print_matches("Source", result.matches)
    if result.marked_streams:
        _print_matches("Marked stream", result.marked_streams)


def print_log(log: Log, tally: Tally) -> None:
    """The inputs, what was skipped in them, and the streams."""
    totals = f"{count(tally.calls, 'call')} in {count(tally.streams, 'stream')}"
    stdout.print(f"{totals}, from {count(len(log.inputs), 'input')}.", style="bold")
    recorded = {turn.scheme for stream in log.streams for turn in stream.turns if turn.scheme}
    evidence = (
        f"{count(tally.schemes.total(), 'turn')}: {tally.with_arguments:,} with arguments, "
        f"{tally.with_probability:,} with a probability"
    )
    _print_facts(
        [
            ("Can be scored", evidence),
            ("Unmarked", wording.by_reason(tally.unmarked)),
            ("Scheme", "; ".join(sorted(map(format_scheme, recorded))) or "not recorded"),
        ]
    )
    stdout.print()
    for each in log.inputs[:_ROWS]:
        holds = Text(safe(f"  {each.kind}, {count(each.records, 'record')}"), "dim")
        stdout.print(Text(safe(each.name)) + holds, soft_wrap=True)
        if each.skipped:
            stdout.print(safe(f"  skipped {wording.by_reason(each.skipped)}"), soft_wrap=True)
    _print_rest(len(log.inputs))
    streams = (
        (shortened(stream.id, 36), f"{len(stream.names):,}", _first_calls(stream.names))
        for stream in log.streams
    )
    _print_table(("Stream", "Calls", "Tools"), streams, len(log.streams))


def _figures(result: Result) -> Iterator[tuple[str, str]]:
    method = wording.METHODS[result.method]
    yield "p-value", f"{format_p(result.p_value)} ({method}; detected at {result.alpha:g} or less)"
    calibration = result.calibration
    usual = f", against {calibration.mean:,.1f} for a typical random key" if calibration else ""
    yield "Score", f"{result.score:,.1f}{usual} (z = {result.z:.1f})"
    if calibration:
        as_high = f"{calibration.as_high:,} of {calibration.keys:,} scored as high"
        for_all = " for all keys tested" if result.keys_tested > 1 else ""
        yield "Random keys", f"{as_high} (p = {format_p(calibration.p_value)}{for_all})"
    yield "Read", f"{count(result.calls, 'call')} in {count(result.streams, 'stream')}"
    if result.scored:
        yield "Scored", f"{count(result.scored, 'turn')}, with {wording.EVIDENCE[result.evidence]}"
    yield "Unmarked", wording.by_reason(result.unmarked)
    if result.marked_streams is not None:
        yield "Streams", f"{len(result.marked_streams):,} marked on their own evidence"
    yield "Scheme", "; ".join(map(format_scheme, result.schemes))
    best = f", the best of {result.keys_tested:,}" if result.keys_tested > 1 else ""
    yield "Key", f"{result.fingerprint}{best}"


def _first_calls(names: list[str]) -> str:
    shown = [shortened(name, 60) for name in names[:_CALLS_A_ROW]]
    return ", ".join(shown + ["..."] * (len(names) > _CALLS_A_ROW))


def _print_facts(facts: Iterable[tuple[str, str]]) -> None:
    table = Table(box=None, show_header=False, pad_edge=False)
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for name, value in facts:
        if value:
            table.add_row(name, Text(safe(value)))
    stdout.print("", table)


def _print_matches(title: str, matches: Sequence[Match]) -> None:
    rows = ((shortened(match.name), format_p(match.p_value)) for match in matches)
    _print_table((title, "p-value"), rows, len(matches))


def _print_table(titles: Sequence[str], rows: Iterable[Sequence[str]], total: int) -> None:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for title in titles:
        table.add_column(title, justify="right" if title == "Calls" else "left", overflow="fold")
    for _, row in zip(range(_ROWS), rows, strict=False):
        table.add_row(*(Text(safe(cell)) for cell in row))
    stdout.print("", table)
    _print_rest(total)


def _print_rest(total: int) -> None:
    if total > _ROWS:
        stdout.print(f"... and {total - _ROWS:,} more. --json lists them all.", style="dim")
