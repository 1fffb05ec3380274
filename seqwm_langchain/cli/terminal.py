"""The terminal: results go to `stdout`, progress and warnings to `stderr`."""

import json
import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import ROUND_CEILING, Context

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)
from rich.text import Text

from seqwm_langchain.core.secrecy import redacted

LABELS = {"detected": "Detected", "not_detected": "Not detected", "inconclusive": "Inconclusive"}
STYLES = {"detected": "bold green", "not_detected": "bold blue", "inconclusive": "bold yellow"}

# Controls, format characters such as bidi overrides, lone surrogates, and line separators.
_HIDDEN = {"Cc", "Cf", "Cs", "Zl", "Zp"}


class _Console(Console):
    def on_broken_pipe(self) -> None:
        # Rich would exit with 1, which means "not detected".
        raise BrokenPipeError


# Without markup, no string from a log can restyle the output. Style with `Text` or `style=`.
stdout = _Console(markup=False, emoji=False, highlight=False)
stderr = _Console(markup=False, emoji=False, highlight=False, stderr=True)


def safe(text: object) -> str:
    r"""Spell out the characters that could move the cursor, reorder text or fail to encode.

    Example:
        >>> print(safe("café\x1b[2J\u202e"))
        café\x1b[2J\u202e
    """
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in _HIDDEN else char for char in str(text)
    )


def format_p(p_value: float) -> str:
    """A p-value in two digits, rounded up.

    Example:
        >>> [format_p(p) for p in (1.0, 0.01, 0.01001, 3.14e-12)]
        ['1', '0.01', '0.011', '3.2e-12']
    """
    return f"{float(Context(2, ROUND_CEILING).create_decimal(repr(float(p_value)))):g}"


def shortened(text: object, length: int = 80) -> str:
    """`safe` text, with its middle left out if it is longer than `length`."""
    whole, half = str(text), length // 2 - 2
    return safe(whole if len(whole) <= length else f"{whole[:half]}...{whole[-half:]}")


def verdict_text(verdict: str) -> Text:
    """A verdict's label in its style."""
    return Text(LABELS[verdict], STYLES[verdict])


def print_json(value: object) -> None:
    """Write `value` to stdout as JSON. It is all ASCII, so any terminal shows it safely."""
    sys.stdout.write(json.dumps(value, indent=2, allow_nan=False) + "\n")


def notify(kind: str, message: object) -> None:
    """Write an `error` or a `warning` to stderr. A message's later lines are indented."""
    lines = "\n  ".join(map(safe, redacted(str(message)).split("\n")))
    style = "bold red" if kind == "error" else "bold yellow"
    stderr.print(Text.assemble((f"{kind}: ", style), lines), soft_wrap=True)


@contextmanager
def progress() -> Iterator[Callable[[str, int, int | None], None]]:
    """Yield `on_progress(stage, done, total)`, which draws a bar while stderr is a terminal."""
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=stderr,
        transient=True,
        redirect_stdout=False,
        disable=not stderr.is_terminal,
    )
    tasks: dict[str, TaskID] = {}

    def on_progress(stage: str, done: int, total: int | None) -> None:
        if stage not in tasks:
            for earlier in bar.task_ids:
                bar.remove_task(earlier)
            tasks.clear()
            tasks[stage] = bar.add_task(safe(stage), total=total or None)
        bar.update(tasks[stage], completed=done, total=total or None)

    with bar:
        yield on_progress
