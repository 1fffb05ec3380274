"""`seqwm derive`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from seqwm_langchain.cli import flags
from seqwm_langchain.cli.commit import RootKey


def derive(
    label: Annotated[str, Option(metavar="NAME", help="The customer or deployment.")],
    out: Annotated[Path, Option(metavar="FILE", help="The new key file. It is never overwritten.")],
    key_file: RootKey = None,
    as_json: flags.Json = False,
    verbose: flags.Verbose = False,
) -> int:
    """Write one label's key, for an auditor. It tells nothing of the root key or other labels."""
    from seqwm_langchain.cli import terminal, values

    [root] = values.keys([key_file] if key_file else None)
    key = root.derive(label)
    key.save(out)
    if as_json:
        terminal.print_json({"path": str(out), "label": label, "fingerprint": key.fingerprint})
        return 0
    terminal.stdout.print(
        f"Wrote the key of {terminal.safe(label)} to {terminal.safe(out)}. Its fingerprint is "
        f"{key.fingerprint}.\nWhoever holds it can forge and remove this label's mark, under any "
        "beacon. Once you hand it over, mark with a new label.",
        soft_wrap=True,
    )
    return 0
