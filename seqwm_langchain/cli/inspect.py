"""`seqwm inspect`."""

from functools import partial

from seqwm_langchain.cli import flags


def inspect(
    paths: flags.Paths = None,
    project: flags.Project = None,
    since: flags.Since = None,
    until: flags.Until = None,
    skip_damaged: flags.SkipDamaged = False,
    as_json: flags.Json = False,
    verbose: flags.Verbose = False,
) -> int:
    """Show what a log holds, and what was skipped and why."""
    from seqwm_langchain.cli import summary, terminal, values
    from seqwm_langchain.detection.tally import Tally
    from seqwm_langchain.logs.read import read

    source = values.source(paths, project, since, until)
    with terminal.progress() as on_progress:
        log = read(source, skip_damaged=skip_damaged, on_bytes=partial(on_progress, "reading"))
    tally = Tally.of(log.streams)
    for warning in log.warnings:
        terminal.notify("warning", warning)
    if not as_json:
        summary.print_log(log, tally)
        return 0
    terminal.print_json(
        {
            "streams": [{"id": stream.id, "calls": stream.names} for stream in log.streams],
            "inputs": [vars(each) for each in log.inputs],
            "calls": tally.calls,
            "scored": tally.schemes.total(),
            "with_arguments": tally.with_arguments,
            "with_probability": tally.with_probability,
            "unmarked": tally.unmarked,
            "warnings": log.warnings,
        }
    )
    return 0
