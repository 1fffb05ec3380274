"""What the callback relies on in LangChain. These fail first if a release changes it."""

import subprocess
import sys

import pytest
from langchain.agents import create_agent
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import HumanMessage
from langchain_core.runnables import RunnableLambda

from seqwm_langchain import MarkingError, WatermarkCallbackHandler
from seqwm_langchain.testing import FakeToolModel
from tests.helpers import TOOLS, ask, called, fake


@pytest.mark.parametrize("method", ["invoke", "batch", "stream", "ainvoke", "abatch", "astream"])
async def test_every_way_to_call_a_model_is_steered(mark, method):
    call = getattr(fake().bind_tools(TOOLS), method)
    answer = call(
        ["Hi"] if "batch" in method else "Hi", {"callbacks": [WatermarkCallbackHandler(mark)]}
    )
    if method == "astream":
        answer = [chunk async for chunk in answer]
    assert list(await answer if method in ("ainvoke", "abatch") else answer)
    assert mark.stats.marked == 1


def test_runs_without_the_handler_are_as_they_were(mark):
    before = create_agent(fake(), TOOLS).invoke(ask())["messages"]
    WatermarkCallbackHandler(mark)
    after = create_agent(fake(), TOOLS).invoke(ask())["messages"]
    assert called(after) == called(before)
    assert [m.response_metadata for m in after] == [m.response_metadata for m in before]


def test_a_changed_langchain_fails_loudly(mark, monkeypatch):
    monkeypatch.setattr(BaseChatModel, "generate", lambda self, prompts: None)
    with pytest.raises(MarkingError, match=r"generate has changed.*WatermarkMiddleware"):
        WatermarkCallbackHandler(mark)


def test_a_call_that_goes_around_the_interception_is_noticed(mark):
    config = {"callbacks": [WatermarkCallbackHandler(mark)]}

    class Unusual(FakeToolModel):
        generate = BaseChatModel.generate.__wrapped__

    with pytest.raises(MarkingError, match="went around"):
        Unusual().bind_tools(TOOLS).invoke("Hi", config)


def test_the_other_ways_in_patch_nothing():
    script = """
from langchain_core.language_models import BaseChatModel
from seqwm_langchain import *
from tests.helpers import *
mark = Watermark(Key.generate())
recorder = WatermarkCallbackHandler(mark, steer=False)
marked_agent(mark, mark.wrap(fake())).invoke(ask(), {"callbacks": [recorder]})
print(mark.stats.marked, hasattr(BaseChatModel.generate, "__wrapped__"))
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert output.stdout.split() == ["4", "False"], output.stderr


OWN = {"callbacks": [BaseCallbackHandler()], "metadata": {"team": "a"}}
WITH_THEIR_OWN = {
    "invoke": lambda bound: bound.bound.invoke("Hi", OWN, **bound.kwargs),
    "stream": lambda bound: list(bound.bound.stream("Hi", OWN, **bound.kwargs)),
    "with_config": lambda bound: bound.with_config(OWN).invoke("Hi"),
    "generate": lambda bound: bound.bound.generate([[HumanMessage("Hi")]], **bound.kwargs),
}


@pytest.mark.parametrize("on", [True, False])
@pytest.mark.parametrize("how", WITH_THEIR_OWN)
def test_a_call_with_a_config_of_its_own_still_follows_its_run(mark, how, on):
    run = mark.wrap(RunnableLambda(WITH_THEIR_OWN[how]))
    run.invoke(fake().bind_tools(TOOLS), {"metadata": {"seqwm": on}})
    assert (mark.stats.marked, mark.stats.unmarked["disabled"]) == (on, not on)
