"""How fast the verifier is."""

import random
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.detection import literal as reference
from benchmarks.detection import views
from benchmarks.detection.common import fresh_key, header, row
from benchmarks.workloads import Workload
from seqwm_langchain import Result, Scheme, Watermark, verify


def speed(data: Path, literal_keys: int = 10) -> None:
    rng, workload = random.Random(4), Workload(data, "support")
    key = fresh_key(rng)
    print(f"CPU time. The literal algorithm is timed on {literal_keys} keys and scaled to 1,001.\n")
    header("2,000 calls, 1,000 random keys", "Literal", "verify", "Ratio")
    for name, scheme, view in [
        ("default scheme", Scheme(), list),
        ("paper's scheme", Scheme.paper(), list),
        ("paper's scheme, varying tool lists", Scheme.paper(), views.varying_tools),
    ]:
        streams = view(workload.run(Watermark(key, scheme=scheme), 2000, rng))
        others = [fresh_key(rng) for _ in range(literal_keys - 1)]
        literal = _seconds(reference.calibrated_p_value, key, streams, scheme, others)
        literal *= 1001 / literal_keys
        fast = _seconds(verify, streams, key)
        row(name, f"{literal:.0f} s", f"{1000 * fast:.0f} ms", f"{literal / fast:,.0f}×")
    print()
    header("Calls", "verify", "Times the row above")
    streams, before = [], None
    for size in (2000, 20_000, 200_000):
        streams += workload.run(Watermark(key), size - sum(len(s.turns) for s in streams), rng)
        seconds = _seconds(verify, streams, key)
        row(f"{size:,}", f"{1000 * seconds:,.0f} ms", f"{seconds / before:.1f}" if before else "")
        before = seconds
    labels = [f"customer-{n}" for n in range(10_000)]
    streams = workload.run(Watermark(key.derive(labels[42])), 300, rng)
    print(f"\n300 calls among 10,000 labels: {_seconds(verify, streams, key, among=labels):.1f} s")


def _seconds(function: Callable[..., Result | float], *args: object, **options: object) -> float:
    """The least CPU time of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        function(*args, **options)
        times.append(time.process_time() - start)
    return min(times)
