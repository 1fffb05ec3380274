"""The `seqwm` command. Each subcommand imports what it needs when it runs, so help is quick."""

import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, NoReturn

import typer
from typer import Option

from seqwm_langchain import __version__
from seqwm_langchain.cli import flags
from seqwm_langchain.cli.assess import assess
from seqwm_langchain.cli.audit import audit
from seqwm_langchain.cli.commit import commit
from seqwm_langchain.cli.derive import derive
from seqwm_langchain.cli.inspect import inspect
from seqwm_langchain.cli.probe import probe
from seqwm_langchain.cli.verify import verify
from seqwm_langchain.core.errors import SeqWMError

ERROR = 2
INTERRUPTED = 130

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"seqwm {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
    verbose: flags.Verbose = False,
) -> None:
    """Prove that a log of tool calls came from your LLM agent. Start with `seqwm demo`."""


@app.command()
def demo(
    model: flags.Model = None,
    base_url: flags.BaseUrl = None,
    calls: Annotated[
        int | None, Option(metavar="N", min=1, help="How many tool calls each agent makes.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Keep the key and the traces in this folder.")
    ] = None,
    as_json: flags.Json = False,
    verbose: flags.Verbose = False,
) -> int:
    """Mark a real agent, and verify it beside controls."""
    from seqwm_langchain.cli.demo.run import run

    return run(model, base_url, calls, out, as_json)


@app.command()
def keygen(
    out: Annotated[
        Path, Option(metavar="FILE", help="The new key file. It is never overwritten.")
    ] = Path("seqwm.key"),
    as_json: flags.Json = False,
    verbose: flags.Verbose = False,
) -> int:
    """Make a secret key."""
    from seqwm_langchain.cli import terminal
    from seqwm_langchain.core.key import Key

    key = Key.generate()
    key.save(out)
    if as_json:
        terminal.print_json({"path": str(out), "fingerprint": key.fingerprint})
    else:
        terminal.stdout.print(
            f"Wrote a new key to {terminal.safe(out)}. Its fingerprint is {key.fingerprint}.\n"
            "Back it up and keep it out of version control: whoever holds it can forge the mark.",
            soft_wrap=True,
        )
    return 0


@app.command()
def doctor(
    key_file: Annotated[
        Path | None, Option(metavar="FILE", help="The key. By default it is read from SEQWM_KEY.")
    ] = None,
    base_url: flags.BaseUrl = None,
    model: flags.Model = None,
    temperature: flags.Temperature = None,
    as_json: flags.Json = False,
    verbose: flags.Verbose = False,
) -> int:
    """Check that a key and a model are ready to mark."""
    from seqwm_langchain.cli.doctor import run

    return run(key_file, base_url, model, temperature, as_json)


for _command in (assess, verify, probe, inspect, commit, derive, audit):
    app.command()(_command)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command, and exit. 0 and 1 are verdicts, so no failure exits with either."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = app(_spread(arguments), prog_name="seqwm", standalone_mode=False)
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = INTERRUPTED
    except BaseException as error:
        status = ERROR
        with suppress(OSError):
            _report(error, verbose="--verbose" in arguments)
        _drop_unwritable_output()
    sys.exit(status)


def _spread(arguments: list[str]) -> list[str]:
    """Let --against take every path that follows it, as a shell's glob gives them.

    Otherwise our second trace would be read as the suspect's material, and be detected.

    Example:
        >>> _spread(["verify", "x", "--against", "a", "b", "--json", "y"])
        ['verify', 'x', '--against', 'a', '--against', 'b', '--json', 'y']
    """
    spread: list[str] = []
    listing = False
    for word in arguments:
        if word.startswith("-") and word != "-":
            listing = word.partition("=")[0] == "--against"
        elif listing and spread[-1] != "--against":
            spread.append("--against")
        spread.append(word)
    return spread


def _report(error: BaseException, *, verbose: bool) -> None:
    import traceback

    from seqwm_langchain.cli.terminal import notify

    # Typer answers a closed pipe with sys.exit(1).
    if isinstance(error.__context__ if isinstance(error, SystemExit) else error, BrokenPipeError):
        return
    if verbose:
        notify("debug", "".join(traceback.format_exception(error)).rstrip())
    if isinstance(error, SeqWMError):
        notify("error", error)
    elif hasattr(error, "format_message"):  # A usage error. Its class moves between typer versions.
        command = getattr(getattr(error, "ctx", None), "command_path", "seqwm")
        notify("error", f"{error.format_message()}\nSee `{command} --help`.")
    else:
        advice = "Please report this." if verbose else "Run again with --verbose for a traceback."
        notify("error", f"Unexpected {type(error).__name__}: {error}\n{advice}")


def _drop_unwritable_output() -> None:
    """Keep Python's last flush from failing again, with a message and a status of its own."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
