"""What `--rescore` gains with real models: FLAN-T5 picks among the demo's tools."""

import math
import random
from dataclasses import replace
from itertools import islice

from langchain_core.messages import HumanMessage
from langchain_core.utils.function_calling import convert_to_openai_tool

from benchmarks.detection import views
from benchmarks.detection.common import fresh_key, header, row
from benchmarks.detection.power import needed
from seqwm_langchain import LocalChatModel, Watermark
from seqwm_langchain.cli.demo import travel
from seqwm_langchain.core.actions import Prompt, Stream, Turn, digest
from seqwm_langchain.core.decision import normalised
from seqwm_langchain.verification.rescore import rescore

_AGENT, _KINDRED = "google/flan-t5-base", "google/flan-t5-small"
_TEMPERATURE, _CALLS, _ALPHA = 1.0, 100, 0.01


def rescoring(trials: int) -> None:
    """Each log is the first turn of `_CALLS` requests. It is marked in its tools alone."""
    rng, tools = random.Random(6), [convert_to_openai_tool(tool) for tool in travel.TOOLS]
    agent = LocalChatModel(model=_AGENT, temperature=_TEMPERATURE)
    masses = {
        request: normalised(
            agent.tool_probabilities([HumanMessage(request)], [t["function"] for t in tools]),
            _TEMPERATURE,
        )
        for request in islice(travel.requests(rng), _CALLS)
    }
    entropy = -sum(p * math.log(p) for each in masses.values() for p in each.values()) / _CALLS

    def play(mark: Watermark, request: str) -> Stream:
        episode = mark.episode(request, rng=rng)
        episode.record(episode.choose(masses[request]))
        return Stream(request, digest(request), episode.turns)

    def rescored(streams: list[Stream], model: LocalChatModel) -> list[Stream]:
        def bare(stream: Stream) -> Stream:
            prompt = Prompt([{"role": "user", "content": stream.id}], tools)
            return replace(stream, turns=[Turn(stream.turns[0].calls, prompt=prompt)])

        rescore(found := list(map(bare, streams)), model)
        return found

    def chosen_alone(streams: list[Stream]) -> list[Stream]:
        return views.changed(rescored(streams, agent), lambda turn: replace(turn, estimate=None))

    keys = [fresh_key(rng) for _ in range(trials)]
    logs = [[play(Watermark(key), r) for r in rng.sample([*masses], _CALLS)] for key in keys]
    colder = LocalChatModel(model=_AGENT, temperature=_TEMPERATURE / 2)
    kindred = LocalChatModel(model=_KINDRED, temperature=_TEMPERATURE)
    header("The verifier sees", "50%", "90%")
    for name, view in {
        "The trace": list,
        "A transcript": views.without_probabilities,
        "Rescored, with the chosen tool's probability alone": chosen_alone,
        "Rescored": lambda streams: rescored(streams, agent),
        "Rescored at half the temperature": lambda streams: rescored(streams, colder),
        "Rescored by FLAN-T5-small": lambda streams: rescored(streams, kindred),
    }.items():
        row(name, *needed(zip(keys, map(view, logs), strict=True), _CALLS, _ALPHA))
    print(f"\n{entropy / math.log(2):.2f} bits a call, so {-math.log(_ALPHA) / entropy:.0f} calls.")
