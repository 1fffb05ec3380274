"""The demo's agent: `create_agent`, with or without the watermark."""

from __future__ import annotations  # ModelRequest takes no parameter in LangChain 1.1.

import random
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from langchain.agents import create_agent
from langchain.agents.middleware import (
    AgentMiddleware,
    ModelCallLimitMiddleware,
    ModelRequest,
    ModelResponse,
    ModelRetryMiddleware,
    wrap_model_call,
)
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, BaseMessage, ToolCall

from seqwm_langchain import Watermark, WatermarkMiddleware
from seqwm_langchain.cli.demo.travel import TOOLS
from seqwm_langchain.core.errors import InputError

_CALLS_A_REQUEST = 2
_PATIENCE = 5
_SHORT = 4  # Words


def calls_in(messages: Iterable[BaseMessage]) -> list[ToolCall]:
    """The tool calls of a conversation."""
    return [call for m in messages if isinstance(m, AIMessage) for call in m.tool_calls]


def edited(runs: Iterable[list[BaseMessage]], rng: random.Random) -> list[dict[str, str]]:
    """The calls as a thief might keep them: in a new order, under new names, and reworded."""

    def reworded(text: str) -> str:
        words = text.lower().split()
        if len(words) > _SHORT:
            words[rng.randrange(len(words))] = "something"
        return " ".join(words)

    calls = [call for messages in runs for call in calls_in(messages)]
    return [
        {"step": f"my_{call['name']}", "text": reworded(" ".join(map(str, call["args"].values())))}
        for call in rng.sample(calls, len(calls))
    ]


def conversations(
    model: BaseChatModel, mark: Watermark | None, requests: Iterable[str], calls: int
) -> Iterator[list[BaseMessage]]:
    """Run the agent on one request after another, until it has made `calls` tool calls."""
    retry = ModelRetryMiddleware(initial_delay=0, on_failure="error")
    idle = 0
    for request in requests:
        limit = ModelCallLimitMiddleware(run_limit=min(calls, _CALLS_A_REQUEST))
        middleware: list[AgentMiddleware[Any, Any, Any]] = [limit, retry, _a_new_tool_each_turn]
        middleware += [WatermarkMiddleware(mark)] if mark else []
        agent = create_agent(model, TOOLS, middleware=middleware)
        messages = agent.invoke({"messages": [{"role": "user", "content": request}]})["messages"]
        yield messages
        made = len(calls_in(messages))
        calls, idle = calls - made, 0 if made else idle + 1
        if calls <= 0:
            return
        if idle == _PATIENCE:
            raise InputError(
                f"The model called no tool for {idle} requests in a row. Run `seqwm doctor`."
            )


@wrap_model_call
def _a_new_tool_each_turn(
    request: ModelRequest[Any], handler: Callable[[ModelRequest[Any]], ModelResponse[Any]]
) -> ModelResponse[Any]:
    # Small models repeat themselves, garble arguments, or answer without looking anything up.
    used = {call["name"] for call in calls_in(request.messages)}
    unused: list[Any] = [tool for tool in TOOLS if tool.name not in used] or TOOLS
    settings = {"parallel_tool_calls": False, "strict": True}
    return handler(request.override(tools=unused, tool_choice="any", model_settings=settings))
