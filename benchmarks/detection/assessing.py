"""Hold the forecasts of `seqwm assess` against marked runs of the same agents.

Each agent has a shadow run of 30 conversations. Then it is marked on other requests, and random
sets of those conversations are verified, to find how many calls are detected four times in five.

    python -m benchmarks.detection.assessing [--base-url URL --model NAME]
"""

import argparse
import json
import math
import random
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from langchain.agents import create_agent
from langchain.agents.middleware import ModelCallLimitMiddleware, ModelRetryMiddleware
from langchain_core.tools import StructuredTool

from benchmarks.detection.common import fresh_key, header, row
from benchmarks.detection.views import without_probabilities
from seqwm_langchain import SampledBackbone, Watermark, WatermarkMiddleware, verify
from seqwm_langchain.core.actions import Action, Stream
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.verdict import judge
from seqwm_langchain.logs.read import read
from seqwm_langchain.testing import FakeToolModel
from seqwm_langchain.verification.assessment.assess import assess

TOPICS = ("rain", "trains", "museums", "hotels", "beaches", "markets", "parks")
CITIES = ("Oslo", "Lima", "Cairo", "Tokyo", "Quito", "Paris", "Accra", "Hanoi", "Dublin", "Perth")


@dataclass
class Agent:
    """A LangGraph agent, but for its mark."""

    model: Callable[[], object]
    tools: tuple[str, ...]
    result_words: int = 60
    sampled: bool = False
    most_model_calls: int = 20
    at_once: int = 1

    def run(self, requests: range, **settings) -> Watermark:
        """Have a conversation for each request, under a `Watermark` with `settings`."""
        mark = Watermark(backbone=SampledBackbone() if self.sampled else None, **settings)
        limits = ModelCallLimitMiddleware(run_limit=self.most_model_calls)
        middleware = [limits, ModelRetryMiddleware(initial_delay=0), WatermarkMiddleware(mark)]
        agent = create_agent(self.model(), list(map(self._tool, self.tools)), middleware=middleware)
        for start in range(0, len(requests), self.at_once):
            numbers = requests[start : start + self.at_once]
            texts = [f"Search for {TOPICS[n % 7]} in {CITIES[n % 10]} on day {n}." for n in numbers]
            inputs = [{"messages": [("user", text)]} for text in texts]
            agent.batch(inputs, {"max_concurrency": self.at_once, "recursion_limit": 100})
            mark.flush()
        return mark

    def _tool(self, name: str) -> StructuredTool:
        def run(query: str) -> str:
            return "word " * self.result_words

        return StructuredTool.from_function(run, name=name, description=f"Do a {name}.")


class Doubting(FakeToolModel):
    """Its doubt depends on the conversation alone, and not on the seed of a draft."""

    def _arguments(self, messages, function, temperature):
        turn = random.Random(f"{messages[0].text} {len(messages)}")
        rng = self._rng if turn.random() < self.argument_doubt else turn
        return {"query": f"{function['name']} {rng.randrange(10**9)}"}


def _opening(messages) -> dict[str, float]:
    return {"search": 0.9, "lookup": 0.1} if len(messages) < 4 else {"search": 0.4, "book": 0.6}


SIMULATED = {
    "One tool, arguments in doubt on 60% of 6 turns": Agent(
        lambda: Doubting(turns=6, argument_doubt=0.6, seed=0), ("search",), sampled=True
    ),
    "Three tools in doubt, arguments on 20% of 4 turns": Agent(
        lambda: Doubting(turns=4, argument_doubt=0.2, probabilities=_opening, seed=0),
        ("search", "lookup", "book"),
        sampled=True,
    ),
}


def served(url: str, name: str) -> Agent:
    """A search agent on a vLLM server, which ends after its first call."""
    from langchain_openai import ChatOpenAI

    def model():
        return ChatOpenAI(base_url=url, model=name, api_key="none", temperature=0.8, max_tokens=40)

    return Agent(model, ("search", "lookup"), most_model_calls=1, at_once=15)


def compared(
    agent: Agent, folder: Path, budget: float | None, conversations: int, alpha: float, trials: int
) -> Iterator[tuple[str, float | None, float | None]]:
    """(what, forecast, measured). The shadow run is made once in `folder`."""
    key, shadow = fresh_key(random.Random(0)), folder / "shadow.jsonl"
    if not shadow.exists():
        agent.run(range(30), key=key, shadow=True, trace=shadow)
    forecast = assess(shadow, alpha=alpha, budgets=[budget] if budget else []).forecasts[-1]
    trace = folder / f"marked-{budget}.jsonl"
    settings = {"key": key, "trace": trace, "budget": budget, "keep_drafts": True}
    mark = agent.run(range(30, 30 + conversations), **settings)
    yield "extra tokens", forecast.extra_share, mark.stats.extra_share

    streams = read(trace).streams
    lines = [json.loads(line) for line in trace.read_text().splitlines()]

    def keyed(some: list[Stream]) -> bool:
        return judge(Evidence.of(some), {"": key}, alpha=alpha, calibration_keys=0).p_value <= alpha

    def against(some: list[Stream]) -> bool:
        shown = {turn.calls[0].digest for stream in some for turn in stream.turns}
        kept = [draft for line in lines for draft in _served(line) if line["calls"][0][1] in shown]
        return bool(kept) and verify(kept, key, against=trace, alpha=alpha).verdict == "detected"

    tests = {
        "own trace": (forecast.own_trace, keyed, 4 * trials),
        "bare log": (
            forecast.bare_log,
            lambda some: keyed(without_probabilities(some)),
            2 * trials,
        ),
        "--against": (forecast.against, against, trials),
    }
    for what, (needed, detects, sets) in tests.items():
        # Sets that are much of the run are all but the same set.
        if needed and needed.conversations <= conversations / 4:
            yield what, needed.calls, _calls_needed(streams, detects, needed.calls, sets)


def _served(line: dict) -> list[dict]:
    """The call that a line's turn made, as a suspect would show it."""
    return [
        {"name": name, "arguments": arguments}
        for name, arguments, _ in line.get("drafts", ())
        if list(Action.of(name, arguments)) == line["calls"][0]
    ]


def _calls_needed(
    streams: list[Stream], detects: Callable[[list[Stream]], bool], start: int, trials: int
) -> int | None:
    """Walk from `start` in steps of a seventh, to where four sets in five are detected."""
    rng, most = random.Random(0), sum(len(stream.turns) for stream in streams) / 2

    def is_enough(calls: int) -> bool:
        misses = 0
        for _ in range(trials):
            misses += not detects(_first_calls(rng.sample(streams, len(streams)), calls))
            if misses > trials / 5:
                return False
        return True

    calls = start
    if is_enough(calls):
        while (fewer := math.floor(calls / 1.15)) and is_enough(fewer):
            calls = fewer
        return calls
    while (calls := math.ceil(calls * 1.15)) <= most:
        if is_enough(calls):
            return calls
    return None


def _first_calls(streams: list[Stream], calls: int) -> list[Stream]:
    kept = []
    for stream in streams:
        if calls > 0:
            kept.append(Stream(stream.id, stream.request, stream.turns[:calls], 0, stream.time))
            calls -= len(stream.turns)
    return kept


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--base-url", help="Measure an agent on this vLLM server instead.")
    parser.add_argument("--model", default="smollm2")
    parser.add_argument("--conversations", type=int, default=200)
    parser.add_argument("--alpha", type=float, default=0.01)
    parser.add_argument("--budget", type=float, default=0.5, help="0 for no run with one")
    options = parser.parse_args()
    agents = {"vLLM": served(options.base_url, options.model)} if options.base_url else SIMULATED
    header("Agent", "Budget", "Figure", "Forecast", "Measured")
    for name, agent in agents.items():
        with tempfile.TemporaryDirectory() as folder:
            for budget in dict.fromkeys([None, options.budget or None]):
                found = compared(
                    agent, Path(folder), budget, options.conversations, options.alpha, 15
                )
                for what, *figures in found:
                    row(name, budget, what, *[f and round(f, 3) for f in figures])


if __name__ == "__main__":
    main()
