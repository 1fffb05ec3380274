"""Filling in the report's template, and writing it."""

import hashlib
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup

from seqwm_langchain import __version__
from seqwm_langchain.cli import terminal, wording
from seqwm_langchain.cli.report import charts
from seqwm_langchain.cli.values import format_scheme
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.detection.growth import growth
from seqwm_langchain.detection.power import ENOUGH
from seqwm_langchain.detection.result import Result
from seqwm_langchain.logs.log import Input, Log

_MOST_PATHS = 50


@dataclass(frozen=True)
class Check:
    """How a result came about.

    Attributes:
        paths: The paths as given.
        settings: The other flags, with their values.
        keys: The keys as given, before any label is derived.
        best: The key whose score the result gives.
        scheme: What overrode the recorded schemes.
        name: That of the command.
    """

    paths: Sequence[str]
    settings: Mapping[str, object]
    keys: Sequence[Key]
    best: Key
    scheme: Scheme | None
    name: str = "verify"

    @property
    def command(self) -> str:
        """The command that repeats it."""
        paths = self.paths if len(self.paths) <= _MOST_PATHS else ["PATH..."]
        words = ["seqwm", self.name, *paths, *["--key-file", "KEY_FILE"] * len(self.keys)]
        for flag, value in self.settings.items():
            if isinstance(value, list):
                words += [flag, *(value if len(value) <= _MOST_PATHS else ["PATH..."])]
            elif value is not None and value is not False:
                words += [flag] if value is True else [flag, str(value)]
        return shlex.join(words)


def check_target(path: Path) -> None:
    """Refuse a path that cannot be written, or that holds anything but a web page, like a key."""
    try:
        if path.is_dir() or not path.parent.is_dir():
            cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
            raise InputError(f"Cannot write the report {path}: {cause}. Choose another path.")
        if not path.is_file():
            return
        with path.open("rb") as file:
            start = file.read(64).lower()
    except OSError as error:
        raise InputError(f"Cannot use {path}: {error.strerror}. Choose another path.") from None
    if start and not start.startswith((b"<!doctype html", b"<html")):
        raise InputError(
            f"{path} exists and is not a web page, so --report will not overwrite it.\n"
            "Choose another path, such as report.html."
        )


def write(path: Path, page: str, *, private: bool = False) -> None:
    """Save the page. Only its owner can read a `private` one."""
    check_target(path)
    try:
        if private and (path.is_file() or not path.exists()):  # A device keeps its mode.
            path.touch(0o600)
            path.chmod(0o600)
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"Cannot write the report {path}: {error.strerror}.\n"
            "The verdict above stands. Give --report another path."
        ) from None


def render(
    result: Result, log: Log, check: Check, on_progress: Callable[[str, int, int], object]
) -> str:
    """The page. It grows with neither the streams nor the inputs."""
    # The pooled sum pays for every key, and for the other tests of `each`.
    price = result.keys_tested * (1 if result.marked_streams is None else 4)
    checkpoints = []
    for calls, p_value in growth(log.streams, check.best, check.scheme):
        checkpoints.append((calls, min(1.0, price * p_value)))
        on_progress("drawing", calls, result.calls)
    if result.marked_streams is None:
        checkpoints[-1] = result.calls, result.p_value

    marked = {match.name: match.p_value for match in result.marked_streams or ()}
    return fill(
        "page.html",
        result,
        log.inputs,
        check,
        too_little=result.power < ENOUGH,
        streams=sorted(log.streams, key=lambda stream: marked.get(stream.id, 1.0)),
        marked=marked,
        histogram=result.calibration and charts.histogram(result.calibration, result.score),
        curve=charts.curve(checkpoints, result.alpha),
    )


def render_comparison(result: Result, inputs: Sequence[Input], check: Check) -> str:
    """The page for a result that was reached with our own trace."""
    return fill("against.html", result, inputs, check)


def fill(name: str, result: Result, inputs: Sequence[Input], check: Check, **values: object) -> str:
    """The template `name`, for a verdict."""
    hashes = "".join(sorted(f"{each.sha256}\n" for each in inputs if each.sha256))
    return template(name).render(
        result=result,
        tone=result.verdict,
        label=terminal.LABELS[result.verdict],
        check=check,
        inputs=inputs,
        all_inputs_hash=hashlib.sha256(hashes.encode()).hexdigest(),
        **values,
    )


def template(name: str) -> Template:
    """A template of this folder, which escapes all that it is given."""
    environment = Environment(
        loader=PackageLoader(__package__, ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if isinstance(value, Markup) else terminal.safe(value),
    )
    environment.filters |= {
        "count": wording.count,
        "odds": wording.odds,
        "p": terminal.format_p,
        "scheme": format_scheme,
        "short": terminal.shortened,
        "thousands": "{:,}".format,
    }
    time = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    environment.globals |= {"wording": wording, "version": __version__, "time": time}
    return environment.get_template(name)
