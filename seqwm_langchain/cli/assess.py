"""`seqwm assess`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from seqwm_langchain.cli import flags

if TYPE_CHECKING:
    from seqwm_langchain.verification.assessment.result import Assessment, Needed

_STEPS = ("Node", "Tool", "Model calls", "Can be marked", "Doubt", "Extra tokens", "Why not")
_FORECASTS = ("Budget", "Extra tokens", "Your own trace", "A bare log", "With --against")


def assess(
    traces: Annotated[
        list[str],
        Argument(metavar="TRACE...", help="A shadow or marked trace: files, folders or globs."),
    ],
    alpha: flags.Alpha = 0.01,
    budget: Annotated[
        list[float] | None,
        Option(metavar="SHARE", help="A budget to forecast, such as 0.05. Repeat it for several."),
    ] = None,
    report: flags.Report = None,
    skip_damaged: flags.SkipDamaged = False,
    as_json: flags.Json = False,
    verbose: flags.Verbose = False,
) -> int:
    """Say whether your agent carries a mark, after how many calls, and at what cost.

    It needs no key. Make the trace with Watermark(key, shadow=True, trace="shadow.jsonl").
    """
    from pathlib import Path

    from seqwm_langchain.cli import terminal
    from seqwm_langchain.cli.report import page
    from seqwm_langchain.verification.assessment import assess as assessing

    if report:
        page.check_target(report)
    found = assessing.assess(
        list(map(Path, traces)),
        alpha=alpha,
        budgets=budget or assessing.BUDGETS,
        skip_damaged=skip_damaged,
    )
    for warning in found.warnings:
        terminal.notify("warning", warning)
    if as_json:
        terminal.print_json(found.to_dict())
    else:
        _print(found)
    if report:
        html = page.template("assess.html").render(
            label="Assessment",
            tone="not_detected" if _carries_a_mark(found) else "inconclusive",
            found=found,
            headline=_headline(found),
            caption=_caption(found),
            steps=(_STEPS, list(_steps(found))),
            forecasts=(_FORECASTS, list(_forecasts(found))),
        )
        page.write(report, html)
        terminal.stderr.print(f"Wrote the report to {terminal.safe(report)}", soft_wrap=True)
    return 0


def _print(found: "Assessment") -> None:
    from seqwm_langchain.cli.summary import print_table
    from seqwm_langchain.cli.terminal import safe, stdout

    stdout.print(_headline(found), soft_wrap=True)
    print_table(_STEPS, _steps(found), len(found.rows))
    if _carries_a_mark(found):
        stdout.print(f"\n{_caption(found)}", soft_wrap=True)
        print_table(_FORECASTS, _forecasts(found), len(found.forecasts))
    for sentence in found.advice:
        stdout.print(f"\n{safe(sentence)}", soft_wrap=True)
    stdout.print("\nRecommended, beside any settings of your own:")
    stdout.print(f"  {safe(found.recommendation)}", style="bold", soft_wrap=True)


def _carries_a_mark(found: "Assessment") -> bool:
    return bool(found.forecasts[0].own_trace or found.forecasts[0].against)


def _headline(found: "Assessment") -> str:
    from seqwm_langchain.cli.wording import count
    from seqwm_langchain.verification.assessment.model_calls import UNTRIED

    verb = "would carry" if found.shadow else "carries"
    seen = (
        f"{count(found.model_calls, 'model call')} in {count(found.conversations, 'conversation')}"
    )
    if not _carries_a_mark(found):
        return f"As it is set up, this agent {verb} next to no mark, going by {seen}."
    untried = sum(row.skipped.get(reason, 0) for row in found.rows for reason in UNTRIED)
    rest = f"{untried:,} went untried. Of the rest, " if untried else ""
    return f"This agent {verb} a mark. Of {seen}, {rest}{found.markable:.0%} can be marked."


def _caption(found: "Assessment") -> str:
    return f"The calls (and conversations) that are detected 4 times in 5, at α = {found.alpha:g}:"


def _steps(found: "Assessment") -> Iterator[tuple[str, ...]]:
    from seqwm_langchain.cli.terminal import shortened
    from seqwm_langchain.cli.wording import by_reason

    for row in found.rows:
        repeated = f" ({row.repeated:,} repeat)" if row.repeated else ""
        yield (
            shortened(row.node, 40) or "-",
            shortened(row.tool, 40) or "(no tool)",
            f"{row.model_calls:,}",
            f"{row.markable:.0%}{repeated}",
            f"{row.doubt:.2f} nat",
            f"+{row.extra_tokens / row.tokens:.0%}" if row.tokens else "unknown",
            by_reason(row.skipped, 3),
        )


def _forecasts(found: "Assessment") -> Iterator[tuple[str, ...]]:
    def cell(needed: "Needed | None") -> str:
        return f"{needed.calls:,} ({needed.conversations:,})" if needed else "out of reach"

    for each in found.forecasts:
        yield (
            "as run" if each.budget is None else f"{each.budget:g}",
            "unknown" if each.extra_share is None else f"+{each.extra_share:.1%}",
            *map(cell, (each.own_trace, each.bare_log, each.against)),
        )
