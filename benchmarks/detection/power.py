"""How many calls it takes to detect a mark."""

import random
from collections.abc import Iterable
from pathlib import Path

from benchmarks.detection.common import fresh_key, header, row
from benchmarks.workloads import Workload
from seqwm_langchain import Key, Scheme, Watermark
from seqwm_langchain.core.actions import Stream
from seqwm_langchain.detection.evidence import Evidence, steps
from seqwm_langchain.detection.verdict import judge, judge_each


def needed(
    logs: Iterable[tuple[Key, list[Stream]]], most: int, alpha: float, scheme: Scheme | None = None
) -> list[int | str]:
    """The calls at which half, and 90%, of the logs are detected, in twentieths of `most`."""
    found, trials = dict.fromkeys(sorted({most * step // 20 for step in range(1, 21)}), 0), 0
    for key, streams in logs:
        evidence, trials = Evidence(), trials + 1
        for step in (step for stream in streams for step in steps(stream, scheme)):
            evidence.add(step)
            if evidence.calls in found:
                result = judge(evidence, {"": key}, alpha=alpha, calibration_keys=0)
                found[evidence.calls] += result.verdict == "detected"
    beyond = f"over {most} ({found[most] / trials:.0%} there)"
    return [next((n for n in found if found[n] >= share * trials), beyond) for share in (0.5, 0.9)]


def share(data: Path, trials: int) -> None:
    header("Marked calls", "Pooled", "With --each")
    rng, workload = random.Random(5), Workload(data, "support")
    for marked, total in [(250, 5000)]:
        others, pooled, each = workload.run(Watermark(fresh_key(rng)), total - marked, rng), 0, 0
        for _ in range(trials):
            keys = {"": fresh_key(rng)}
            streams = others + workload.run(Watermark(keys[""]), marked, rng)
            result = judge(Evidence.of(streams), keys, calibration_keys=0)
            pooled += result.verdict == "detected"
            each += judge_each(result, streams, keys, None).verdict == "detected"
        row(f"{marked:,} of {total:,}", f"{pooled} of {trials}", f"{each} of {trials}")
