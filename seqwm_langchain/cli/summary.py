"""A result as text in the terminal."""

from collections.abc import Iterable, Iterator, Sequence

from rich.table import Table
from rich.text import Text

from seqwm_langchain.cli import wording
from seqwm_langchain.cli.terminal import format_p, safe, shortened, stdout, verdict_text
from seqwm_langchain.cli.values import format_scheme
from seqwm_langchain.cli.wording import count
from seqwm_langchain.detection.result import Example, Match, Result

ROWS = 20


def print_result(result: Result) -> None:
    """The verdict, what it means, and the figures behind it."""
    headline = safe(wording.headline(result))
    stdout.print(Text.assemble(verdict_text(result.verdict), ". ", headline), soft_wrap=True)
    if result.against:
        stdout.print(wording.matches(result), soft_wrap=True)
    if result.verdict == "not_detected":
        stdout.print(wording.power(result), soft_wrap=True)
    if result.reason:
        stdout.print(safe(result.reason), soft_wrap=True)
    if result.calls_needed:
        stdout.print(f"It takes about {wording.needed(result)}.", soft_wrap=True)
    if result.hint:
        stdout.print(result.hint, soft_wrap=True)
    print_facts(_figures(result))
    if len(result.matches) > 1:
        _print_matches("Source", result.matches)
    if result.marked_streams:
        _print_matches("Marked stream", result.marked_streams)
    if result.against:
        _print_examples(result.against.examples, result.against.matched)


def _figures(result: Result) -> Iterator[tuple[str, str]]:
    method = wording.METHODS[result.method]
    yield "p-value", f"{format_p(result.p_value)} ({method}; detected at {result.alpha:g} or less)"
    if against := result.against:
        if against.keyed_p_value is not None:
            alone = format_p(against.p_value), format_p(against.keyed_p_value)
            yield "Two tests", "{} from the comparison alone, {} from the key alone".format(*alone)
        yield "Our trace", f"{count(against.turns, 'turn')} at which the drafts differed"
    if result.evidence in wording.COMPARED:
        yield "Compared", f"by {wording.EVIDENCE[result.evidence]}"
        yield "Left out", wording.by_reason(result.unmarked)
    else:
        yield from _keyed_figures(result)
    best = f", the best of {result.keys_tested:,}" if result.keys_tested > 1 else ""
    yield "Key", f"{result.fingerprint}{best}"


def _keyed_figures(result: Result) -> Iterator[tuple[str, str]]:
    calibration = result.calibration
    usual = f", against {calibration.mean:z,.1f} for a typical random key" if calibration else ""
    yield "Score", f"{result.score:z,.1f}{usual} (z = {result.z:z.1f})"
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


def _print_examples(examples: Sequence[Example], matched: int) -> None:
    if examples:
        rows = (
            (
                shortened(each.where, 40),
                shortened(each.found, 200),
                shortened(each.drafts[each.served], 200),
                "served" if each.served in each.nearest else "lost",
            )
            for each in examples
        )
        stdout.print(f"\nThe {len(examples):,} clearest of {matched:,}:")
        print_table(("Where", "Found", "We served", "Nearest"), rows, len(examples))


def print_facts(facts: Iterable[tuple[str, str]]) -> None:
    """Names beside their values, where there is one."""
    table = Table(box=None, show_header=False, pad_edge=False)
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for name, value in facts:
        if value:
            table.add_row(name, Text(safe(value)))
    stdout.print("", table)


def _print_matches(title: str, matches: Sequence[Match]) -> None:
    rows = ((shortened(match.name), format_p(match.p_value)) for match in matches)
    print_table((title, "p-value"), rows, len(matches))


def print_table(titles: Sequence[str], rows: Iterable[Sequence[str]], total: int) -> None:
    """The first rows of a table that has `total` of them."""
    table = Table(box=None, pad_edge=False, header_style="dim")
    for title in titles:
        table.add_column(title, justify="right" if title == "Calls" else "left", overflow="fold")
    for _, row in zip(range(ROWS), rows, strict=False):
        table.add_row(*(Text(safe(cell)) for cell in row))
    stdout.print("", table)
    print_rest(total)


def print_rest(total: int) -> None:
    """How many of `total` rows were not shown."""
    if total > ROWS:
        stdout.print(f"... and {total - ROWS:,} more. --json lists them all.", style="dim")
