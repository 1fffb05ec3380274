"""What 1,000 tenants add to one `Watermark`, in memory and in time a step.

Run: python -m benchmarks.evaluation.tenants
"""

import statistics
import time
import tracemalloc

from benchmarks.evaluation.methods.base import seeded_key
from seqwm_langchain import Watermark

_TENANTS, _ROUNDS = 1000, 7


def _round(mark: Watermark, number: int) -> float:
    """One step for each tenant, each in a run of its own. Returns the seconds a step."""
    start = time.process_time()
    for tenant in range(_TENANTS):
        config = {"configurable": {"tenant": f"tenant-{tenant}"}}
        episode = mark.episode(f"{number} {tenant}", config=config)
        episode.record(episode.choose({"search": 0.5, "lookup": 0.5}))
    return (time.process_time() - start) / _TENANTS


def _marks() -> list[Watermark]:
    labels = None, lambda config: config["configurable"]["tenant"]
    return [Watermark(seeded_key(0), label=label, beacon="9f3a") for label in labels]


if __name__ == "__main__":
    sizes = []
    for each in _marks():
        tracemalloc.start()
        _round(each, 0)
        sizes.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    marks = _marks()
    times = [[_round(each, number) for each in marks] for number in range(_ROUNDS)]
    added = [1000 * (many - one) for one, many in times]
    print(f"Memory: {(sizes[1] - sizes[0]) / 1e6:.2f} MB more than for one key")
    print(f"A step: {1000 * statistics.median(one for one, _ in times):.3f} ms with one key")
    print(f"Added: {statistics.median(added[1:]):.3f} ms, and {added[0]:.3f} at a tenant's first")
