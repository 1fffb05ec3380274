"""Three search tools, 48 requests, and what counts as finding the thing asked for."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from langchain_openai import ChatOpenAI

SAMPLES = Path(__file__).with_name("samples.jsonl")


class _Tool(NamedTuple):
    description: str
    example: tuple[str, str]
    wordings: tuple[str, ...]
    topics: str


_TOOLS = {
    "search_recipes": _Tool(
        "Find a recipe for a dish",
        ("How do I bake a lemon cake?", "lemon cake"),
        (
            "I want to cook a spicy {} soup.",
            "What can I make for dinner with {}?",
            "Is there a quick {} dish for children?",
            "We have some {} left, and guests are coming.",
        ),
        "lentil salmon spinach rice pumpkin chicken tofu cheese "
        "tomato pasta broccoli lamb onion beef corn cabbage",
    ),
    "search_hotels": _Tool(
        "Find a hotel in a city",
        ("I need a quiet room in Madrid.", "quiet hotel Madrid"),
        (
            "Where can we stay in {} near the station?",
            "I need a cheap hotel in {} for two nights.",
            "Find us a family room in {}.",
            "I land in {} late and need a bed.",
        ),
        "Lisbon Oslo Tokyo Cairo Berlin Sydney Lima Dublin "
        "Vienna Toronto Nairobi Seoul Prague Boston Athens Delhi",
    ),
    "search_books": _Tool(
        "Find a book about a subject",
        ("What can I read on Roman history?", "history of Rome"),
        (
            "Suggest a good book about {}.",
            "I would like to read an introduction to {}.",
            "Is there a novel that deals with {}?",
            "My sister loves {}. What should she read?",
        ),
        "chess astronomy sailing jazz gardening economics photography football "
        "geology opera medicine architecture algebra climbing painting philosophy",
    ),
}
_QUERY = {"type": "object", "properties": {"query": {"type": "string"}}, "required": ["query"]}
DEFINITIONS = [
    {
        "type": "function",
        "function": {"name": name, "description": tool.description, "parameters": _QUERY},
    }
    for name, tool in _TOOLS.items()
]
_EXAMPLES = "".join(
    f"{tool.example[0]} {json.dumps({'name': name, 'arguments': {'query': tool.example[1]}})}\n"
    for name, tool in _TOOLS.items()
)
_SYSTEM = f"Search for the key words of the request. Examples:\n{_EXAMPLES}Tools:"


class Request(NamedTuple):
    """What the user writes, the tool that can answer, and the word that the query must hold."""

    text: str
    tool: str
    topic: str

    @property
    def messages(self) -> list[dict[str, str]]:
        """The model's prompt."""
        return [{"role": "system", "content": _SYSTEM}, {"role": "user", "content": self.text}]

    def met_by(self, name: str, arguments: Any) -> bool:
        """Whether this call finds what was asked for."""
        return name == self.tool and self.topic.lower() in str(arguments.get("query")).lower()


REQUESTS = [
    Request(tool.wordings[number % len(tool.wordings)].format(topic), name, topic)
    for name, tool in _TOOLS.items()
    for number, topic in enumerate(tool.topics.split())
]


def chat_model(name: str, base_url: str) -> ChatOpenAI:
    """The served model, at the agent's settings."""
    return ChatOpenAI(model=name, base_url=base_url, api_key="none", temperature=0.7, max_tokens=64)


def recorded(model: str | None = None) -> dict[Request, list[tuple[str, Any] | None]]:
    """Each request's sampled calls, with `None` for an answer that held none.

    Args:
        model: Refuse the answers of any model but this one.
    """
    lines = [json.loads(line) for line in SAMPLES.read_bytes().splitlines()]
    if model and (others := {line["model"] for line in lines} - {model}):
        raise SystemExit(
            f"{SAMPLES} holds answers of {others.pop()}, not of {model}. Delete it, and record "
            "again with: python -m benchmarks.evaluation.search"
        )
    answers = {line["request"]: [c and tuple(c) for c in line["answers"]] for line in lines}
    return {request: answers[request.text] for request in REQUESTS if request.text in answers}
