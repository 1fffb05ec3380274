"""Structured output is an answer and no action, so it passes through."""

from typing import TypedDict

import pytest
from langchain.agents.structured_output import ToolStrategy
from langchain_core.messages import ToolMessage
from langchain_core.runnables import ConfigurableField, RunnableLambda
from langchain_core.tools import StructuredTool
from pydantic import BaseModel

from seqwm_langchain import SampledBackbone, Watermark, WatermarkCallbackHandler
from seqwm_langchain.testing import FakeToolModel
from tests.helpers import NAMES, TOOLS, agent_through, ask, called, fake


class Answer(BaseModel):
    """The final answer."""

    text: str


class verdict(TypedDict):
    """A schema that is not named like a class."""

    text: str


@pytest.fixture
def sampling(key, trace):
    return Watermark(key, backbone=SampledBackbone(), trace=trace, on_error="raise")


def forcing(way, mark, tools, name):
    """A model that is made to call `name`, bound by hand."""
    if way == "wrapped first":
        return mark.wrap(fake()).bind_tools(tools, tool_choice=name)
    bound = fake().bind_tools(tools, tool_choice=name)
    if way == "callback":
        return bound.with_config(callbacks=[WatermarkCallbackHandler(mark)])
    return mark.wrap(bound if way == "bound first" else RunnableLambda(bound.invoke))


BY_HAND = pytest.mark.parametrize("way", ["wrapped first", "bound first", "chain", "callback"])


@pytest.mark.parametrize("way", ["middleware", "model", "graph"])
@pytest.mark.parametrize("how", ["invoke", "ainvoke"])
async def test_the_mark_never_decides_when_to_give_the_structured_answer(mark, way, how):
    drafted = []

    class Watched(FakeToolModel):
        def _next_call(self, messages, kwargs):
            call = super()._next_call(messages, kwargs)
            if kwargs["tool_choice"] == "any":
                drafted.append(call["name"])
            return call

    model = Watched(seed=0, probabilities=dict.fromkeys(NAMES, 1.0) | {"Answer": 3.0})
    agent = agent_through(way, mark, model, response_format=ToolStrategy(Answer))
    made = []
    for number in range(8):
        state = agent.invoke(ask(number)) if how == "invoke" else await agent.ainvoke(ask(number))
        assert isinstance(state["structured_response"], Answer)
        made += called(state["messages"])
    assert [name == "Answer" for name in made] == [name == "Answer" for name in drafted]
    assert mark.stats.unmarked == {"structured_output": 8}
    assert mark.stats.swapped


@pytest.mark.parametrize("configurable", [False, True])
@pytest.mark.parametrize("tools", [[], TOOLS[:1]])
@pytest.mark.parametrize("way", ["middleware", "model", "graph"])
def test_a_response_format_is_written_once(sampling, way, tools, configurable):
    schema = {"title": "reply", "description": "The reply.", "type": "object", "properties": {}}
    model = fake(probabilities={"reply": 1.0})
    if configurable:
        model = model.configurable_fields(turns=ConfigurableField("turns"))
    agent_through(way, sampling, model, tools, response_format=ToolStrategy(schema)).invoke(ask())
    assert sampling.stats.unmarked == {"structured_output": 1}
    assert not sampling.stats.extra_output_tokens


def test_with_structured_output_is_no_action(mark, trace):
    assert isinstance(mark.wrap(fake()).with_structured_output(Answer).invoke("Hi"), Answer)
    chain = RunnableLambda(lambda text: fake().with_structured_output(Answer).invoke(text))
    assert isinstance(mark.wrap(chain).invoke("Hi"), Answer)
    assert isinstance(mark.wrap(fake().with_structured_output(Answer)).invoke("Hi"), Answer)
    assert not trace.exists()


@pytest.mark.parametrize("schema", [Answer, verdict])
@pytest.mark.parametrize("beside", [[], TOOLS], ids=["alone", "beside tools"])
def test_a_schema_that_is_forced_by_hand_is_written_once(sampling, schema, beside):
    name = schema.__name__ if beside else "any"
    forcing("wrapped first", sampling, [*beside, schema], name).invoke("Hi")
    assert sampling.stats.unmarked == {"structured_output": 1}
    assert not sampling.stats.extra_output_tokens


@BY_HAND
@pytest.mark.parametrize("name", ["Bash", Answer.__name__, verdict.__name__])
def test_a_forced_tool_is_no_schema_whatever_classes_the_program_has(sampling, way, name):
    tool = StructuredTool.from_function(TOOLS[0].func, name=name, description="Run it.")
    forcing(way, sampling, [tool], name).invoke("Hi")
    assert sampling.stats.marked == 1


def test_a_class_whose_calls_are_run_is_a_tool(sampling):
    model = forcing("wrapped first", sampling, [Answer], "Answer")
    first = model.invoke("Hi")
    model.invoke(["Hi", first, ToolMessage("Done.", tool_call_id=first.tool_calls[0]["id"])])
    assert (sampling.stats.marked, sampling.stats.unmarked) == (1, {"structured_output": 1})
