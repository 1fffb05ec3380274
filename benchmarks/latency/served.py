"""Time, requests, tokens and evidence for each tool call on a real server."""

import asyncio
import json
import math
import os
import secrets
import time
from collections import Counter
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import openai
from langchain_core.messages import AIMessage, HumanMessage, convert_to_openai_messages
from langchain_openai import ChatOpenAI

from benchmarks.cpu_server import computed_tokens
from benchmarks.latency.tasks import Task
from seqwm_langchain import Key, VLLMBackbone, Watermark, verify

_TEMPERATURE = 0.7
# A further request computes again the part of a cache block that its prompt ends in. That is any
# part in real conversations, so these prompts differ in length by quarters of a 32-token block.
_SYSTEMS = ["Be brief." + " Call one tool for each user request." * count for count in range(4)]


class Request(NamedTuple):
    """A seed, the system prompt, and what the user says."""

    seed: int
    system: str
    text: str


class Method(NamedTuple):
    """A way to answer. With no `samples` it is the unmarked agent.

    Attributes:
        fallback: Whether to bring on the fallback.
    """

    samples: int | None = None
    streamed: bool = False
    fallback: bool = False

    def __str__(self) -> str:
        name = f"samples={self.samples}" if self.samples else "unmarked"
        return name + ", streamed" * self.streamed + ", fallback" * self.fallback


class Agent:
    """One method's view of the server, with a prefix cache of its own.

    Attributes:
        totals: The steps so far, and their seconds, requests, tokens and swaps.
    """

    def __init__(self, base_url: str, name: str, task: Task, key: Key, method: Method) -> None:
        self.totals: Counter[str] = Counter()
        self._base_url, self._key, self._method = base_url, key, method
        self._folder = TemporaryDirectory()
        self._trace = Path(self._folder.name, "trace.jsonl")
        self._skipped = 0
        self._transcripts: list[dict[str, Any]] = []
        backbone = VLLMBackbone(samples=method.samples or 1, timeout=300)
        self.mark = Watermark(key, backbone=backbone, trace=self._trace)
        model = ChatOpenAI(
            base_url=base_url,
            model=name,
            api_key=os.environ.get("VLLM_API_KEY") or "none",
            temperature=_TEMPERATURE,
            max_tokens=48,
            streaming=method.streamed,
            extra_body={"cache_salt": secrets.token_hex(8), "unheard_of": method.fallback or None},
            http_async_client=openai.DefaultAsyncHttpxClient(
                event_hooks={"request": [self._count]}
            ),
        ).bind_tools(task.tools, **task.binding)
        self._model = self.mark.wrap(model) if method.samples else model

    async def answer(self, request: Request) -> AIMessage:
        messages = [("system", request.system), request.text]
        return await self._model.ainvoke(messages, seed=request.seed)

    async def warm_up(self, task: Task) -> None:
        """Fill the prefix cache, and the backbone's own."""
        requests = [Request(0, *pair) for pair in zip(_SYSTEMS, task.requests[::-1], strict=False)]
        await asyncio.gather(*map(self.answer, requests), return_exceptions=True)
        self.start_over()

    def start_over(self) -> None:
        """Forget the steps so far. The caches stay warm."""
        self._skipped = len(self._lines())
        self.totals.clear()

    async def take_turn(self, requests: list[Request]) -> None:
        """Answer `requests` at once."""
        tokens, swaps = await computed_tokens(self._base_url), self.mark.stats.swapped
        start = time.perf_counter()

        async def timed(request: Request) -> None:
            messages: list[Any] = [HumanMessage(request.text)]
            with suppress(ValueError):  # ChatOpenAI fails on some malformed arguments.
                messages.append(await self.answer(request))
            self.totals.update(steps=1, seconds=time.perf_counter() - start)
            self._transcripts.append({"messages": convert_to_openai_messages(messages)})

        await asyncio.gather(*map(timed, requests))
        tokens = await computed_tokens(self._base_url) - tokens
        self.totals.update(tokens=tokens, swaps=self.mark.stats.swapped - swaps)

    def figures(self) -> dict[str, float]:
        """The means for one call. Its evidence is ln(1 / the winner's share) in each draw."""
        lines = self._lines()[self._skipped :]
        totals = self.totals.copy()
        for draw in (each for line in lines for each in (line.get("draws") or {}).values() if each):
            totals["nats"] += math.log(sum(draw.values()) / next(iter(draw.values())))
        return Counter({name: total / totals["steps"] for name, total in totals.items()})

    def unmarked(self) -> Counter[str]:
        """The steps that were left unmarked, by reason."""
        lines = self._lines()[self._skipped :]
        return Counter(line["unmarked"] for line in lines if line["unmarked"])

    def p_value(self) -> float:
        """That of all its calls so far, from bare transcripts."""
        return verify(self._transcripts, self._key, calibration_keys=0).p_value

    def _lines(self) -> list[dict[str, Any]]:
        text = self._trace.read_text() if self._trace.exists() else ""
        return [json.loads(line) for line in text.splitlines()]

    async def _count(self, request: object) -> None:
        self.totals["requests"] += 1


async def usable_requests(agent: Agent, task: Task, count: int) -> list[Request]:
    """Requests that lead to an offered tool, with each system prompt in turn.

    Other steps cost nothing to mark.
    """
    candidates = enumerate(task.requests)

    async def usable(system: str) -> Request:
        for seed, text in candidates:
            with suppress(ValueError):  # ChatOpenAI fails on some malformed arguments.
                calls = (await agent.answer(request := Request(seed, system, text))).tool_calls
                if calls and calls[0]["name"] in task.names:
                    return request
        raise SystemExit("Too few requests led to a tool call. Lower --steps.")

    await agent.warm_up(task)
    return await asyncio.gather(*map(usable, islice(cycle(_SYSTEMS), count)))


async def take_turns(agents: list[Agent], requests: list[Request], conversations: int) -> None:
    """Give each agent the same requests, so many at once, and each its turn at going first."""
    for agent in agents:
        agent.start_over()
    for end in range(conversations, len(requests) + 1, conversations):
        for agent in agents:
            await agent.take_turn(requests[end - conversations : end])
        agents = [*agents[1:], agents[0]]
