"""What would break a marked agent, or cry wolf, where an unmarked one runs."""

import asyncio
import json
import threading
from functools import reduce
from operator import add

import pytest
from hypothesis import given
from hypothesis import strategies as st
from langchain_core.messages import AIMessageChunk

from seqwm_langchain import MarkingError, SampledBackbone, Scheme, Watermark, verify
from seqwm_langchain.core import actions
from seqwm_langchain.core.reasons import Reason
from tests.agents.scripted import Scripted
from tests.helpers import TOOLS, ask, called, fake, lines, marked_agent, warnings_in


def test_the_chunks_of_whole_runs_add_up_and_their_stamps_still_verify(key, trace):
    chunks, messages = [], []
    for scheme in (Scheme(), Scheme(gamma=0.5)):
        model = fake(probabilities=lambda m: {"search": len(m), "lookup": 2})
        agent = marked_agent(Watermark(key, scheme=scheme, trace=trace), model)
        for mode, part in agent.stream(ask(scheme.gamma), stream_mode=["messages", "values"]):
            chunks += (
                [part[0]] if mode == "messages" and isinstance(part[0], AIMessageChunk) else []
            )
        messages.append(part)
    assert reduce(add, chunks).text == "All done." * 2
    assert verify(messages, key).p_value == pytest.approx(verify(trace, key).p_value)


@pytest.mark.parametrize("depth", [520, 3000])
def test_deep_arguments_are_marked_like_any_others(key, trace, depth):
    numbers = iter(range(99))

    def policy(messages, kwargs):
        return "search", {"query": reduce(lambda inner, _: [inner], range(depth), next(numbers))}

    mark = Watermark(
        key, backbone=SampledBackbone(), trace=trace, keep_drafts=True, on_error="raise"
    )
    assert (
        mark.wrap(Scripted(policy=policy, counts_tokens=False))
        .bind_tools(TOOLS)
        .invoke("Hi")
        .tool_calls
    )
    assert mark.stats.marked == len(lines(trace)) == 1


@given(
    st.recursive(
        st.none() | st.booleans() | st.floats() | st.text(max_size=3),
        lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=3), inner),
        max_leaves=8,
    )
)
def test_a_deep_value_is_written_as_a_shallow_one_is(value):
    assert actions._written_deep([value, value]) == actions.canonical_json([value, value])


@pytest.mark.parametrize("place", ["history_of", "line_and_stamp"])
def test_a_bug_of_ours_logs_its_traceback_once_and_spares_the_agent(
    key, caplog, monkeypatch, place
):
    def broken(*arguments):
        raise KeyError(f"seqwm1-{key._secret.hex()}")

    monkeypatch.setattr(f"seqwm_langchain.agents.stamp.{place}", broken)
    assert len(called(marked_agent(Watermark(key)).invoke(ask())["messages"])) == 4
    [warning] = warnings_in(caplog)
    assert "Traceback" in warning and "in broken" in warning
    assert key._secret.hex() not in caplog.text
    with pytest.raises(MarkingError) as caught:
        marked_agent(Watermark(key, on_error="raise")).invoke(ask())
    assert caught.value.reason is Reason.INTERNAL_ERROR


def test_a_bug_that_a_backbone_caught_logs_its_traceback(key, caplog):
    seen = []

    def probabilities(messages):
        seen.append(1)
        return {"search": 1.0} if len(seen) == 1 else {}["missing"]

    Watermark(key).wrap(fake(probabilities=probabilities)).bind_tools(TOOLS).invoke("Hi")
    assert "in probabilities" in warnings_in(caplog)[0]


def test_reasons_equal_their_strings_and_stamps_hold_plain_ones(mark):
    answer = mark.wrap(fake(temperature=0)).bind_tools(TOOLS).invoke("Hi")
    assert type(answer.response_metadata["seqwm"]["unmarked"]) is str
    assert mark.stats.unmarked[Reason.TEMPERATURE_0] == mark.stats.unmarked["temperature_0"] == 1
    assert json.dumps(Reason.ONE_TOOL) == '"one_tool"'


def test_the_final_answers_of_a_burst_are_no_cause_for_a_warning(mark, caplog):
    model = mark.wrap(fake(turns=1)).bind_tools(TOOLS[:1])
    first = model.invoke("Hi")
    for _ in range(210):
        model.invoke(["Hi", first])
    assert mark.stats.passed_over == {"no_call": 210}
    assert not warnings_in(caplog)


async def test_nor_is_a_burst_that_is_all_at_an_unmarked_node(mark, caplog):
    together = threading.Barrier(30, timeout=60)
    model = mark.wrap(Scripted(policy=lambda messages, kwargs: str(together.wait())))
    await asyncio.to_thread(model.batch, ["Hi"] * 30, {"max_concurrency": 30})
    assert mark.stats.passed_over == {"no_tool_list": 30}
    assert not warnings_in(caplog)
