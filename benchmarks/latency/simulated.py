"""What the test model is too unsure to show: a confident agent's tokens, and a sure step's time."""

import json
import random
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import httpx
from langchain_core.messages import HumanMessage, ToolMessage

from benchmarks.latency import tasks
from benchmarks.simulated_vllm import SimulatedVLLM
from benchmarks.workloads import Workload
from seqwm_langchain import Key, Watermark


def support_tokens(data: Path, key: Key, calls: int, result_tokens: int) -> dict[str, float]:
    """Tokens computed and requests for each call of the `support` workload, marked and not."""
    workload, figures = Workload(data, "support"), {}
    tools = [{"name": name, "description": "", "parameters": {}} for name in workload.tools]
    mark = Watermark(key, on_error="raise")
    for label in ("unmarked", "marked"):
        with SimulatedVLLM({}) as server:
            model = server.model(temperature=1.0, top_p=1.0).bind_tools(tools)
            model = mark.wrap(model) if label == "marked" else model
            for count in (20, calls):  # The first round fills the caches.
                server.computed, server.requests = 0, []
                for script in workload.scripts(count, random.Random(count)):
                    messages: list[Any] = [HumanMessage(script.request)]
                    for server.probabilities, server.arguments in script.steps:
                        answer = model.invoke(messages)
                        result = " word" * result_tokens
                        messages += [
                            answer,
                            ToolMessage(result, tool_call_id=answer.tool_calls[0]["id"]),
                        ]
            figures[f"{label} tokens"] = server.computed / calls
            figures[f"{label} requests"] = len(server.requests) / calls
    return figures


def sure_step(key: Key, steps: int) -> dict[str, float]:
    """The median milliseconds of client time for a sure step among 12 tools, with no network."""
    tools, names = tasks.office(12).tools, tasks.office(12).names
    masses = dict.fromkeys(names, 0.004 / 11) | {names[0]: 0.996}
    with SimulatedVLLM(masses, arguments={"city": "Oslo"}) as server:
        recorded: dict[bytes, tuple[str, bytes]] = {}

        def replay(request: httpx.Request) -> httpx.Response:
            if request.content not in recorded:
                answer = server.answer(request.url.path, json.loads(request.content or "{}"))
                recorded[request.content] = server.encoded(answer)
            kind, content = recorded[request.content]
            return httpx.Response(200, headers={"content-type": kind}, content=content)

        client = httpx.Client(transport=httpx.MockTransport(replay))
        plain = server.model(temperature=0.7, top_p=1.0, http_client=client).bind_tools(tools)
        marked = Watermark(key, on_error="raise").wrap(plain)
        ways: dict[str, Callable[[], object]] = {
            "unmarked": lambda: plain.invoke("Hi"),
            "marked": lambda: marked.invoke("Hi"),
            "unmarked, streamed": lambda: list(plain.stream("Hi")),
            "marked, streamed": lambda: list(marked.stream("Hi")),
        }
        times: dict[str, list[float]] = {label: [] for label in ways}
        for _ in range(steps):
            for label, way in ways.items():
                start = time.thread_time()
                way()
                times[label].append(1000 * (time.thread_time() - start))
    return {label: statistics.median(each) for label, each in times.items()}
