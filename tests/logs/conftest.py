"""LangSmith exports of real LangGraph agents, made by the real tracer and SDK on loopback."""

import json

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import HumanInTheLoopMiddleware
from langchain_core.language_models.fake_chat_models import GenericFakeChatModel
from langchain_core.messages import AIMessage
from langchain_core.tools import StructuredTool
from langchain_core.tracers import LangChainTracer
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.types import Command

from tests.helpers import ask, make_tools, thread
from tests.langsmith_server import LangSmithServer

TOOLS = make_tools("abc")


class Scripted(GenericFakeChatModel):
    def bind_tools(self, tools, **_):
        return self


def scripted(label, *turns):
    """A model that makes each turn's calls, and answers at a turn without any."""

    def message(number, names):
        calls = [
            {"name": name, "args": {"query": f"{number}.{n}"}, "id": f"{label}{number}.{n}"}
            for n, name in enumerate(names.split())
        ]
        return AIMessage("" if calls else "Done.", tool_calls=calls)

    return Scripted(messages=iter([message(*turn) for turn in enumerate(turns)]))


def parallel_two_turns(config):
    model = scripted("p", "c a b", "a", "", "b", "c", "")
    agent = create_agent(model, TOOLS, checkpointer=InMemorySaver())
    agent.invoke(ask(0), config)
    agent.invoke(ask(1), config)


def subagents(config):
    def task(query: str) -> str:
        """Hand a task to a subagent."""
        create_agent(scripted(query, "b", "c", ""), TOOLS).invoke(ask("of a subagent"))
        return "The subagent is done."

    model = scripted("s", "a", "task task", "b", "")
    create_agent(model, [*TOOLS, StructuredTool.from_function(task)]).invoke(ask(), config)


def rejected(config):
    review = HumanInTheLoopMiddleware(interrupt_on={"b": True})
    model = scripted("r", "a", "b", "c", "")
    agent = create_agent(model, TOOLS, middleware=[review], checkpointer=InMemorySaver())
    agent.invoke(ask(), config)
    agent.invoke(Command(resume={"decisions": [{"type": "reject"}]}), config)


@pytest.fixture(scope="session")
def exports():
    """For each agent, its `runs` as the SDK lists them, and its ingest `operations`."""
    made = {}
    for agent in (parallel_two_turns, subagents, rejected):
        with LangSmithServer() as server:
            tracer = LangChainTracer(client=server.client(), project_name="p")
            agent({"callbacks": [tracer], **thread()})
        runs = [{"parent_run_id": None, "outputs": None} | run for run in server.runs.values()]
        made[agent.__name__] = json.loads(
            json.dumps({"runs": runs, "operations": server.operations})
        )
    return made
