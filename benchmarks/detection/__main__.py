"""Measure the verifier.

    python -m benchmarks.detection --data DATA [targets] [share] [rescoring] [false] [speed]

Marked logs come from real drafts or simulations (see `workloads`). Unmarked logs are real agents'.
"""

import argparse
from pathlib import Path

from benchmarks.detection.false import false
from benchmarks.detection.power import share
from benchmarks.detection.rescoring import rescoring
from benchmarks.detection.speed import speed
from benchmarks.detection.targets import targets


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", help="some of the parts; all by default")
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds streams/")
    parser.add_argument("--trials", type=int, default=200, help="marked logs a row")
    parser.add_argument("--keys", type=int, default=10_000, help="fresh keys a row of `false`")
    args = parser.parse_args()
    parts = {
        "targets": lambda: targets(args.data, args.trials),
        "share": lambda: share(args.data, max(1, args.trials // 10)),
        "rescoring": lambda: rescoring(args.trials // 2),
        "false": lambda: false(args.data, args.keys),
        "speed": lambda: speed(args.data),
    }
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    for name in args.parts or parts:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
