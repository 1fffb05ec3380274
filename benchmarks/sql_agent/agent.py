"""The agent, and running it on one batch of questions at a time."""

import asyncio
import hashlib
import secrets
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from langchain.agents import create_agent
from langchain.agents.middleware import ModelCallLimitMiddleware
from langchain_core.messages import HumanMessage, convert_to_openai_messages
from langchain_core.tools import tool
from langchain_openai import ChatOpenAI

from benchmarks.cpu_server import computed_tokens
from benchmarks.sql_agent import shop
from seqwm_langchain import Key, VLLMBackbone, Watermark, WatermarkMiddleware

UNMARKED = "Unmarked"
BUDGETS = {UNMARKED: None, "The default": None, "`budget=0.1`": 0.1}
_MOST_TURNS = 3
_PATIENCE = 3600  # Seconds. A batch of turns takes minutes on a CPU.
_SYSTEM = f"""\
Answer the question from this SQLite database:
{shop.SCHEMA}
Make one call at a time. First use run_sql, and then submit_answer."""


@tool
def run_sql(query: str) -> str:
    """Run one SQL query."""
    return shop.run(query)


@tool(return_direct=True)
def submit_answer(answer: str) -> str:
    """Give the final answer: one number or name."""
    return answer


def fixed_key(number: int) -> Key:
    """A key that anyone can make again, to verify the kept answers."""
    return Key(hashlib.sha256(f"sql agent {number}".encode()).digest())


class Method:
    """One way to run the agent, with a prefix cache of its own and a mark for each key."""

    def __init__(self, name: str, base_url: str, model: str) -> None:
        self.name, self._base_url, self._model = name, base_url, model
        self._salt = secrets.token_hex(8)
        self._backbone = VLLMBackbone(timeout=_PATIENCE)
        self._marks: dict[int, Watermark] = {}
        self._lines: list[dict[str, Any]] = []

    async def warm_up(self) -> None:
        """Cache the prompt's fixed part and probe the server, as a running service has done."""
        mark = Watermark(Key.generate(), backbone=self._backbone)
        await self._talk("How old is Ada?", 0, None if self.name == UNMARKED else mark, 1)

    async def run(self, key: int, tasks: Sequence[tuple[int, shop.Task]]) -> dict[str, Any]:
        """Answer the questions at once. Every method gives a question the same seed."""
        if key not in self._marks and self.name != UNMARKED:
            self._marks[key] = Watermark(
                fixed_key(key),
                backbone=self._backbone,
                trace=self._lines.append,
                keep_drafts=True,
                budget=BUDGETS[self.name],
            )
        mark = self._marks.get(key)
        self._lines.clear()
        tokens, start = await computed_tokens(self._base_url), time.perf_counter()
        talks = [self._talk(task.question, 1000 * number, mark) for number, task in tasks]
        conversations = await asyncio.gather(*talks)
        return {
            "seconds": round(time.perf_counter() - start, 1),
            "computed_tokens": await computed_tokens(self._base_url) - tokens,
            "conversations": conversations,
            "trace": list(self._lines),
        }

    async def _talk(
        self, question: str, seed: int, mark: Watermark | None, most_turns: int = _MOST_TURNS
    ) -> dict[str, Any]:
        model = ChatOpenAI(
            base_url=self._base_url,
            model=self._model,
            api_key="none",
            temperature=0.7,
            max_tokens=80,
            seed=seed,
            timeout=_PATIENCE,
            extra_body={"cache_salt": self._salt},
        )
        middleware = [ModelCallLimitMiddleware(run_limit=most_turns)]
        middleware += [WatermarkMiddleware(mark)] if mark else []
        agent = create_agent(
            model, [run_sql, submit_answer], system_prompt=_SYSTEM, middleware=middleware
        )
        messages = [HumanMessage(question)]
        with suppress(ValueError):  # ChatOpenAI fails on some malformed arguments.
            async for state in agent.astream({"messages": messages}, stream_mode="values"):
                messages = state["messages"]
        turns = sum(bool(getattr(each, "usage_metadata", None)) for each in messages)
        return {"messages": convert_to_openai_messages(messages), "turns": turns}
