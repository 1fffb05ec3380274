"""Which test finds our calls after which edit, and how often each accuses an innocent run."""

import hashlib
import random
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.matching import agents, scale
from benchmarks.matching.agents import Call, Task
from seqwm_langchain import Key, verify

Runs = list[list[Call]]
_FALSE_ALPHA = 0.01
_TURNS = 10
_OVERLAP, _RETRIEVED = 0.5, 5


class Edit(NamedTuple):
    """A row: `show` makes the suspect's conversations from all of an agent's."""

    name: str
    calls: int
    show: Callable[[Runs, int, random.Random], Runs]
    layout: str = "loose"
    alpha: float = 1e-6


def _loose(edit: Callable[[Call, random.Random], Call] = lambda call, _: call) -> Any:
    return lambda runs, calls, rng: [[edit(c, rng)] for [c] in rng.sample(runs, calls)]


def _in_order(edit: Callable[[list[Call], Runs, random.Random], list[Call]]) -> Any:
    def show(runs: Runs, calls: int, rng: random.Random) -> Runs:
        shown: Runs = []
        for run in runs:
            if kept := edit(run, runs, rng)[: calls - sum(map(len, shown))]:
                shown.append(kept)
        return shown

    return show


def _substituted(run: list[Call], runs: Runs, rng: random.Random) -> list[Call]:
    made_up = (c._replace(arguments={"keystrokes": f"run {rng.getrandbits(32)}"}) for c in run)
    return [other if rng.random() < 0.3 else c for c, other in zip(run, made_up, strict=True)]


def _deleted(run: list[Call], runs: Runs, rng: random.Random) -> list[Call]:
    return [call for call in run if rng.random() >= 0.3]


EDITS = (
    Edit("Loose calls, unedited", 20, _loose()),
    Edit("Tools and arguments renamed", 20, _loose(agents.renamed)),
    Edit("Paths renamed", 35, _loose(agents.paths_renamed)),
    Edit("Inside other text", 35, _loose(agents.in_prose)),
    Edit("30% of words replaced", 35, _loose(agents.words_replaced)),
    Edit("The same, split at spaces", 35, _loose(agents.chunks_replaced)),
    Edit("Last third of each call cut", 35, _loose(agents.cut_short)),
    Edit("Conversations, unedited", 35, _in_order(lambda run, *_: run), "conversations"),
    Edit("30% of calls deleted", 35, _in_order(_deleted), "conversations"),
    Edit("Second half truncated", 35, _in_order(lambda run, *_: run[:5]), "conversations"),
    Edit("30% of calls substituted", 35, _in_order(_substituted), "conversations"),
    Edit("Capy, shuffled, with requests", 25, _loose(), "capy", 0.01),
)


def seeded_key(seed: object) -> Key:
    """A key that a run can repeat."""
    return Key(hashlib.sha256(f"matching {seed}".encode()).digest())


def tasks_of(data: Path, layout: str, rng: random.Random) -> list[Task]:
    """The recorded first turns: each on its own, or strung into conversations."""
    agent = "capy" if layout == "capy" else "miniswe"
    tasks = agents.sampled(agents.recorded(data, f"terminalbench-{agent}"), rng)
    if layout != "conversations":
        return tasks
    groups = [tasks[at : at + _TURNS] for at in range(0, len(tasks), _TURNS)]
    return [Task(group[0].request, [task.turns[0] for task in group]) for group in groups]


def retrieves(served: Runs, shown: Runs) -> bool:
    """Plain retrieval: whether several calls share half their words with one that we served."""

    def words(runs: Runs) -> list[set[str]]:
        texts = (" ".join(map(str, call.arguments.values())) for run in runs for call in run)
        return [set(re.findall(r"\w+", text)) for text in texts]

    ours = words(served)
    near = (any(len(a & b) >= _OVERLAP * len(a | b) for a in ours) for b in words(shown))
    return sum(near) >= _RETRIEVED


def trial(data: Path, folder: Path, seed: int) -> Iterator[list[bool]]:
    """For each edit: whether each test detects our calls, and then an innocent run."""
    key = seeded_key(seed)
    for layout in dict.fromkeys(edit.layout for edit in EDITS):
        rng, kept, bare = random.Random(seed), *(folder / f"{layout}{seed}{n}" for n in "kb")
        tasks = tasks_of(data, layout, rng)
        ours = agents.marked(tasks, key, kept, random.Random(seed))
        assert ours == agents.marked(tasks, key, bare, random.Random(seed), keep_drafts=False)
        theirs = agents.unmarked(tasks, rng)
        for edit in (each for each in EDITS if each.layout == layout):
            found = []
            for runs, alpha in ((ours, edit.alpha), (theirs, _FALSE_ALPHA)):
                shown = edit.show(runs, edit.calls, rng)
                source = [agents.transcript(run) for run in shown]
                if layout == "loose":
                    source = agents.loose(call for [call] in shown)
                a, b = (verify(source, key, against=t, calibration_keys=0) for t in (kept, bare))
                p_values = a.p_value, b.p_value, a.against.keyed_p_value or 1
                found += [*(p <= alpha for p in p_values), retrieves(ours, shown)]
            yield found


def table(data: Path, keys: int) -> str:
    """The share of keys under which each test detects, with its false detections in brackets."""
    with tempfile.TemporaryDirectory() as folder:
        shares = 100 * np.mean([[*trial(data, Path(folder), seed)] for seed in range(keys)], axis=0)
    tests = "Kept drafts | Digests alone | Keyed test | Plain retrieval"
    rows = [f"| What the suspect shows | Calls | α | {tests} |", "|---|" + "--:|" * 6]
    for edit, row in zip(EDITS, shares, strict=True):
        cells = " | ".join(f"{row[at]:.0f}% ({row[at + 4]:.0f}%)" for at in range(4))
        rows.append(f"| {edit.name} | {edit.calls} | {edit.alpha:g} | {cells} |")
    return "\n".join(rows).replace("1e-06", "1e-6")


def needles(data: Path, keys: int) -> str:
    """25 of our calls among 20,000 that are made from the same drafts, against 5,000 turns."""
    others, p_values = list(scale.others(data, 20_000, random.Random("others"))), []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(keys):
            rng, key, trace = random.Random(seed), seeded_key(seed), Path(folder, str(seed))
            runs = agents.marked(scale.varied(data, 5000, rng), key, trace, rng)
            calls = others + rng.sample([call for run in runs for call in run], 25)
            source = agents.loose(rng.sample(calls, len(calls)))
            p_values.append(verify(source, key, against=trace, calibration_keys=0).p_value)
    reached = sum(p <= 1e-6 for p in p_values)
    return (
        f"{reached} of {keys} keys reach 1e-6, and the median p-value is {np.median(p_values):.0e}."
    )
