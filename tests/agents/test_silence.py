"""An agent that goes on with nothing marked is told why, once."""

from typing import Literal

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import wrap_model_call
from langchain_core.language_models import FakeListLLM
from langchain_core.runnables import RunnableLambda
from pydantic import BaseModel

from seqwm_langchain import SampledBackbone, Scheme, Watermark, WatermarkMiddleware
from seqwm_langchain.testing import FakeToolModel
from tests.conftest import seeded_key
from tests.helpers import TOOLS, ask, fake, marked_agent, warnings_in


class Route(BaseModel):
    """Where to go."""

    next: Literal["billing", "support"]


SURE = {"probabilities": {"search": 1.0}, "arguments": lambda name: {"query": "same"}}
AGENTS = {
    "offer its routes as tools": (lambda model: model.with_structured_output(Route), {}, {}),
    "writes its actions as text": (lambda model: model.bind(stop=["Observation"]), {}, {}),
    "turn on tool calling": (lambda model: model.bind_tools(TOOLS), {"turns": 0}, {}),
    "sure of every call": (lambda model: model.bind_tools(TOOLS), SURE, {}),
    "Watermark(exclude=": (lambda model: model.bind_tools(TOOLS), SURE, {"exclude": ["search"]}),
    "default Scheme()": (lambda model: model.bind_tools(TOOLS[:1]), {}, {"scheme": Scheme.paper()}),
}


@pytest.mark.parametrize("way", ["model", "chain"])
@pytest.mark.parametrize("advice", AGENTS)
def test_the_cause_and_the_fix_are_given_once(key, caplog, advice, way):
    build, settings, options = AGENTS[advice]
    mark = Watermark(key, backbone=SampledBackbone(2), on_error="raise", **options)
    if way == "model":
        agent = build(mark.wrap(fake(**settings)))
    else:
        agent = mark.wrap(RunnableLambda(build(fake(**settings)).invoke))
    for number in range(200 if advice == "sure of every call" else 45):
        agent.invoke(str(number))
        assert number > 10 or not warnings_in(caplog)
    [warning] = warnings_in(caplog)
    assert advice in warning


def test_a_router_beside_a_marked_agent_is_no_cause_for_a_warning(mark, caplog):
    marked_agent(mark).invoke(ask())
    mark.wrap(fake()).with_structured_output(Route).batch(["Hi"] * 40)
    assert not warnings_in(caplog)


def test_sure_calls_of_an_agent_that_has_had_doubts_are_none_either(mark, caplog):
    episode = mark.episode()
    for probabilities in [{"search": 0.5, "lookup": 0.5}] + [{"search": 1, "lookup": 0}] * 500:
        episode.record(episode.choose(probabilities))
    assert not warnings_in(caplog)


def test_runs_that_turn_marking_off_are_none_either(mark, caplog):
    mark.wrap(fake()).batch(["Hi"] * 40, {"metadata": {"seqwm": False}})
    assert not warnings_in(caplog)


@pytest.mark.parametrize(
    ("agent", "advice"),
    [
        (RunnableLambda(FakeListLLM(responses=["Action: search"]).invoke), "actions as text"),
        (RunnableLambda(str.upper), "no call to a LangChain chat model"),
    ],
    ids=["completions", "no model"],
)
def test_an_agent_without_a_chat_model_is_told_so(mark, caplog, agent, advice):
    mark.wrap(agent).batch(["Hi"] * 40)
    [warning] = warnings_in(caplog)
    assert advice in warning


def test_a_graph_whose_model_has_another_mark_is_told_so(mark, caplog):
    Watermark(seeded_key(1)).wrap(marked_agent(mark)).batch([ask(number) for number in range(5)])
    [warning] = warnings_in(caplog)
    assert "another Watermark" in warning


@pytest.mark.parametrize("last", [True, False])
def test_a_middleware_that_picks_another_model_after_ours_is_noticed(mark, caplog, last):
    other = fake()
    picking = wrap_model_call(lambda request, handler: handler(request.override(model=other)))
    middleware = [picking, WatermarkMiddleware(mark)][:: 1 if last else -1]
    create_agent(fake(), TOOLS, middleware=middleware).invoke(ask())
    assert mark.stats.marked == 4 * last
    assert ["List it last" in warning for warning in warnings_in(caplog)] == [True] * (not last)


def test_a_model_whose_invoke_goes_around_the_mark_is_noticed(mark, caplog):
    class Gateway(FakeToolModel):
        def invoke(self, *args, **kwargs):
            return fake().invoke(*args, **kwargs)

    marked_agent(mark, Gateway()).invoke(ask())
    [warning] = warnings_in(caplog)
    assert "wrap that one" in warning
