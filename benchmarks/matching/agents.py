"""Real recorded drafts, replayed through a real `Watermark`, and what a suspect may do to them."""

import gzip
import json
import random
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from seqwm_langchain import Key, Watermark

Arguments = dict[str, Any]
DRAFTS = 4


class Task(NamedTuple):
    """A request, and the drafts of each turn that follows it."""

    request: str
    turns: list[list[tuple[str, Arguments]]]


class Call(NamedTuple):
    """A call that was made, with the request that it follows."""

    request: str
    name: str
    arguments: Arguments


@cache
def recorded(data: Path, name: str) -> list[Task]:
    """The tasks of a file under drafts/, with all five answers to each."""
    with gzip.open(data / "drafts" / f"{name}.jsonl.gz") as file:
        return [Task(row["request"], [row["drafts"]]) for row in map(json.loads, file)]


def sampled(tasks: Sequence[Task], rng: random.Random, drafts: int = DRAFTS) -> list[Task]:
    """The tasks in a new order, each with some of its answers."""
    shuffled = rng.sample(tasks, len(tasks))
    return [Task(t.request, [rng.sample(turn, drafts) for turn in t.turns]) for t in shuffled]


def marked(
    tasks: Iterable[Task], key: Key, trace: Any, rng: random.Random, **settings: Any
) -> list[list[Call]]:
    """Each task's calls, as an agent that writes `trace` makes them."""
    mark, conversations = Watermark(key, trace=trace, **{"keep_drafts": True} | settings), []
    for request, turns in tasks:
        episode, calls = mark.episode(request, rng=rng), []
        for drafts in turns:
            name = episode.choose(Counter(name for name, _ in drafts))
            own = [arguments for tool, arguments in drafts if tool == name]
            calls.append(Call(request, name, episode.choose_arguments(name, own)))
            episode.record(*calls[-1][1:])
        conversations.append(calls)
    return conversations


def unmarked(tasks: Iterable[Task], rng: random.Random) -> list[list[Call]]:
    """The calls of an innocent run of the same model on the same requests."""
    return [[Call(t.request, *rng.choice(drafts)) for drafts in t.turns] for t in tasks]


def loose(calls: Iterable[Call]) -> list[dict[str, Any]]:
    """Calls with nothing around them."""
    return [{"name": call.name, "arguments": call.arguments} for call in calls]


def transcript(calls: Sequence[Call]) -> dict[str, Any]:
    """One conversation in OpenAI's chat format."""
    messages: list[dict[str, Any]] = [{"role": "user", "content": calls[0].request}]
    for number, (_, name, arguments) in enumerate(calls):
        function = {"name": name, "arguments": json.dumps(arguments)}
        call = {"id": f"call_{number}", "type": "function", "function": function}
        messages.append({"role": "assistant", "content": None, "tool_calls": [call]})
        messages.append({"role": "tool", "tool_call_id": call["id"], "content": "ok"})
    return {"messages": messages}


def in_text(change: Callable[[str, random.Random], str]) -> Callable[[Call, random.Random], Call]:
    """An edit of a call that changes each of its string arguments."""

    def edit(call: Call, rng: random.Random) -> Call:
        items = call.arguments.items()
        changed = {name: change(v, rng) if isinstance(v, str) else v for name, v in items}
        return call._replace(arguments=changed)

    return edit


def renamed(call: Call, _: random.Random) -> Call:
    """Other names for the tool and its arguments, and single spaces."""
    arguments = {f"my_{name}": " ".join(str(v).split()) for name, v in call.arguments.items()}
    return Call(call.request, f"my_{call.name}", arguments)


def _replacing(word: str) -> Callable[[str, random.Random], str]:
    def replace(text: str, rng: random.Random) -> str:
        return re.sub(
            word, lambda m: f"w{rng.randrange(10**6)}" if rng.random() < 0.3 else m[0], text
        )

    return replace


words_replaced = in_text(_replacing(r"\w+"))
chunks_replaced = in_text(_replacing(r"\S+"))
cut_short = in_text(lambda text, _: text[: len(text) * 2 // 3])
paths_renamed = in_text(lambda text, _: text.replace("/app", "/srv/work").replace("/tmp", "/var/x"))
in_prose = in_text(lambda text, _: f"To begin with I ran {text} and then went on with the task.")
