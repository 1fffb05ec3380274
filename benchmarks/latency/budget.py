"""Time and evidence under a budget, for an agent whose tool results have a realistic length.

Each agent answers the same scripted conversations with the same seeds, on its own prefix cache.
"""

import argparse
import asyncio
import json
import logging
import os
import random
import secrets
import time
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from langchain_core.messages import AIMessage, BaseMessage, HumanMessage, ToolMessage
from langchain_openai import ChatOpenAI

from benchmarks.cpu_server import cpu_server
from benchmarks.latency import tasks
from benchmarks.latency.plot import plot
from seqwm_langchain import Key, VLLMBackbone, Watermark
from seqwm_langchain.backbones.loading import load_model

_KEY = Key("e6a3f0c41b7d58920cfe47a1d3b6985f2c70e8194adb35f6087c1e92b4d6a35f")
_TASK = tasks.search()
_TURNS, _SENTENCES = 3, 47  # A result comes to about 700 tokens.
_UNMARKED, _NO_BUDGET = "unmarked", "none"
_COLUMNS = {
    "conversations": "d",
    "budget": "s",
    "calls": "d",
    "seconds": ".2f",
    "time ratio": ".3f",
    "marked": "d",
    "extra tokens": ".1%",
    "nats a call": ".2f",
}


def conversation(number: int) -> list[list[BaseMessage]]:
    """The prompt of each turn. Each adds a call, its long result and a new request."""
    rng, prompts = random.Random(number), []
    requests = rng.sample(_TASK.requests, _TURNS + 1)
    messages: list[BaseMessage] = [HumanMessage(requests[0])]
    for turn in range(_TURNS):
        topic = requests[turn].removeprefix("Search the web for ").rstrip(".")
        call = {"name": "search", "args": {"query": topic}, "id": f"call{turn}"}
        result = " ".join(_sentence(rng) for _ in range(_SENTENCES))
        messages += [AIMessage("", tool_calls=[call]), ToolMessage(result, tool_call_id=call["id"])]
        messages.append(HumanMessage(requests[turn + 1]))
        prompts.append(list(messages))
    return prompts


def _sentence(rng: random.Random) -> str:
    place = rng.choice(("museum", "harbour", "library", "market", "bridge", "theatre", "station"))
    kind, fate = rng.choice(("old", "new", "north", "royal")), rng.choice(("built", "restored"))
    return f"The {kind} {place} was {fate} in {rng.randrange(1500, 2020)} by the city."


class Agent:
    """The unmarked agent, or the marked one under one budget."""

    def __init__(self, url: str, name: str, budget: str, backbone: VLLMBackbone) -> None:
        self.budget, self.calls, self.seconds = budget, 0, 0.0
        self.plain = ChatOpenAI(
            base_url=url,
            model=name,
            api_key=os.environ.get("VLLM_API_KEY") or "none",
            temperature=0.7,
            max_tokens=48,
            extra_body={"cache_salt": secrets.token_hex(8)},
        ).bind_tools(_TASK.tools)
        share = None if budget in (_UNMARKED, _NO_BUDGET) else float(budget)
        self.mark = Watermark(_KEY, backbone=backbone, budget=share)
        self._model = self.plain if budget == _UNMARKED else self.mark.wrap(self.plain)

    async def talk(self, number: int) -> None:
        """Answer each turn of one conversation."""
        for turn, prompt in enumerate(conversation(number)):
            start = time.perf_counter()
            with suppress(ValueError):  # ChatOpenAI fails on some malformed arguments.
                await self._model.ainvoke(prompt, seed=_TURNS * number + turn)
            self.calls, self.seconds = self.calls + 1, self.seconds + time.perf_counter() - start

    def row(self, conversations: int, unmarked: "Agent | None") -> dict[str, Any]:
        """Its figures, in the order of the table."""
        stats, ratio = self.mark.stats, unmarked and self.seconds / unmarked.seconds
        figures = [conversations, self.budget, self.calls, self.seconds / self.calls, ratio]
        figures += [stats.marked, stats.extra_share, stats.evidence / self.calls]
        return dict(zip(_COLUMNS, figures, strict=True))


async def measure(url: str, budgets: list[str], at_once: int, total: int) -> list[dict[str, Any]]:
    """Give each agent the same conversations, so many at once, and each its turn at going first."""
    name, backbone = load_model(None, url).model_name, VLLMBackbone(timeout=300)
    agents = {budget: Agent(url, name, budget, backbone) for budget in budgets}
    for agent in agents.values():  # This probes the server, and caches the tools' part of a prompt.
        with suppress(ValueError):
            await Watermark(_KEY, backbone=backbone).wrap(agent.plain).ainvoke(_TASK.requests[0])
    order = list(agents.values())
    for first in range(0, total, at_once):
        for agent in order:
            await asyncio.gather(*map(agent.talk, range(first, min(first + at_once, total))))
        order = [*order[1:], order[0]]
    return [agent.row(at_once, agents.get(_UNMARKED)) for agent in agents.values()]


def main() -> None:
    """Print the table of docs/performance.md, and draw its plot."""
    parser = argparse.ArgumentParser("python -m benchmarks.latency.budget", description=__doc__)
    parser.add_argument("--base-url", help="a vLLM server with --enable-prompt-tokens-details")
    parser.add_argument("--budgets", nargs="*", default=[_UNMARKED, "0.05", "0.1", "0.2", "none"])
    parser.add_argument("--conversations", type=int, default=8, help="how many at once")
    parser.add_argument("--total", type=int, default=16, help="how many in all")
    parser.add_argument("--rows", type=Path, help="a file that collects the rows of several runs")
    parser.add_argument("--plot", type=Path, help="the SVG file to write")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    rows = json.loads(options.rows.read_text()) if options.rows and options.rows.exists() else []
    if options.budgets:
        with nullcontext(options.base_url) if options.base_url else cpu_server() as url:
            rows += asyncio.run(measure(url, options.budgets, options.conversations, options.total))
    if options.rows:
        options.rows.write_text(json.dumps(rows))
    print("| " + " | ".join(_COLUMNS) + " |\n" + "|---" * len(_COLUMNS) + "|")
    for row in rows:
        cells = ["" if row[n] is None else format(row[n], how) for n, how in _COLUMNS.items()]
        print("| " + " | ".join(cells) + " |")
    if options.plot:
        shown = [row for row in rows if row["conversations"] == options.conversations]
        points = {r["budget"]: (r["extra tokens"], r["nats a call"]) for r in shown if r["marked"]}
        labels = {_NO_BUDGET: "no budget"}
        options.plot.write_text(plot({labels.get(b, f"budget={b}"): p for b, p in points.items()}))


if __name__ == "__main__":
    main()
