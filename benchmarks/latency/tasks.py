"""The agents that are timed: their tools, and requests that name one of them loosely."""

import random
from itertools import product
from typing import Any, NamedTuple

from langchain_core.utils.function_calling import convert_to_openai_tool

_VERBS = ("get", "cancel", "update", "create")
_NOUNS = (
    *("order", "invoice", "ticket", "account", "booking", "payment", "shipment", "refund"),
    *("coupon", "review", "contract", "meeting", "report", "license", "device", "message"),
    *("project", "task", "customer", "supplier", "product", "budget", "claim", "policy", "quote"),
)
_CITIES = (
    *("Oslo", "Rome", "Lima", "Tokyo", "Cairo", "Berlin", "Madrid", "Sydney", "Dublin", "Seoul"),
    *("Lisbon", "Prague", "Warsaw", "London", "Moscow", "Miami", "Denver", "Toronto", "Chicago"),
)
# The test model invents tools unless a request is close to a description. These leave it in doubt.
_WEATHER = {
    "get_weather": "Get the weather in Paris.",
    "get_weather_forecast": "Get the weather for Paris.",
    "get_time": "Get the time in Paris.",
    "search": "Find the weather in Paris.",
    "lookup": "Check the weather in Paris.",
    "check_weather": "See the weather in Paris.",
}


class Task(NamedTuple):
    """Tools, requests of which no two are alike, and further arguments for `bind_tools`."""

    tools: list[dict[str, Any]]
    requests: list[str]
    binding: dict[str, Any]

    @property
    def names(self) -> list[str]:
        return [tool["function"]["name"] for tool in self.tools]


def office(count: int, parameter: str = "city") -> Task:
    """Up to 100 tools, whose names share prefixes as real ones do. A `query` is free text.

    The requests are for the first 12. Half name one tool, and half leave the choice between two.
    """
    pairs = list(product(_NOUNS, _VERBS))[:count]
    tools = {f"{verb}_{noun}": f"{verb.title()} the {noun} for Paris." for noun, verb in pairs}
    wordings = [
        f"{verb.title()} the {noun}{other} for {{}}."
        for index, (noun, verb) in enumerate(pairs[:12])
        for other in ("", f" or the {pairs[:12][index - len(_VERBS)][0]}")
    ]
    return _task(tools, parameter, wordings)


def weather(*, strict: bool = False, **binding: Any) -> Task:
    """Six tools that sound alike."""
    wordings = [f"{verb} the weather for {{}}." for verb in ("Check", "Find", "Get", "See")]
    task = _task(_WEATHER, "city", wordings, **binding)
    if not strict:
        return task
    # `bind_tools(strict=True)` leaves tools that are already in OpenAI's form as they are.
    tools = [convert_to_openai_tool(tool["function"], strict=True) for tool in task.tools]
    return task._replace(tools=tools)


def search() -> Task:
    """One tool with a free-text query."""
    topics = ("facts", "news", "books", "stories", "details", "articles")
    wordings = [f"Search the web for {topic} about {{}}." for topic in topics]
    return _task({"search": "Search the web for facts about Paris."}, "query", wordings)


def _task(tools: dict[str, str], parameter: str, wordings: list[str], **binding: Any) -> Task:
    properties = {parameter: {"type": "string"}}
    schema = {"type": "object", "properties": properties, "required": [parameter]}
    functions = [{"name": n, "description": d, "parameters": schema} for n, d in tools.items()]
    requests = [wording.format(city) for wording, city in product(wordings, _CITIES)]
    random.Random(0).shuffle(requests)
    return Task([{"type": "function", "function": each} for each in functions], requests, binding)
