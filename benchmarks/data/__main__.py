"""Build the benchmarks' data folder from public repositories at pinned commits. Needs git."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.data import write
from benchmarks.data.sources import SOURCES, Source


def main(argv: list[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser("python -m benchmarks.data", description=__doc__)
    parser.add_argument("folder", type=Path, help="where the data goes")
    parser.add_argument("--only", nargs="+", choices=SOURCES, help="build only these sources")
    options = parser.parse_args(argv)
    if not shutil.which("git"):
        parser.error("git is not on the PATH. Install it, and run this again.")
    credits = "".join(f"- {s.url} at {s.commit}: {s.credit}.\n" for s in SOURCES.values())
    try:
        write(options.folder, {"SOURCES.md": f"# Sources and makers\n\n{credits}".encode()})
    except OSError as error:
        parser.error(f"Cannot write to {options.folder}: {error.strerror}. Name another folder.")
    failed = [name for name in options.only or SOURCES if not _build(SOURCES[name], options.folder)]
    if failed:
        sys.exit(f"Some sources are missing. Try them again with --only {' '.join(failed)}")


def _build(source: Source, folder: Path) -> bool:
    print(f"{source.url} at {source.commit[:7]}", flush=True)
    with tempfile.TemporaryDirectory() as checkout:
        try:
            source.check_out(Path(checkout))
        except subprocess.CalledProcessError as error:
            print(f"git could not fetch it:\n{error.stderr}", file=sys.stderr, flush=True)
            return False
        files = source.convert(Path(checkout))
    write(folder, files)
    print(*(f"  {name}" for name in files), sep="\n")
    return True


if __name__ == "__main__":
    main()
