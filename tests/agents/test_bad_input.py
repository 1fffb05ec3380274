"""What would lose the mark, or an exclusion, in silence is refused or understood."""

import pytest
from langchain_core.messages import AIMessage

from seqwm_langchain import InputError, Watermark
from tests.helpers import TOOLS

QUERY = {"query": "Emma"}


@pytest.mark.parametrize(
    ("sample", "advice"),
    [
        ({"name": "search", "args": QUERY, "id": "1"}, "only its arguments"),
        ({"id": "1", "function": {"name": "search", "arguments": "{}"}}, "only its arguments"),
        ({"type": "tool_use", "name": "search", "input": QUERY}, "only its arguments"),
        (AIMessage("Emma"), "model_dump"),
    ],
)
def test_a_sample_that_is_not_the_arguments_is_refused(mark, sample, advice):
    with pytest.raises(InputError, match=advice):
        mark.episode().choose_arguments("search", [QUERY, sample])


@pytest.mark.parametrize("sample", [{"name": "ls", "args": ["-l"]}, {"function": "sum"}, "ls -l"])
def test_arguments_that_only_resemble_a_call_are_taken(mark, sample):
    assert mark.episode().choose_arguments("run", [sample, sample]) == sample


def search():
    """A plain function that serves as a tool."""


@pytest.mark.parametrize("exclude", ["search", search, TOOLS[0], TOOLS[:1], iter(["search"])])
def test_one_tool_may_be_excluded_in_any_form(key, exclude):
    assert Watermark(key, exclude=exclude).exclude == {"search"}


@pytest.mark.parametrize("setting", ["exclude", "repeatable"])
def test_what_is_no_list_is_refused_by_its_setting(key, setting):
    with pytest.raises(InputError, match=f"`{setting}` must be a list"):
        Watermark(key, **{setting: True})
