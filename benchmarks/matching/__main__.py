"""The figures of docs/matching.md.

python -m benchmarks.matching edits|needles|paraphrases|scale --data DATA [--publish]
"""

import argparse
from pathlib import Path

from benchmarks.evaluation.report import publish
from benchmarks.matching import edits, paraphrases, scale

ROOT = Path(__file__).parents[2]
TABLES = {
    "edits": lambda data, size: edits.table(data, size or 100),
    "needles": lambda data, size: edits.needles(data, size or 10),
    "paraphrases": lambda data, size: paraphrases.table(
        data, ROOT / "benchmarks/runs", size or 100
    ),
    "scale": lambda data, size: scale.table(data, size or 100_000),
}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("table", choices=TABLES)
parser.add_argument("--data", type=Path, required=True, help="the folder that holds drafts/")
parser.add_argument("--size", type=int, help="how many keys, trials or turns")
parser.add_argument("--publish", action="store_true", help="write the table into the docs")
options = parser.parse_args()
print(text := TABLES[options.table](options.data, options.size))
if options.publish:
    publish(ROOT / "docs/matching.md", options.table, text)
