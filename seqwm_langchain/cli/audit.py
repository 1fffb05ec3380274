"""`seqwm audit`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from seqwm_langchain.cli import flags
from seqwm_langchain.cli.verify import STATUSES

if TYPE_CHECKING:
    from seqwm_langchain.verification.auditing.result import Audit

_HEADLINES = {
    "detected": "This log carries the mark of a committed key, provided that checks 5 to 9 hold.",
    "not_detected": "This log shows no mark of this key with this beacon.",
    "inconclusive": "This log holds too little to tell.",
}


def audit(
    paths: Annotated[
        list[str], Argument(metavar="LOG...", help="The suspect's log: files, folders or globs.")
    ],
    commitment: Annotated[Path, Option(metavar="FILE", help="The published commitment.")],
    beacon: Annotated[
        str, Option(metavar="VALUE", help="The public random value that the commitment names.")
    ],
    key_file: Annotated[
        Path | None, Option(metavar="FILE", help="One label's key. By default, SEQWM_KEY.")
    ] = None,
    timestamp: Annotated[
        Path | None, Option(metavar="FILE", help="An RFC 3161 time stamp of the commitment.")
    ] = None,
    authority: Annotated[
        Path | None, Option(metavar="FILE", help="Its authority's root certificate, in PEM.")
    ] = None,
    report: flags.Report = None,
    as_json: flags.Json = False,
    verbose: flags.Verbose = False,
) -> int:
    """Check a detection as a third party, against the owner's commitment.

    Exits with 0 for detected, 1 for not detected, 2 for an error or a key that was not committed
    to, and 3 for inconclusive.
    """
    from seqwm_langchain.cli import terminal, values
    from seqwm_langchain.cli.report import page
    from seqwm_langchain.verification.auditing.audit import audit as audit_log

    source = values.source(paths, None, None, None)
    [key] = values.keys([key_file] if key_file else None)
    if report:
        page.check_target(report)
    with terminal.progress() as on_progress:
        found = audit_log(
            source,
            key,
            commitment=commitment,
            beacon=beacon,
            timestamp=timestamp,
            authority=authority,
            on_bytes=partial(on_progress, "reading"),
        )
    for warning in found.warnings:
        terminal.notify("warning", warning)
    if as_json:
        terminal.print_json(found.to_dict())
    else:
        _print(found)
    if report:
        settings = {
            "--commitment": commitment,
            "--beacon": found.beacon,
            "--timestamp": timestamp,
            "--authority": authority,
        }
        html = page.template("audit.html").render(
            label=terminal.LABELS[found.verdict],
            tone=found.verdict,
            found=found,
            headline=_HEADLINES[found.verdict],
            command=page.Check(paths, settings, [key], key, None, "audit").command,
        )
        page.write(report, html)
        terminal.stderr.print(f"Wrote the report to {terminal.safe(report)}", soft_wrap=True)
    return STATUSES[found.verdict]


def _print(found: "Audit") -> None:
    from rich.text import Text

    from seqwm_langchain.cli.summary import print_facts
    from seqwm_langchain.cli.terminal import format_p, safe, stdout, verdict_text
    from seqwm_langchain.cli.wording import count

    headline = Text.assemble(verdict_text(found.verdict), ". ", _HEADLINES[found.verdict])
    stdout.print(headline, soft_wrap=True)
    if found.reason:
        stdout.print(safe(found.reason), soft_wrap=True)
    bound = f"an upper bound; detected at {found.alpha:g} or less"
    print_facts(
        [
            ("p-value", f"{format_p(found.p_value)} ({bound})"),
            (
                "Read",
                f"{count(found.calls, 'call')} in {count(found.conversations, 'conversation')}",
            ),
            ("Score", f"version {found.score}"),
            ("Marking key", found.fingerprint),
        ]
    )
    for title, made in (("Checks that were made", True), ("Checks that you must make", False)):
        stdout.print(f"\n{title}", style="bold")
        for check in (check for check in found.checks if check.made == made):
            stdout.print(f"  {check.number}. {safe(check.text)}", soft_wrap=True)
