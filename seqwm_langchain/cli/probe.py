"""`seqwm probe`."""

import hashlib
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Annotated

from typer import Option

from seqwm_langchain.cli import flags
from seqwm_langchain.cli.verify import STATUSES
from seqwm_langchain.core.errors import InputError, SeqWMError


def probe(
    against: Annotated[
        list[str],
        Option(metavar="TRACE...", help="Your traces, with kept drafts: files, folders or globs."),
    ],
    model: Annotated[
        str, Option(metavar="NAME", help="A Hugging Face model or folder, or a name at --base-url.")
    ],
    base_url: Annotated[
        str | None,
        Option(metavar="URL", help="The model's chat API, with its key in SEQWM_PROBE_API_KEY."),
    ] = None,
    own_server: Annotated[
        bool,
        Option("--own-server", help="The servers are your own vLLM: send them drafts, for losses."),
    ] = False,
    reference: Annotated[
        str | None,
        Option(metavar="NAME", help="Subtract the loss of this model, such as its base."),
    ] = None,
    reference_url: Annotated[
        str | None, Option(metavar="URL", help="The reference's server. Without it, it runs here.")
    ] = None,
    conversations: Annotated[
        list[str] | None,
        Option(metavar="PATH", help="Your LangSmith export or transcripts. Repeat it for several."),
    ] = None,
    tools: Annotated[
        Path | None,
        Option(metavar="FILE", help="JSON tool definitions, if the conversations have none."),
    ] = None,
    key_file: flags.KeyFiles = None,
    alpha: flags.Alpha = 0.01,
    max_turns: Annotated[int, Option(metavar="N", min=1, help="The most turns to probe.")] = 1000,
    since: Annotated[
        datetime | None,
        Option(
            metavar="TIME",
            formats=["%Y-%m-%d", "%Y-%m-%dT%H:%M", "%Y-%m-%dT%H:%M:%S"],
            help="The earliest turn to probe: 2026-01-31 or 2026-01-31T09:00 (UTC).",
        ),
    ] = None,
    max_tokens: Annotated[
        int, Option(metavar="N", min=1, help="The longest answer to ask of a chat API.")
    ] = 1024,
    resume: Annotated[
        Path | None,
        Option(metavar="FILE", help="Keep the answers in this file, also after the probe ends."),
    ] = None,
    yes: Annotated[bool, Option("--yes", help="Send to a chat API without asking first.")] = False,
    report: flags.Report = None,
    among: flags.Among = None,
    beacon: flags.Beacon = None,
    skip_damaged: flags.SkipDamaged = False,
    as_json: flags.Json = False,
    verbose: flags.Verbose = False,
) -> int:
    """Test whether a model learnt from the calls that your agent served.

    Exits with 0 for detected, 1 for not detected, 2 for an error and 3 for inconclusive.
    """
    from seqwm_langchain.cli import summary, terminal, values
    from seqwm_langchain.cli.report import page
    from seqwm_langchain.logs.log import Input
    from seqwm_langchain.probing.probe import probe as probe_model
    from seqwm_langchain.verification import options

    # 1. Refuse bad options before any long work.
    keys = values.keys(key_file)
    labels = values.labels(among) if among else None
    if report:
        page.check_target(report)

    def notice(text: str) -> None:
        terminal.notify("note", text)
        if not yes and sys.stdin and sys.stdin.isatty() and terminal.stderr.is_terminal:
            terminal.stderr.print("Go on? [y/N] ", end="")
            if sys.stdin.readline().strip().lower() not in ("y", "yes"):
                raise InputError("Nothing was sent. Answer y, or add --yes, to send the requests.")

    # 2. Probe, and print the verdict before anything else can fail.
    inputs: list[Input] = []
    with _answers(resume, [model, base_url, reference]) as saved, ExitStack() as stack:
        # The bar starts on first use. Any sooner, it would cover the question.
        bar = cache(lambda: stack.enter_context(terminal.progress()))
        result = probe_model(
            model,
            keys,
            against=values.source(against, None, None, None),
            base_url=base_url,
            own_server=own_server,
            reference=reference,
            reference_url=reference_url,
            conversations=values.source(conversations, None, None, None) if conversations else None,
            tools=values.tools(tools) if tools else None,
            alpha=alpha,
            max_turns=max_turns,
            since=since,
            max_tokens=max_tokens,
            among=labels,
            beacon=beacon,
            resume=saved,
            skip_damaged=skip_damaged,
            on_notice=notice,
            on_progress=lambda *state: bar()(*state),
            on_inputs=inputs.extend,
        )
    for warning in result.warnings:
        terminal.notify("warning", warning)
    if as_json:
        terminal.print_json(result.to_dict())
    else:
        summary.print_result(result)

    # 3. Write the report.
    if report:
        tested = options.candidates(keys, labels, beacon).values()
        best = next(key for key in tested if key.fingerprint == result.fingerprint)
        settings = {
            "--against": against,
            "--model": model,
            "--base-url": base_url and "URL",
            "--own-server": own_server,
            "--reference": reference,
            "--reference-url": reference_url and "URL",
            "--tools": tools,
            "--alpha": alpha,
            "--max-turns": max_turns,
            "--since": since and since.isoformat(),
            "--max-tokens": max_tokens if result.evidence == "answers" else None,
            "--among": among,
            "--beacon": beacon,
            "--skip-damaged": skip_damaged,
        }
        repeated = [word for path in conversations or () for word in ("--conversations", path)]
        check = page.Check(repeated, settings, keys, best, None, "probe")
        page.write(report, page.fill("probe.html", result, inputs, check, model=model))
        terminal.stderr.print(f"Wrote the report to {terminal.safe(report)}", soft_wrap=True)
    return STATUSES[result.verdict]


@contextmanager
def _answers(chosen: Path | None, models: object) -> Iterator[Path]:
    """The resume file. One that the user did not name outlives only a probe that was cut short.

    A server may hold another model by the next probe, which old answers must not be blamed on.
    """
    from seqwm_langchain.cli import terminal
    from seqwm_langchain.probing.resume import holds_answers

    name = hashlib.sha256(ascii(models).encode()).hexdigest()[:8]
    path = chosen or Path(f"seqwm-probe-{name}.resume")
    keep = chosen is not None
    try:
        yield path
    except BaseException as error:
        if holds_answers(path):
            keep = True
            advice = f"The answers so far are in {path}. Run the same command to go on from there."
            if isinstance(error, SeqWMError):
                error.args = (f"{error}\n{advice}",)
            else:
                terminal.notify("note", advice)
        raise
    finally:
        if not keep and path.is_file():
            path.unlink()
