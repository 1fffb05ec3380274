"""A small, made-up data folder with the real one's file names, for tests. It measures nothing."""

import json
import random
from pathlib import Path

from benchmarks.data import streams, write


def make(folder: Path) -> Path:
    """Fill `folder` with streams/ and toolbench/, always the same, and return it."""
    for name, tools, turns, variety in (
        ("taubench-airline", 14, 10, 1000),
        ("workbench", 27, 4, 1000),
        ("terminalbench-miniswe", 1, 12, 20),
        ("terminalbench-capy", 6, 12, 2),
        ("agentdojo-banking", 11, 4, 2),
        ("webdancer", 2, 3, 1000),
    ):
        names, rng = [f"tool_{number}" for number in range(tools)], random.Random(name)
        # Like a real agent, it has its habits: a tool is mostly followed by one of two.
        habits = {tool: rng.choices(names, k=2) * 9 + rng.choices(names, k=2) for tool in names}
        episodes = []
        for task in range(89):
            first = rng.choice(names[:3])
            for run in range(5):
                called = [first]
                for _ in range(rng.randrange(turns)):
                    called.append(rng.choice(habits[called[-1]]))
                calls = [[(tool, [task, rng.randrange(variety)])] for tool in called]
                episodes.append((f"task-{task}__{run}", [name, task], calls))
        write(folder, streams.file(name, episodes, names))
    queries = "".join(json.dumps(_query(number)) + "\n" for number in range(8))
    write(folder, {"toolbench/queries.jsonl": queries.encode()})
    return folder


def _query(number: int) -> dict[str, object]:
    city = {"name": "city", "default": f"City {number}"}
    apis = [
        {
            "tool_name": "Travel",
            "api_name": topic,
            "api_description": f"The {topic} of a city",
            "required_parameters": [city],
        }
        for topic in ("weather", "hotels", "museums", "trains")
    ]
    return {
        "query": f"Find the weather and the hotels of City {number}.",
        "api_list": apis,
        "relevant APIs": [["Travel", "weather"], ["Travel", "hotels"]],
    }
