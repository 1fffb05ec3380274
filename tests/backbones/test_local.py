"""The embedded model, with real models."""

import pytest

from seqwm_langchain import InputError, LocalChatModel
from seqwm_langchain.backbones.local.language_model import load
from tests.helpers import TOOLS, ask, called, lines, marked_agent

pytest.importorskip("transformers")
SMALL = "google/flan-t5-small"


def test_an_agent_is_marked_and_comes_to_an_answer(mark, trace):
    state = marked_agent(mark, LocalChatModel(model=SMALL, seed=0), TOOLS[:3]).invoke(ask())
    assert mark.stats.marked == len(called(state["messages"])) > 0
    assert all(0 < line["probability"] < 1 for line in lines(trace))
    assert not state["messages"][-1].tool_calls


def test_a_menu_longer_than_the_alphabet_still_finds_the_answer():
    options = [f"{number} bricks" for number in range(29)] + ["Paris"]
    masses = load("google/flan-t5-base").choose("What is the capital of France?", options)
    assert sum(masses) == pytest.approx(1)
    assert max(masses) == masses[-1]


def test_a_causal_model_gives_a_distribution():
    masses = load("distilbert/distilgpt2").choose("Pick one.", ["tea", "coffee", "water"])
    assert sum(masses) == pytest.approx(1)
    assert len(set(masses)) == 3


def test_a_folder_without_a_model_is_refused(tmp_path):
    with pytest.raises(InputError, match="Cannot load the model"):
        LocalChatModel(model=str(tmp_path))
