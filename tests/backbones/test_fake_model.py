"""Doubt about arguments in `FakeToolModel`."""

from collections import Counter

import pytest
from langchain_core.messages import convert_to_openai_messages

from seqwm_langchain import Watermark, verify
from tests.helpers import TOOLS, ask, fake, lines, marked_agent


def test_an_agent_with_one_tool_is_detected_from_its_bare_transcript(mark, key):
    state = marked_agent(mark, fake(turns=30), TOOLS[:1]).invoke(ask())

    assert verify(convert_to_openai_messages(state["messages"]), key).p_value < 1e-5
    assert (mark.stats.marked, mark.stats.swapped) == (30, 0)


def test_the_samples_differ_at_the_given_share_of_turns(mark, trace):
    model = mark.wrap(fake(argument_doubt=0.3)).bind_tools(TOOLS[:1])
    for number in range(200):
        model.invoke(str(number))

    distinct = Counter(len(line["draws"]["call"]) for line in lines(trace))
    assert distinct.keys() == {1, 4} and 45 < distinct[4] < 75


@pytest.mark.parametrize(
    ("model", "options"), [({"samples": 1}, {}), ({"temperature": 0}, {"temperature": 1})]
)
def test_names_alone_are_marked_with_one_sample_or_at_temperature_0(model, options, key, trace):
    marked_agent(Watermark(key, trace=trace, **options), fake(**model)).invoke(ask())

    assert [list(line["draws"]) for line in lines(trace)] == [["tool"]] * 4
