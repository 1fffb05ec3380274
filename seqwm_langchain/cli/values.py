"""From the text of options, and the files they name, to values."""

import json
import os
import re
from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from seqwm_langchain.core.encoding import encoding_of
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.logs.sources.langsmith_project import project_runs

_PRESETS = {"default": Scheme(), "names": Scheme.names(), "paper": Scheme.paper()}
_SECONDS = {"m": 60, "h": 3600, "d": 86_400, "w": 604_800}


def source(
    paths: list[str] | None, project: str | None, since: str | None, until: str | None
) -> Any:
    """What to read."""
    if project is not None:
        if paths:
            raise InputError("Both paths and --langsmith-project were given. Give one of the two.")
        return project_runs(project, since=_time(since, "--since"), until=_time(until, "--until"))
    if since or until:
        raise InputError("--since and --until only filter a project. Add --langsmith-project.")
    if not paths or not all(paths):
        raise InputError("A log's path is missing. Give one, - for stdin, or --langsmith-project.")
    return [Path(path) for path in paths]


def keys(files: list[Path] | None) -> list[Key]:
    """The keys in `files`, or else the one in SEQWM_KEY."""
    if files:
        return [Key.from_file(file) for file in files]
    if not os.environ.get("SEQWM_KEY"):
        raise InputError("No key was given. Add --key-file FILE, or set SEQWM_KEY.")
    return [Key.from_env()]


def parse_scheme(text: str) -> Scheme:
    """A preset, changes to the default, or a preset and changes.

    Example:
        >>> parse_scheme("paper, floor=0") == Scheme.paper(floor=0)
        True
    """
    parts = [part.strip() for part in text.lower().split(",")]
    preset = _PRESETS[parts.pop(0)] if parts[0] in _PRESETS else Scheme()
    changes: dict[str, Any] = {}
    for part in parts:
        name, _, value = map(str.strip, part.partition("="))
        try:
            changes[name] = None if value == "none" else (int if value.isdigit() else float)(value)
        except ValueError:
            name = ""
        if name not in asdict(preset):
            raise InputError(
                f"--scheme cannot use {part!r}.\nGive default, paper, names, or changes such as "
                f"gamma=0,window=2. The fields are {', '.join(asdict(preset))}."
            )
    return replace(preset, **changes)


def format_scheme(scheme: Scheme) -> str:
    """The text that `parse_scheme` turns into `scheme`."""
    name = "paper" if scheme.guided else "names" if scheme.name_window else "default"
    preset = asdict(_PRESETS[name])
    return ",".join([name, *(f"{k}={v}" for k, v in asdict(scheme).items() if v != preset[k])])


def labels(file: Path) -> list[str]:
    """The distinct labels in a file with one on each line."""
    text = _text(file, "Check the path: it must name a file with one label a line.")
    found = dict.fromkeys(line.strip() for line in re.split("[\r\n]", text))
    found.pop("", None)
    if not found:
        raise InputError(f"{file} holds no labels. Write one a line, such as customer-42.")
    if any(label.startswith("seqwm1-") for label in found):
        raise InputError(f"{file} looks like a key file. Give --among the labels, one a line.")
    return list(found)


def tools(file: Path) -> list[dict[str, Any]]:
    """The tool definitions in a JSON file: a list, or a request that has `tools`."""
    try:
        value = json.loads(_text(file))
    except json.JSONDecodeError as error:
        raise InputError(f"{file}, line {error.lineno}: this is not JSON. Mend it.") from None
    value = value.get("tools") if isinstance(value, dict) else value
    if not value or not isinstance(value, list) or not all(isinstance(v, dict) for v in value):
        raise InputError(f"{file} holds no tools. Give a JSON list of OpenAI-style definitions.")
    return value


def _text(file: Path, advice: str = "Check the path.") -> str:
    try:
        data = file.read_bytes()
        text = data.decode(encoding_of(data))
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. {advice}") from None
    except UnicodeError:
        raise InputError(f"{file} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None
    return text.replace("\ufeff", "")


def _time(text: str | None, flag: str) -> datetime | None:
    if text is None:
        return None
    try:
        if ago := re.fullmatch(r"(\d+)([mhdw])", text):
            return datetime.now(UTC) - timedelta(seconds=int(ago[1]) * _SECONDS[ago[2]])
        return datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        raise InputError(
            f"{flag} cannot use {text!r}. Give 2026-01-31, 2026-01-31T09:00, 12h or 7d."
        ) from None
