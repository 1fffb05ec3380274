"""A marked model is its model to all other code."""

import copy
import gc
import hashlib
import inspect
import json
import pickle
import warnings

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import SummarizationMiddleware
from langchain_core.caches import InMemoryCache
from langchain_core.language_models import FakeMessagesListChatModel
from langchain_core.load import dumpd, dumps
from langchain_core.messages import AIMessage
from langchain_core.prompts import ChatPromptTemplate
from langchain_core.runnables import ConfigurableField
from langchain_core.tracers.run_collector import RunCollectorCallbackHandler
from langgraph.checkpoint.memory import InMemorySaver

from seqwm_langchain import Watermark, WatermarkMiddleware
from seqwm_langchain.testing import FakeToolModel
from tests.helpers import TOOLS, agent_through, ask, fake, thread, warnings_in
from tests.providers.server import PROVIDERS
from tests.providers.wire import ANSWER_TOKENS, PROMPT_TOKENS

WAYS = pytest.mark.parametrize("way", ["middleware", "model", "graph"])


@pytest.mark.parametrize("provider", PROVIDERS)
def test_it_looks_like_its_model(server, mark, provider):
    model = server.model(provider)
    marked = mark.wrap(model)
    assert isinstance(marked, type(model))
    for look in (dumpd, repr, dict, lambda m: (m.profile, m.get_name(), type(m).__module__)):
        assert look(marked) == look(model)
    for name in ("bind_tools", "with_structured_output", "generate", "stream", "astream"):
        assert inspect.signature(getattr(marked, name)) == inspect.signature(getattr(model, name))


COPIES = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "model_copy": lambda model: model.model_copy(update={"turns": 9}, deep=True),
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "its class": lambda model: type(model)(**dict(model)),
    "configured": lambda model: model.configurable_fields(
        turns=ConfigurableField("turns")
    ).with_config(configurable={"turns": 9}),
    "with_fallbacks": lambda model: model.with_fallbacks([fake()]),
}


@pytest.mark.parametrize("how", COPIES)
def test_a_copy_is_marked_too(mark, how):
    model = fake()
    COPIES[how](mark.wrap(model)).bind_tools(TOOLS).invoke("Hi")
    assert (mark.stats.marked, model.turns) == (1, 4)


def test_a_marked_chain_dumps_as_the_chain(server, mark):
    chain = ChatPromptTemplate([("user", "{request}")]) | server.model("chat")
    assert dumpd(copy.copy(mark).wrap(chain)) == dumpd(chain)


def test_a_pickle_that_outlives_its_mark_says_that_it_is_unmarked(key, caplog):
    data = pickle.dumps(Watermark(key).wrap(fake()))
    for _ in range(2):  # The class goes first, and then its mark.
        gc.collect()
    assert type(pickle.loads(data)) is FakeToolModel
    assert "wrap the model again" in warnings_in(caplog)[0]


@WAYS
def test_the_key_is_in_no_dump_pickle_checkpoint_or_traced_run(server, mark, key, tmp_path, way):
    saver, collector = InMemorySaver(), RunCollectorCallbackHandler()
    agent = agent_through(way, mark, server.model("chat"), checkpointer=saver)
    agent.invoke(ask(), thread() | {"callbacks": [collector]})
    marked = mark.wrap(server.model("chat"))
    texts = [dumps(marked), dumps(agent), repr(vars(marked)), repr(marked.model_dump())]
    runs = list(collector.traced_runs)
    for run in runs:
        runs += run.child_runs
        texts.append(repr(vars(run)))
    found = "".join(texts).encode() + pickle.dumps([dict(saver.blobs), mark.wrap(fake())])
    key.save(tmp_path / "key")
    text = (tmp_path / "key").read_text().strip()
    secret = hashlib.sha256(b"test key 0").digest()
    assert not any(each in found for each in (text.encode(), secret, repr(secret)[2:-1].encode()))
    with pytest.raises(TypeError, match="holds the key"):
        pickle.dumps(mark)
    spent = {"input_tokens": PROMPT_TOKENS, "output_tokens": 3 * ANSWER_TOKENS}
    assert [repr(spent) in repr(run.outputs) for run in runs if run.run_type == "llm"] == [
        True,
        False,
    ]


def test_a_model_keeps_its_own_state_and_its_clients(mark):
    closed = []

    class Closing(FakeMessagesListChatModel):
        seed: int = 0

        def __del__(self):
            closed.append(True)

    model = Closing(responses=[AIMessage("One"), AIMessage("Two"), AIMessage("Three")])
    assert [mark.wrap(model).invoke("Hi").text for _ in range(2)] == ["One", "Two"]
    gc.collect()
    assert (model.i, closed) == (2, [])


def test_a_cache_holds_the_marked_answer_and_never_a_draft(server, mark):
    model = server.model("anthropic", cache=InMemoryCache())
    first, again = (mark.wrap(model).bind_tools(TOOLS).invoke("Hi") for _ in range(2))
    assert (first.tool_calls, len(server.requests)) == (again.tool_calls, 4)
    assert "seqwm" not in model.bind_tools(TOOLS).invoke("Hi").response_metadata


@WAYS
def test_anthropics_prompt_caching_applies(server, mark, way):
    caching = pytest.importorskip("langchain_anthropic.middleware").AnthropicPromptCachingMiddleware
    middleware = [WatermarkMiddleware(mark)] * (way == "middleware")
    middleware.append(caching(unsupported_model_behavior="raise"))
    model = server.model("anthropic")
    agent_through(way.replace("middleware", ""), mark, model, middleware=middleware).invoke(ask())
    assert ["cache_control" in json.dumps(body) for body in server.requests] == [True] * 5


@WAYS
def test_a_deep_agents_attachment_arrives(server, mark, way):
    create = pytest.importorskip("deepagents").create_deep_agent
    model = server.model("responses", model="gpt-5")
    agent = create(
        mark.wrap(model) if way == "model" else model,
        TOOLS,
        middleware=[WatermarkMiddleware(mark)] * (way == "middleware"),
    )
    kind = "application/vnd.openxmlformats-officedocument.wordprocessingml.document"
    file = {"type": "file", "base64": "bm90ZXM=", "filename": "notes.docx", "mime_type": kind}
    (mark.wrap(agent) if way == "graph" else agent).invoke({"messages": [("user", [file])]})
    assert ["bm90ZXM=" in json.dumps(body) for body in server.requests] == [True] * 5


def test_a_supervisor_still_forbids_parallel_calls(server, mark):
    create = pytest.importorskip("langgraph_supervisor").create_supervisor
    worker = create_agent(fake(), name="worker")
    with warnings.catch_warnings(action="ignore"):
        create([worker], model=mark.wrap(server.model("chat")), tools=TOOLS).compile().invoke(ask())
    assert [body["parallel_tool_calls"] for body in server.requests] == [False] * 3


@pytest.mark.parametrize("provider", ["chat", "anthropic"])
def test_summarization_does_not_fire_early(server, mark, provider):
    model = server.model(provider)
    limit = PROMPT_TOKENS + 2 * ANSWER_TOKENS
    summaries = SummarizationMiddleware(model, trigger=("tokens", limit), keep=("messages", 1))
    agent_through("middleware", mark, model, middleware=[summaries]).invoke(ask())
    assert all("tools" in body for body in server.requests)
