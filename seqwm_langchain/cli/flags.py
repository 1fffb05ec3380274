"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Paths = Annotated[
    list[str] | None,
    Argument(
        metavar="PATH",
        show_default=False,
        help="Traces, LangSmith exports, transcripts or lists of actions: files, folders, globs, "
        "or - for stdin.",
    ),
]
KeyFiles = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="The key. Repeat it for several. By default, SEQWM_KEY."),
]
Against = Annotated[
    list[str] | None,
    Option(metavar="TRACE...", help="Your own traces or stamped exports: files, folders or globs."),
]
Alpha = Annotated[float, Option(metavar="P", help="The highest chance of a false detection.")]
Among = Annotated[
    Path | None,
    Option(metavar="FILE", help="Labels, one a line: name the one whose key marked the calls."),
]
Beacon = Annotated[
    str | None, Option(metavar="VALUE", help="The public random value mixed into the key.")
]
Report = Annotated[
    Path | None, Option(metavar="FILE", help="Also write a self-contained HTML report.")
]
Project = Annotated[
    str | None,
    Option("--langsmith-project", metavar="NAME", help="Read this LangSmith project, not paths."),
]
Since = Annotated[
    str | None,
    Option(metavar="TIME", help="Its earliest run: 2026-01-31, 2026-01-31T09:00 (UTC), 12h or 7d."),
]
Until = Annotated[str | None, Option(metavar="TIME", help="Its latest run.")]
SkipDamaged = Annotated[
    bool, Option("--skip-damaged", help="Skip unreadable records with a warning.")
]
Model = Annotated[
    str | None,
    Option(metavar="NAME", help="The model's name on the server, or a Hugging Face model."),
]
BaseUrl = Annotated[
    str | None,
    Option(
        metavar="URL",
        help="A vLLM server, such as http://localhost:8000/v1. Without it, the model runs here.",
    ),
]
Temperature = Annotated[
    float | None, Option(metavar="T", min=0, help="The temperature that the agent runs at.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Verbose = Annotated[bool, Option("--verbose", help="Show a traceback with an error.")]
