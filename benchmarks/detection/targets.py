"""Marked logs, written to files as users would have them, that must be detected."""

import json
import random
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.detection.common import fresh_key, header, row
from benchmarks.workloads import DRAFTS, Drafts, OneTool, RealDrafts, Sample, Script, Workload
from seqwm_langchain import Scheme, Watermark, verify
from seqwm_langchain.testing import FakeToolModel


def source(data: Path, name: str) -> Workload | Drafts:
    """The workload of this name."""
    if name in DRAFTS:
        return RealDrafts(data, name)
    simulated = {"one tool": OneTool(), "one tool, 80%": OneTool(0.8)}
    return simulated.get(name) or Workload(data, name)


class Target(NamedTuple):
    """A log that must be detected in at least `share` of all trials."""

    workload: str
    sees: str
    calls: int
    share: float
    alpha: float = 0.01

    def trial(self, workload: Workload | Drafts, folder: Path, rng: random.Random) -> bool:
        """Write one such log to a file under a fresh key, and verify the file."""
        key, path = fresh_key(rng), folder / f"{rng.getrandbits(64)}.jsonl"
        labels = [f"customer-{n}" for n in range(10_000)] if "labels" in self.sees else None
        label = labels and rng.choice(labels)
        options = {}
        if "names" in self.sees:
            options, path = {"scheme": Scheme.names()}, path.with_suffix(".csv")
            streams = workload.run(Watermark(key, **options), self.calls, rng)
            rows = [f"{stream.id},{name}\n" for stream in streams for name in stream.names]
            path.write_text("".join(["episode,tool\n", *rows]))
        elif "transcript" in self.sees and isinstance(workload, Drafts):
            played = workload.play(Watermark(key), self.calls, rng)
            path.write_text("".join(_transcript(stream.id, calls) for stream, calls in played))
        elif "transcript" in self.sees:
            scripts, mark = list(workload.scripts(self.calls, rng)), Watermark(key)
            path.write_text("".join(_transcript(s.request, _play(mark, s, rng)) for s in scripts))
            if "rescored" in self.sees:
                tools = [{"name": name, "parameters": {}} for name in workload.tools]
                options = {"rescore": _model_of(scripts), "tools": tools}
        else:
            mark = Watermark(key.derive(label) if label else key, trace=path)
            workload.run(mark, self.calls, rng)
        if "deleted" in self.sees:
            lines = path.read_text().splitlines(keepends=True)
            kept = sorted(rng.sample(range(len(lines)), round(0.7 * len(lines))))
            path.write_text("".join(lines[index] for index in kept))
        result = verify(path, key, alpha=self.alpha, among=labels, **options)
        return result.verdict == "detected" and result.source == label


TARGETS = [
    Target("terminalbench-miniswe", "transcript", 89, 0.9, alpha=1e-6),
    Target("terminalbench-capy", "transcript", 89, 0.85),
    Target("one tool, 80%", "transcript", 40, 0.95, alpha=0.001),
    Target("one tool", "trace", 14, 0.9, alpha=1e-6),
    Target("support", "trace", 40, 0.9),
    Target("support", "trace", 110, 0.9, alpha=1e-6),
    Target("office", "trace", 130, 0.9),
    Target("support", "names, as CSV", 700, 0.9),
    Target("support", "transcript", 500, 0.95),
    Target("support", "transcript, rescored", 100, 0.95),
    Target("support", "trace, 30% of lines deleted", 400, 0.9),
    Target("support", "trace, one of 10,000 labels", 300, 0.95),
]


def _model_of(scripts: list[Script]) -> FakeToolModel:
    """The model that the scripts simulate. After the request, each call adds two messages."""
    steps_of = {script.request: script.steps for script in scripts}
    return FakeToolModel(probabilities=lambda seen: steps_of[seen[0].text][len(seen) // 2][0])


def _play(mark: Watermark, script: Script, rng: random.Random) -> Iterator[Sample]:
    episode = mark.episode(script.request, rng=rng)
    for probabilities, arguments in script.steps:
        episode.record(name := episode.choose(probabilities), arguments)
        yield name, arguments


def _transcript(request: str, calls: Iterable[Sample]) -> str:
    messages = [{"role": "user", "content": request}]
    for number, (name, arguments) in enumerate(calls):
        function, call_id = (
            {"name": name, "arguments": json.dumps(arguments)},
            f"{request}-{number}",
        )
        call = {"id": call_id, "type": "function", "function": function}
        messages.append({"role": "assistant", "content": None, "tool_calls": [call]})
        messages.append({"role": "tool", "tool_call_id": call_id, "content": "ok"})
    return json.dumps({"messages": messages}) + "\n"


def targets(data: Path, trials: int) -> None:
    header("Workload", "The verifier sees", "α", "Calls", "Target", "Detected")
    for target in TARGETS:
        rng, workload = random.Random(1), source(data, target.workload)
        count = max(1, trials // 20) if "labels" in target.sees else trials
        with tempfile.TemporaryDirectory() as folder:
            found = sum(target.trial(workload, Path(folder), rng) for _ in range(count))
        measured = f"{found / count:.1%} ({found} of {count})"
        row(*target[:2], target.alpha, target.calls, f"{target.share:.0%}", measured)
