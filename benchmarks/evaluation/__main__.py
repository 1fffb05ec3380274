"""Compute a table of docs/evaluation.md. A stopped run resumes where it was."""

import argparse
import gc
import logging
import sys
from dataclasses import fields, replace
from pathlib import Path

from benchmarks.data import made_up
from benchmarks.evaluation import report
from benchmarks.evaluation.study import Sizes, Study
from benchmarks.evaluation.tables.calls import real, simulated
from benchmarks.evaluation.tables.names import imitation, price
from benchmarks.evaluation.tables.paper import paper
from benchmarks.evaluation.tables.robustness import baselines, contexts, robustness
from benchmarks.evaluation.tables.served import live, success

_ROOT = Path(__file__).parents[2]
_RUNS = _ROOT / "benchmarks" / "runs"
PAGE = _ROOT / "docs" / "evaluation.md"
_IN_ORDER = real, live, success, robustness, contexts, simulated, baselines, imitation, price, paper
TABLES = {table.__name__: table for table in _IN_ORDER}
_MODEL = "google/flan-t5-small"
_PAPER = Sizes(queries=200, games=50, memory=100)
_SMALL = Sizes(
    trials=2,
    long_trials=2,
    live_keys=1,
    most_calls=20,
    most_simulated=20,
    rounds=2,
    support_calls=30,
    long_calls=200,
    imitated_calls=100,
    keys=2,
    queries=2,
    oasis_steps=6,
    game_keys=1,
    games=1,
    planner_games=1,
    game_steps=5,
)


def main(argv: list[str] | None = None) -> None:
    """Run the command line."""
    parser = _parser()
    options = parser.parse_args(argv)
    given = {f.name: n for f in fields(Sizes) if (n := getattr(options, f.name)) is not None}
    if any(size < 1 for size in given.values()):
        parser.error("Every size must be 1 or more.")
    if options.small and options.publish:
        parser.error("A small run is no measurement. Leave out --small or --publish.")
    if options.base_url and not options.model:
        parser.error("Name the server's model with --model.")
    if options.table == "live" and not options.base_url:
        parser.error("This table needs a vLLM server. Name it with --base-url and --model.")
    data, folder = options.data, options.runs or _RUNS / ("small" if options.small else "full")
    if not (data / "streams").is_dir():
        advice = f"{data} holds no data. To build it, run: python -m benchmarks.data {data}"
        if not options.small:
            parser.error(advice)
        print(f"{advice}\nUsing made-up data, and leaving out ALFWorld.", file=sys.stderr)
        folder /= "made-up"
        data = made_up.make(folder / "data")
    sizes = replace(_SMALL if options.small else _PAPER if options.paper else Sizes(), **given)
    study = Study(data, folder, sizes, options.model or _MODEL, options.base_url)
    every = [name for name in TABLES if options.base_url or name != "live"]
    for name in every if options.table == "all" else [options.table]:
        text = TABLES[name](study)
        print(f"## {name}\n\n{text}\n", flush=True)
        if options.publish:
            report.publish(PAGE, name, text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.evaluation", description=__doc__)
    parser.add_argument("table", choices=[*TABLES, "all"])
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--model", help=f"default: {_MODEL}, embedded")
    parser.add_argument("--base-url", help="a vLLM server, such as http://127.0.0.1:8000/v1")
    parser.add_argument("--runs", type=Path, help="the cache; default: under benchmarks/runs/")
    parser.add_argument("--publish", action="store_true", help="write into docs/evaluation.md")
    preset = parser.add_mutually_exclusive_group()
    preset.add_argument("--small", action="store_true", help="a smoke test, even without data")
    preset.add_argument("--paper", action="store_true", help="the paper's sizes, with full memory")
    for size in fields(Sizes):
        meaning = f"{size.metadata['help']}; default: {size.default}"
        parser.add_argument(f"--{size.name.replace('_', '-')}", type=int, metavar="N", help=meaning)
    return parser


if __name__ == "__main__":
    gc.set_threshold(200_000)  # Logs are millions of small objects without cycles.
    logging.disable(logging.WARNING)  # The tables tell what the mark's warnings would.
    main()
