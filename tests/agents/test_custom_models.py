"""Models that people write themselves, and models that are put together at run time."""

import random
import uuid

import pytest
from langchain.agents import create_agent
from langchain.chat_models import init_chat_model
from langchain_core.callbacks import UsageMetadataCallbackHandler
from langchain_core.language_models import BaseChatModel, ParrotFakeChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.prompts import ChatPromptTemplate
from langchain_core.runnables import ConfigurableField, RunnableLambda

from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain import SampledBackbone, Watermark
from seqwm_langchain.testing import FakeToolModel
from tests.helpers import NAMES, TOOLS, agent_through, ask, called, fake, traced, warnings_in

WAYS = pytest.mark.parametrize("way", ["middleware", "model", "graph"])


@pytest.fixture
def sampling(key, trace):
    return Watermark(key, backbone=SampledBackbone(), trace=trace, on_error="raise")


@WAYS
@pytest.mark.parametrize("kind", ["init_chat_model", "fields", "alternatives"])
def test_a_configurable_model_is_marked(mark, way, kind):
    with SimulatedVLLM(dict.fromkeys(NAMES, 1.0), turns=4) as server:
        model = {
            "init_chat_model": lambda: init_chat_model(
                "openai:toy", base_url=server.url, api_key="none", configurable_fields=["top_p"]
            ),
            "fields": lambda: fake().configurable_fields(turns=ConfigurableField("turns")),
            "alternatives": lambda: fake().configurable_alternatives(ConfigurableField("llm")),
        }[kind]()
        agent_through(way, mark, model).invoke(ask())
    assert mark.stats.marked == 4


@WAYS
def test_a_models_own_invoke_still_runs(mark, way):
    seen = set()

    class Redacting(FakeToolModel):
        def invoke(self, messages, *args, **kwargs):
            return super().invoke([("user", "redacted"), *messages[1:]], *args, **kwargs)

        def _answer(self, messages, kwargs):
            seen.add(messages[0].text)
            return super()._answer(messages, kwargs)

    agent_through(way, mark, Redacting()).invoke(ask("secret"))
    assert (seen, mark.stats.marked) == ({"redacted"}, 3)


class HomeMade(BaseChatModel):
    """Keeps its tools in a field, cannot stream, and reports to its run manager."""

    names: list = []  # noqa: RUF012

    @property
    def _llm_type(self):
        return "home-made"

    def bind_tools(self, tools, **kwargs):
        return self.model_copy(update={"names": [tool.name for tool in tools]})

    def _generate(self, messages, stop=None, run_manager=None, **kwargs):
        run_manager.on_text("Thinking.")
        call = {
            "name": random.choice(self.names),
            "args": {"query": uuid.uuid4().hex},
            "id": str(len(messages)),
        }
        message = AIMessage("", tool_calls=[call] if len(messages) < 8 else [])
        return ChatResult(generations=[ChatGeneration(message=message)])


@pytest.mark.parametrize("way", ["middleware", "model"])
def test_a_model_that_keeps_its_tools_to_itself_is_marked(sampling, way):
    agent_through(way, sampling, HomeMade()).invoke(ask())
    assert sampling.stats.marked == 4


def test_a_callback_cannot_see_such_tools_and_says_so(sampling, caplog):
    agent_through("graph", sampling, HomeMade()).invoke(ask())
    assert sampling.stats.unmarked == {"no_tool_list": 4}
    assert "Wrap the model" in warnings_in(caplog)[0]


@WAYS
def test_the_drafts_of_a_model_that_delegates_stay_hidden(sampling, trace, way):
    inner = fake()

    class Router(FakeToolModel):
        def _should_stream(self, **kwargs):
            return False

        def _answer(self, messages, kwargs):
            return inner.invoke(messages, **kwargs)

    parts = agent_through(way, sampling, Router()).stream(ask(), stream_mode="messages")
    assert called(message for message, _ in parts) == traced(trace)
    assert len(traced(trace)) == 4


@pytest.mark.parametrize("kind", ["chain", "graph"])
def test_something_wrapped_inside_a_run_keeps_that_runs_callbacks(mark, kind):
    chain = ChatPromptTemplate([("placeholder", "{messages}")]) | fake().bind_tools(TOOLS)
    inner = mark.wrap(chain if kind == "chain" else create_agent(fake(), TOOLS))
    usage = UsageMetadataCallbackHandler()
    RunnableLambda(lambda inputs: inner.invoke(inputs)).invoke(ask(), {"callbacks": [usage]})
    assert usage.usage_metadata and mark.stats.marked


def test_a_copy_of_a_wrapped_model_takes_its_changes(mark):
    mark.wrap(fake()).model_copy(update={"temperature": 0}).bind_tools(TOOLS).invoke("Hi")
    assert mark.stats.unmarked == {"temperature_0": 1}


def test_an_answer_that_is_no_ai_message_passes_through(mark):
    assert mark.wrap(ParrotFakeChatModel()).invoke("Hi").type == "human"
