"""`seqwm commit`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

from seqwm_langchain.cli import flags
from seqwm_langchain.core.errors import InputError

RootKey = Annotated[
    Path | None, Option(metavar="FILE", help="The root key. By default it is read from SEQWM_KEY.")
]


def commit(
    beacon_source: Annotated[
        str,
        Option(metavar="TEXT", help='Public randomness still to come, as "drand round 9000000".'),
    ],
    key_file: RootKey = None,
    labels: Annotated[
        str | None, Option(metavar="A,B", help="The labels to commit to, between commas.")
    ] = None,
    labels_file: Annotated[
        Path | None, Option(metavar="FILE", help="The labels, one a line.")
    ] = None,
    out: Annotated[
        Path, Option(metavar="FILE", help="The new commitment. It is never overwritten.")
    ] = Path("commitment.json"),
    alpha: flags.Alpha = 1e-6,
    scheme: Annotated[
        str, Option(metavar="TEXT", help="The agent's: default, names, or changes such as gamma=0.")
    ] = "default",
    as_json: flags.Json = False,
    verbose: flags.Verbose = False,
) -> int:
    """Commit in public to your labels' keys, so that an auditor can check a detection."""
    import shlex

    from seqwm_langchain.cli import terminal, values, wording
    from seqwm_langchain.core.commitment import Commitment

    if labels and os.path.isfile(labels):
        raise InputError(f"--labels takes the labels themselves. Use --labels-file {labels}.")
    listed = [label.strip() for label in (labels or "").split(",") if label.strip()]
    listed += values.labels(labels_file) if labels_file else []
    if not listed:
        raise InputError("No label was given. Add --labels acme,globex or --labels-file FILE.")
    [root] = values.keys([key_file] if key_file else None)
    made = Commitment.make(
        root, listed, beacon_source=beacon_source, alpha=alpha, scheme=values.parse_scheme(scheme)
    )
    made.save(out)
    if as_json:
        terminal.print_json({"path": str(out), "sha256": made.sha256, "keys": len(made.keys)})
        return 0
    path, source = terminal.safe(shlex.quote(str(out))), terminal.safe(beacon_source)
    terminal.stdout.print(
        f"Wrote a commitment to {wording.count(len(made.keys), 'key')} to {path}. It holds no "
        f"label and no key.\nIts SHA-256 is {made.sha256}.\n\n"
        f'Before the value of "{source}" is known:\n'
        "  1. Publish the file, or that hash, where you cannot change its date.\n"
        "  2. Time-stamp it with an RFC 3161 authority, and keep the reply:\n"
        f"       openssl ts -query -data {path} -sha256 -cert -out request.tsq\n"
        '       curl -H "Content-Type: application/timestamp-query" --data-binary @request.tsq '
        "-o commitment.tsr AUTHORITY_URL\n"
        "Once it is known:\n"
        "  3. Mark with Watermark(key, label=..., beacon=VALUE). Earlier calls cannot be audited.",
        soft_wrap=True,
    )
    return 0
