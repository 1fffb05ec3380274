"""`seqwm verify`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from seqwm_langchain.cli import flags
from seqwm_langchain.core.errors import InputError

STATUSES = {"detected": 0, "not_detected": 1, "inconclusive": 3}


def verify(
    paths: flags.Paths = None,
    key_file: flags.KeyFiles = None,
    against: flags.Against = None,
    show_matches: Annotated[
        bool,
        Option("--show-matches", help="With --against: quote the matches beside our drafts."),
    ] = False,
    embeddings: Annotated[
        bool, Option("--embeddings", help="With --against: also find paraphrased calls, slowly.")
    ] = False,
    alpha: flags.Alpha = 0.01,
    report: flags.Report = None,
    among: flags.Among = None,
    beacon: flags.Beacon = None,
    each: Annotated[
        bool, Option("--each", help="Also test each stream, and for a small marked share.")
    ] = False,
    scheme: Annotated[
        str | None,
        Option(
            metavar="TEXT",
            help="default, paper, names, or changes such as gamma=0. Overrides the recorded one.",
        ),
    ] = None,
    calibration_keys: Annotated[
        int, Option(metavar="N", help="How many random keys to compare with. 0 skips that.")
    ] = 1000,
    rescore: Annotated[
        bool, Option("--rescore", help="Estimate the probabilities a log lacks with your model.")
    ] = False,
    model: flags.Model = None,
    base_url: flags.BaseUrl = None,
    temperature: flags.Temperature = None,
    tools: Annotated[
        Path | None,
        Option(metavar="FILE", help="For --rescore: JSON tool definitions, if the log has none."),
    ] = None,
    project: flags.Project = None,
    since: flags.Since = None,
    until: flags.Until = None,
    skip_damaged: flags.SkipDamaged = False,
    as_json: flags.Json = False,
    verbose: flags.Verbose = False,
) -> int:
    """Test whether a log carries the mark of a key.

    With --against, look for the calls of your own trace in any files, however edited.

    Exits with 0 for detected, 1 for not detected, 2 for an error and 3 for inconclusive.
    """
    from seqwm_langchain.cli import summary, terminal, values
    from seqwm_langchain.logs.log import Log
    from seqwm_langchain.verification import options
    from seqwm_langchain.verification.verify import verify as verify_log

    # 1. Refuse bad options before any long work.
    if not rescore and (model or base_url or tools or temperature is not None):
        raise InputError("--model, --base-url, --temperature and --tools need --rescore. Add it.")
    source = values.source(paths, project, since, until)
    keys = values.keys(key_file)
    override = None if scheme is None else values.parse_scheme(scheme)
    options.check(override, alpha, calibration_keys)
    labels = values.labels(among) if among else None
    definitions = values.tools(tools) if tools else None
    if report:
        from seqwm_langchain.cli.report import page

        page.check_target(report)
    scorer = None
    if rescore:
        from seqwm_langchain.backbones.loading import load_model

        scorer = load_model(model, base_url, temperature=temperature)

    # 2. Verify, and print the verdict before anything else can fail.
    logs: list[Log] = []
    with terminal.progress() as on_progress:
        result = verify_log(
            source,
            keys,
            against=against and values.source(against, None, None, None),
            show_matches=show_matches,
            embeddings=embeddings,
            beacon=beacon,
            scheme=override,
            alpha=alpha,
            calibration_keys=calibration_keys,
            among=labels,
            each=each,
            rescore=scorer,
            tools=definitions,
            skip_damaged=skip_damaged,
            on_log=logs.append if report else None,
            on_progress=on_progress,
        )
    for warning in result.warnings:
        terminal.notify("warning", warning)
    if as_json:
        terminal.print_json(result.to_dict())
    else:
        summary.print_result(result)

    # 3. Write the report.
    if report:
        best = next(
            key
            for key in options.candidates(keys, labels, beacon).values()
            if key.fingerprint == result.fingerprint
        )
        settings = {
            "--langsmith-project": project,
            "--since": project and source.since.isoformat(),
            "--until": project and source.until.isoformat(),
            "--against": against,
            "--show-matches": show_matches,
            "--embeddings": embeddings,
            "--beacon": beacon,
            "--alpha": alpha,
            "--calibration-keys": calibration_keys,
            "--scheme": override and values.format_scheme(override),
            "--among": among,
            "--each": each,
            "--skip-damaged": skip_damaged,
            "--rescore": rescore,
            "--model": model,
            "--base-url": base_url and "URL",
            "--temperature": temperature,
            "--tools": tools,
        }
        check = page.Check(paths or [], settings, keys, best, override)
        with terminal.progress() as on_progress:
            if against:
                html = page.render_comparison(result, logs[0].inputs, check)
                page.write(report, html, private=show_matches)
            else:
                page.write(report, page.render(result, logs[0], check, on_progress))
        terminal.stderr.print(f"Wrote the report to {terminal.safe(report)}", soft_wrap=True)
    return STATUSES[result.verdict]
