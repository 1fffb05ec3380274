"""Verify logs on a Dask cluster. The key stays in this process."""

import argparse
from pathlib import Path

from distributed import Client

from seqwm_langchain import Key, Result, SeqWMError, verify


def verify_on_cluster(paths: list[Path], key: Key, scheduler: str | None) -> Result:
    """Read and gather evidence on the cluster at `scheduler`, or on a new local one."""
    with Client(scheduler) as client:
        return verify(paths, key, executor=client)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="+")
    parser.add_argument("--key-file", type=Path, required=True)
    parser.add_argument("--scheduler", help="its address; by default a local cluster is started")
    options = parser.parse_args()
    try:
        result = verify_on_cluster(
            options.paths, Key.from_file(options.key_file), options.scheduler
        )
    except (SeqWMError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    print(f"{result.verdict}: p = {result.p_value:.2g} from {result.calls:,} calls")
