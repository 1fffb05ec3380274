"""Measure what marking costs. Without --base-url, this starts the CPU test server."""

import argparse
import asyncio
import logging
from contextlib import nullcontext
from functools import partial
from itertools import islice
from pathlib import Path

from benchmarks.cpu_server import cpu_server
from benchmarks.latency import served, simulated, tasks
from benchmarks.latency.served import Agent, Method
from seqwm_langchain import Key, VLLMBackbone
from seqwm_langchain.backbones.loading import load_model

_KEY = Key("e6a3f0c41b7d58920cfe47a1d3b6985f2c70e8194adb35f6087c1e92b4d6a35f")
_NAMES, _DEFAULT = Method(1), Method(VLLMBackbone().samples)
_SWEEP = [Method(samples) for samples in (1, 2, 4, 8)]
_VARIANTS = [_DEFAULT._replace(streamed=True), _DEFAULT._replace(fallback=True)]
_ROWS = {
    "12 tools": (tasks.office(12), [_NAMES]),
    "100 tools": (tasks.office(100), [_NAMES]),
    "strict": (tasks.weather(strict=True, tool_choice="required"), [_NAMES]),
    "free text": (tasks.office(12, "query"), [*_SWEEP, *_VARIANTS]),
    "search": (tasks.search(), [_DEFAULT]),
}
_COLUMNS = (
    *("Agent", "Conversations", "Method", "Seconds", "Time ratio", "Requests"),
    *("Tokens", "Swaps", "Unmarked", "Nats", "Per added second", "Per added token", "p, bare"),
)


def main() -> None:
    """Print the tables of docs/performance.md."""
    parser = argparse.ArgumentParser("python -m benchmarks.latency", description=__doc__)
    parser.add_argument("--base-url", help="a vLLM server that nobody else is using")
    parser.add_argument("--model", help="default: the server's first")
    parser.add_argument("--data", type=Path, help="the data folder, for the `support` workload")
    parser.add_argument("--agents", nargs="+", choices=_ROWS, default=list(_ROWS))
    parser.add_argument("--conversations", type=int, nargs="+", default=[1, 8])
    parser.add_argument("--steps", type=int, nargs="+", default=[16, 32], help="for each of those")
    parser.add_argument("--methods", nargs="+", help='such as "samples=4, fallback"; default: all')
    parser.add_argument("--only", choices=["served", "simulated"])
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # The tables tell what the mark's warnings would.
    sizes = list(zip(options.conversations, options.steps, strict=False))
    if len(sizes) < len(options.conversations) or not all(0 < a <= b for a, b in sizes):
        parser.error("Give --steps a number for each of --conversations, and no smaller than it.")
    if options.only != "served":
        _simulated(options.data)
    if options.only != "simulated":
        with nullcontext(options.base_url) if options.base_url else cpu_server() as base_url:
            asyncio.run(_served(base_url, options, sizes))


def _simulated(data: Path | None) -> None:
    print("A sure step among 12 tools, in the client:")
    for label, milliseconds in simulated.sure_step(_KEY, 300).items():
        print(f"  {label}: {milliseconds:.2f} ms")
    if not data or not data.is_dir():
        print("The `support` workload needs --data.\n")
        return
    print("The `support` workload on a simulated server, for each call:")
    for size in (20, 200):
        figures = simulated.support_tokens(data, _KEY, 400, size)
        listed = ", ".join(f"{label} {value:.2f}" for label, value in figures.items())
        ratio = figures["marked tokens"] / figures["unmarked tokens"]
        print(f"  results of {size} tokens: {listed}; {ratio:.3f} times the tokens")
    print()


async def _served(base_url: str, options: argparse.Namespace, sizes: list[tuple[int, int]]) -> None:
    name = load_model(options.model, base_url).model_name
    print("| " + " | ".join(_COLUMNS) + " |\n" + "|---" * len(_COLUMNS) + "|")
    for label in options.agents:
        task, methods = _ROWS[label]
        methods = [each for each in methods if str(each) in (options.methods or [str(each)])]
        agent = partial(Agent, base_url, name, task, _KEY)
        count = sum(steps for _, steps in sizes)
        requests = await served.usable_requests(agent(Method()), task, count)
        agents = {method: agent(method) for method in (Method(), *methods)}
        for each in agents.values():
            await each.warm_up(task)
        unused = iter(requests)
        for conversations, steps in sizes:
            batch = list(islice(unused, steps))
            await served.take_turns(list(agents.values()), batch, conversations)
            for method, each in agents.items():
                cells = _cells(each, agents[Method()])
                print(f"| {label} | {conversations} | {method} | {cells} |", flush=True)


def _cells(agent: Agent, unmarked: Agent) -> str:
    own, plain = agent.figures(), unmarked.figures()
    cells = [f"{own['seconds']:.2f}", f"{own['seconds'] / plain['seconds']:.2f}"]
    cells += [f"{own['requests']:.2f}", f"{own['tokens']:.0f}"]
    if agent is unmarked:
        return " | ".join(cells + [""] * 6)
    left = ", ".join(f"{count} {reason}" for reason, count in agent.unmarked().items())
    cells += [f"{own['swaps']:.0%}", left or "0", f"{own['nats']:.2f}"]
    added = [own[cost] - plain[cost] for cost in ("seconds", "tokens")]
    cells += [f"{own['nats'] / each:.2g}" if each > 0 else "" for each in added]
    return " | ".join([*cells, f"{agent.p_value():.1g}"])


if __name__ == "__main__":
    main()
