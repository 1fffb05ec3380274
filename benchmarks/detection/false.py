"""How often logs that were made without the key are detected."""

import math
import random
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.detection import views
from benchmarks.detection.common import fresh_key, header, row
from benchmarks.workloads import real_streams
from seqwm_langchain import Key, Monitor, Scheme, Watermark
from seqwm_langchain.core.actions import Stream, digest
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.verdict import judge, judge_each

SCHEMES = {"default": Scheme(), "names": Scheme.names(), "paper": Scheme.paper()}
ALPHAS = (0.1, 0.01, 0.001)


class Mode(NamedTuple):
    """A way to verify unmarked logs, each of `episodes` consecutive episodes of a file."""

    view: Callable[[list[Stream]], list[Stream]] = list
    keys: Callable[[random.Random], list[Key]] = lambda rng: [fresh_key(rng)]
    each: bool = False
    monitor: bool = False
    episodes: int = 8
    schemes: tuple[str, ...] = ("default",)

    def p_values(
        self, streams: list[Stream], scheme: Scheme, trials: int, rng: random.Random
    ) -> Iterator[float]:
        """Test the logs in turn, each time with a fresh key."""
        starts = range(0, len(streams), self.episodes)
        logs = [self.view(streams[start : start + self.episodes]) for start in starts[:trials]]
        pieces = [Evidence.of(log, scheme) for log in logs]
        for trial in range(trials):
            tested = {str(index): key for index, key in enumerate(self.keys(rng))}
            log, evidence = logs[trial % len(logs)], pieces[trial % len(logs)]
            if self.monitor:
                monitor = Monitor(tested.values(), scheme=scheme)
                yield min(monitor.update([stream]).p_value for stream in log)
                continue
            result = judge(evidence, tested, alpha=max(ALPHAS), calibration_keys=0)
            yield (judge_each(result, log, tested, scheme) if self.each else result).p_value


def _marked_by_another_key(streams: list[Stream]) -> list[Stream]:
    rng = random.Random(streams[0].id)
    mark = Watermark(fresh_key(rng))
    tools = sorted({name for stream in streams for name in stream.names})
    marked = []
    for stream in streams:
        episode = mark.episode(stream.id, rng=rng)
        for name in stream.names[:12]:
            name = episode.choose({rng.choice(tools): 0.4, name: 0.6})
            samples = [{"n": rng.randrange(5)} for _ in range(4)]
            episode.record(name, episode.choose_arguments(name, samples))
        marked.append(Stream(stream.id, digest(stream.id), episode.turns))
    return marked


MODES = {
    "Each whole file": Mode(episodes=10**6),
    "Eight episodes": Mode(schemes=("default", "paper")),
    "Names only": Mode(views.names_only, schemes=("default", "names")),
    "Invented losers": Mode(views.invented_losers, episodes=4),
    "The same, in repeated contexts": Mode(views.one_request, episodes=4),
    "Marked by another key": Mode(_marked_by_another_key, episodes=4),
    "Rescored in hindsight": Mode(views.rescored_in_hindsight, episodes=4),
    "A mixture of kinds": Mode(views.mixture, episodes=4),
    "One episode 1,000 times": Mode(lambda streams: streams[:1] * 1000, episodes=40),
    "One call 1,000 times": Mode(views.one_call),
    "Varying tool lists": Mode(views.varying_tools, episodes=4, schemes=("paper",)),
    "Among 5 labels": Mode(
        views.mixture, lambda rng: list(map(fresh_key(rng).derive, "abcde")), episodes=4
    ),
    "`--each`": Mode(views.mixture, each=True, episodes=4),
    "`Monitor`, read after every episode": Mode(views.mixture, monitor=True, episodes=4),
}


def false(data: Path, keys: int) -> None:
    files = [real_streams(path) for path in sorted((data / "streams").glob("*.jsonl"))]
    header("Log", "Scheme", "Keys", *[f"α = {alpha}" for alpha in ALPHAS])
    for name, mode in MODES.items():
        for label in mode.schemes:
            rng, each = random.Random(f"{name} {label}"), math.ceil(keys / len(files))
            found = [p for file in files for p in mode.p_values(file, SCHEMES[label], each, rng)]
            rates = [f"{sum(p <= alpha for p in found) / len(found):.4f}" for alpha in ALPHAS]
            row(name, label, f"{len(found):,}", *rates)
