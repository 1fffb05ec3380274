"""The time and memory of matching a large trace against a large corpus, at two sizes."""

import json
import os
import random
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.matching.agents import Call, Task, loose, marked, recorded, transcript
from seqwm_langchain import Key

_VARIED = re.compile(r"[a-z_]{5,}")
_COPIED = 100  # One of our calls in so many is in the corpus.


def varied(data: Path, turns: int, rng: random.Random, length: int = 10) -> Iterator[Task]:
    """Made-up conversations: real drafts, whose longer words each turn changes in its own way."""
    real = recorded(data, "terminalbench-miniswe") + recorded(data, "sql-smollm2")

    def turn() -> list[tuple[str, dict[str, str]]]:
        ends: dict[str, str] = {}

        def word(match: re.Match[str]) -> str:
            return match[0] + ends.setdefault(match[0], str(int(10 ** rng.uniform(0, 6))))

        drafts = rng.sample(rng.choice(real).turns[0], 4)
        return [(n, {k: _VARIED.sub(word, v) for k, v in each.items()}) for n, each in drafts]

    for _ in range(turns // length):
        yield Task(f"Task {rng.getrandbits(48):x}", [turn() for _ in range(length)])


def others(data: Path, calls: int, rng: random.Random) -> Iterator[Call]:
    """Calls of the same kind, by another agent."""
    for request, turns in varied(data, -(-calls // 40) * 10, rng):
        yield from (Call(request, *draft) for drafts in turns for draft in drafts)


def write(data: Path, folder: Path, turns: int) -> None:
    """A trace of `turns`, and ten times as many calls: loose, and as transcripts."""
    rng, key = random.Random(0), Key.generate()
    key.save(folder / "key")
    ours = marked(varied(data, turns, rng), key, folder / "trace.jsonl", rng)
    calls = [call for conversation in ours for call in conversation][::_COPIED]
    calls += others(data, 10 * turns - len(calls), rng)
    rng.shuffle(calls)
    with (folder / "loose.jsonl").open("w") as file:
        file.writelines(json.dumps(each) + "\n" for each in loose(calls))
    with (folder / "transcripts.jsonl").open("w") as file:
        for at in range(0, len(calls), 10):
            file.write(json.dumps(transcript(calls[at : at + 10])) + "\n")


def measure(folder: Path, name: str) -> tuple[float, float, float]:
    """The command's seconds, the peak GB of all its processes together, and the p-value."""
    command = [sys.executable, "-m", "seqwm_langchain", "verify", f"{name}.jsonl", "--json"]
    command += ["--against", "trace.jsonl", "--key-file", "key"]
    start, peak = time.perf_counter(), 0
    path = os.pathsep.join([str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": path}
    process = psutil.Popen(command, cwd=folder, stdout=subprocess.PIPE, env=environment)
    while process.poll() is None:
        try:
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(each.memory_info().rss for each in family))
        except psutil.NoSuchProcess:
            pass
        time.sleep(0.1)
    return time.perf_counter() - start, peak / 1e9, json.load(process.stdout)["p_value"]


def table(data: Path, turns: int) -> str:
    """Both layouts, at `turns` and at a tenth of that."""
    rows = ["| Turns | Calls | Layout | Seconds | Peak GB | p-value |", "|--:|--:|---|--:|--:|--:|"]
    for size in (turns // 10, turns):
        with tempfile.TemporaryDirectory() as folder:
            write(data, Path(folder), size)
            for name in ("loose", "transcripts"):
                seconds, peak, p = measure(Path(folder), name)
                cells = f"{size:,} | {10 * size:,} | {name} | {seconds:.0f} | {peak:.1f} | {p:.0e}"
                rows.append(f"| {cells} |")
    return "\n".join(rows)
