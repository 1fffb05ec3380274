"""The tables, from the kept answers alone."""

import json
import random
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.evaluation.report import interval, table
from benchmarks.matching import agents
from benchmarks.sql_agent import shop
from benchmarks.sql_agent.agent import BUDGETS, UNMARKED, fixed_key, submit_answer
from seqwm_langchain import verify

Json = dict[str, Any]
_SIZES = (4, 6, 8, 10, 12, 16, 20, 25, 32, 40, 50, 64, 80, 100, 108)
_SUBSETS, _ENOUGH = 20, 18


def _of(batches: Sequence[Json], method: str, field: str, key: int | None = None) -> list[Any]:
    own = sorted((b for b in batches if b["method"] == method), key=lambda b: b["batch"])
    return [each for batch in own if key in (None, batch["key"]) for each in batch[field]]


def _calls(conversation: Json) -> list[agents.Call]:
    request = conversation["messages"][0]["content"]
    return [
        agents.Call(request, call["function"]["name"], json.loads(call["function"]["arguments"]))
        for message in conversation["messages"]
        for call in message.get("tool_calls", ())
    ]


def is_right(conversation: Json) -> bool:
    """Whether the first answer that the agent submitted is the right one."""
    tasks = {task.question: task for task in shop.tasks()}
    given = [call for call in _calls(conversation) if call.name == submit_answer.name]
    return bool(given) and tasks[given[0].request].is_answered_by(given[0].arguments.get("answer"))


def success(batches: Sequence[Json]) -> str:
    """Each method's success, its change question by question, and what a conversation costs."""
    keys = sorted({batch["key"] for batch in batches})

    def right(method: str) -> Any:
        by_key = (_of(batches, method, "conversations", key) for key in keys)
        return 100.0 * np.array([list(map(is_right, each)) for each in by_key])

    def mean(method: str, field: str) -> float:
        return sum(b[field] for b in batches if b["method"] == method) / right(method).size

    def cost(method: str, field: str, style: str) -> str:
        ratio = f" (×{mean(method, field) / mean(UNMARKED, field):.2f})"
        return format(mean(method, field), style) + ratio * (method != UNMARKED)

    rows = []
    for method in BUDGETS:
        own = right(method)
        rows.append(
            [
                method,
                interval(own, ".0f"),
                "" if method == UNMARKED else interval(own - right(UNMARKED), "+.1f"),
                ", ".join(f"{each:.0f}" for each in own.mean(axis=1)),
                f"{np.mean([each['turns'] for each in _of(batches, method, 'conversations')]):.2f}",
                cost(method, "seconds", ".1f"),
                cost(method, "computed_tokens", ".0f"),
                sum(map(_had_a_draw, _of(batches, method, "trace"))),
            ]
        )
    header = (f"{own.size} conversations", "Success, %", "Change", "By key", "Turns", "Seconds")
    return table([*header, "Tokens", "Call draws"], rows)


def _had_a_draw(line: Json) -> bool:
    return len((line["draws"] or {}).get("call", ())) > 1


def _bare(conversations: Sequence[Json], _: random.Random) -> list[Json]:
    return [{"messages": each["messages"]} for each in conversations]


def _shuffled(conversations: Sequence[Json], rng: random.Random) -> list[Json]:
    calls = [agents.renamed(call, rng) for each in conversations for call in _calls(each)]
    return agents.loose(rng.sample(calls, len(calls)))


def _edited(conversations: Sequence[Json], rng: random.Random) -> list[Json]:
    def edit(query: str, _: random.Random) -> str:
        return (
            f"/* report {rng.randrange(10**6)} */ {query.lower().replace(' ', '  ').rstrip(';')};"
        )

    calls = [agents.in_text(edit)(call, rng) for each in conversations for call in _calls(each)]
    return agents.loose(agents.renamed(call, rng) for call in rng.sample(calls, len(calls)))


_SHOWN: dict[str, Callable[[Sequence[Json], random.Random], list[Json]]] = {
    "A bare log": _bare,
    "`--against`, shuffled and renamed": _shuffled,
    "`--against`, also edited": _edited,
}


def needed(batches: Sequence[Json], sizes: Sequence[int] = _SIZES) -> str:
    """For each key: the conversations needed, and the p-values of all and of the control."""
    keys, rows = sorted({batch["key"] for batch in batches}), []
    with tempfile.TemporaryDirectory() as folder:
        for method in (each for each in BUDGETS if each != UNMARKED):
            for key in keys:
                lines = (json.dumps(line) + "\n" for line in _of(batches, method, "trace", key))
                Path(folder, str(key)).write_text("".join(lines))
            for shown in _SHOWN:
                cells = [
                    _cells(batches, method, shown, k, Path(folder, str(k)), sizes) for k in keys
                ]
                rows.append([f"{method}: {shown}", *map(", ".join, zip(*cells, strict=True))])
    header = ("For each key", "Conversations for 0.01", "For 1e-6", "p, all", "p, unmarked run")
    return table(header, rows)


def _cells(
    batches: Sequence[Json], method: str, shown: str, key: int, trace: Path, sizes: Sequence[int]
) -> list[str]:
    rng, show = random.Random(key), _SHOWN[shown]
    ours, control = (_of(batches, each, "conversations", key) for each in (method, UNMARKED))

    def p_value(conversations: Sequence[Json]) -> float:
        against = None if show is _bare else trace
        source = show(conversations, rng)
        return verify(source, fixed_key(key), against=against, calibration_keys=0).p_value

    @cache
    def most_reach(size: int) -> float:
        return sorted(p_value(rng.sample(ours, size)) for _ in range(_SUBSETS))[_ENOUGH - 1]

    whole = p_value(ours)
    least = (
        next((str(n) for n in sizes if whole <= alpha and most_reach(n) <= alpha), "–")
        for alpha in (0.01, 1e-6)
    )
    return [*least, f"{whole:.1g}", f"{p_value(control):.1g}"]
