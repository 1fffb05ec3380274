"""Run a real SQL agent with and without the mark, and make the tables of docs/evaluation.md.

Each finished batch is added to the answers' file, so a run resumes where it stopped. Once the file
is whole, the tables need no model.
"""

import argparse
import asyncio
import json
import os
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from benchmarks.cpu_server import ROOT, cpu_server
from benchmarks.evaluation.report import publish
from benchmarks.sql_agent import agent, shop, tables

_HERE = Path(__file__).parent
_MODEL = "HuggingFaceTB/SmolLM2-1.7B-Instruct"
_SERVER = (
    *("--model", _MODEL, "--served-model-name", _MODEL, "--max-model-len", "1024"),
    *("--tool-call-parser", "xlam", "--chat-template", str(_HERE / "template.jinja")),
    *("--dtype", "bfloat16"),
)
_AT_ONCE, _BATCHES_A_KEY = 36, 3


def read(answers: Path) -> list[dict[str, Any]]:
    """The batches that have been run."""
    lines = answers.read_text().splitlines() if answers.exists() else []
    return [json.loads(line) for line in lines]


async def _run(base_url: str, todo: list[tuple[int, str]], answers: Path) -> None:
    methods = {name: agent.Method(name, base_url, _MODEL) for name in agent.BUDGETS}
    await asyncio.gather(*(method.warm_up() for method in methods.values()))
    tasks = shop.tasks()
    for done, (batch, name) in enumerate(todo, 1):
        key, part = divmod(batch, _BATCHES_A_KEY)
        head = {"method": name, "batch": batch, "key": key}
        asked = enumerate(tasks[part * _AT_ONCE :][:_AT_ONCE], batch * _AT_ONCE)
        row = await methods[name].run(key, list(asked))
        # A run that is killed must leave whole lines behind.
        partial = answers.with_suffix(".partial")
        partial.write_text(
            "".join(json.dumps(each) + "\n" for each in [*read(answers), head | row])
        )
        partial.replace(answers)
        print(f"{done} of {len(todo)}: {name}, {row['seconds']:.0f} s", flush=True)


def main() -> None:
    """Run the batches that are missing, and print the tables."""
    parser = argparse.ArgumentParser("python -m benchmarks.sql_agent", description=__doc__)
    parser.add_argument("--answers", type=Path, default=_HERE / "answers.jsonl")
    parser.add_argument("--keys", type=int, default=2, help="each key meets all 108 questions")
    parser.add_argument("--base-url", help="a vLLM server with the arguments that this file lists")
    parser.add_argument("--publish", action="store_true", help="write the tables into the docs")
    options = parser.parse_args()
    if options.keys < 1:
        parser.error("--keys must be 1 or more.")
    names, done = list(agent.BUDGETS), {(b["batch"], b["method"]) for b in read(options.answers)}
    # The methods take turns at going first, so that a machine's drift falls on all alike.
    count = options.keys * _BATCHES_A_KEY
    order = [(b, names[(b + at) % 3]) for b in range(count) for at in range(3)]
    if todo := [each for each in order if each not in done]:
        os.environ.setdefault("VLLM_CPU_KVCACHE_SPACE", "6")
        with nullcontext(options.base_url) if options.base_url else cpu_server(_SERVER) as url:
            asyncio.run(_run(url, todo, options.answers))
    batches = [each for each in read(options.answers) if each["batch"] < count]
    for name, make in (("sql-success", tables.success), ("sql-needed", tables.needed)):
        print(text := make(batches), end="\n\n")
        if options.publish:
            publish(ROOT / "docs/evaluation.md", name, text)


if __name__ == "__main__":
    main()
