"""`shadow=True` measures what marking would do, and the agent always gets its own draft."""

import itertools
import threading

import pytest
from langchain.agents import create_agent

from seqwm_langchain import InputError, SampledBackbone, Watermark, verify
from seqwm_langchain.agents import background
from tests.agents.scripted import Scripted, results
from tests.helpers import TOOLS, agent_through, ask, fake, lines, warnings_in


def is_trial():
    return threading.current_thread().name.startswith("seqwm")


@pytest.fixture
def shadow(key, trace):
    return Watermark(key, trace=trace, shadow=True, on_error="raise")


@pytest.mark.parametrize("way", ["middleware", "model", "graph"])
@pytest.mark.parametrize("how", ["invoke", "astream"])
async def test_every_model_call_gets_a_line_and_none_is_evidence(shadow, key, trace, way, how):
    agent = agent_through(way, shadow, fake(turns=8), TOOLS[:1])
    if how == "invoke":
        state = agent.invoke(ask())
    else:
        *_, (_, state) = [p async for p in agent.astream(ask(), stream_mode=["messages", "values"])]
    assert shadow.flush(60)

    *steps, answer = sorted(lines(trace), key=lambda line: line["time"])
    assert [line["position"] for line in steps] == list(range(8))
    assert all(len(line["shadow_draws"]["call"]) == line["samples"] == 4 for line in steps)
    assert all(line["tokens"]["extra_output"] == 30 for line in steps)
    assert (answer["kind"], answer["shadow_skip"], answer["node"]) == ("text", "no_call", "model")
    for line in lines(trace):
        assert (line["shadow"], line["unmarked"], line["draws"]) == (True, "shadow", None)
        assert not {"fresh", "context", "fingerprint", "drafts"} & line.keys()
    assert verify(trace, key).p_value == verify(state, key).p_value == 1
    with pytest.raises(InputError, match="shadow"):
        verify(state, key, against=trace)
    assert [path.name for path in trace.parent.iterdir()] == [trace.name]


def test_the_agent_gets_its_own_draft_without_waiting_for_the_trial(key, trace):
    numbers, go_on = itertools.count(), threading.Event()

    def policy(messages, kwargs):
        if results(messages) == 3:
            return "Done."
        is_own = threading.current_thread() is threading.main_thread()
        assert is_own or go_on.wait(60)
        return "search", {"query": "own" if is_own else f"trial {next(numbers)}"}

    mark = Watermark(key, backbone=SampledBackbone(), trace=trace, shadow=True)
    state = create_agent(mark.wrap(Scripted(policy=policy)), TOOLS).invoke(ask())
    assert [m.tool_calls[0]["args"] for m in state["messages"][1:-1:2]] == [{"query": "own"}] * 3
    assert not mark.flush(0)
    go_on.set()
    assert mark.flush(60)
    assert sum("shadow_draws" in line for line in lines(trace)) == 3
    assert next(numbers) == 12


def test_a_trial_that_fails_or_finds_no_room_only_says_so(shadow, trace, caplog, monkeypatch):
    def arguments(name):
        if is_trial():
            raise ConnectionError("Gone.")
        return {"query": "own"}

    model = shadow.wrap(fake(arguments=arguments)).bind_tools(TOOLS)
    assert model.invoke("Hi").tool_calls and shadow.flush(60)
    monkeypatch.setattr(background, "_MOST_WAITING", 0)
    assert model.invoke("Hi").tool_calls
    assert [line["shadow_skip"] for line in lines(trace)] == ["scoring_failed", "shadow_busy"]
    # The error's text might quote a draft that nobody may see.
    assert "ConnectionError" in warnings_in(caplog)[0] and "Gone." not in warnings_in(caplog)[0]


@pytest.mark.parametrize(
    ("backbone", "settings", "reason"),
    [(SampledBackbone(), {"store": True}, "provider_state"), (None, {}, "no_backbone")],
)
def test_what_marking_would_not_send_again_is_not_sent_again(
    key, trace, backbone, settings, reason
):
    asked = []
    model = Scripted(policy=lambda *_: asked.append(1) or ("search", {"query": "x"}))
    mark = Watermark(key, backbone=backbone, trace=trace, shadow=True)
    mark.wrap(model).bind_tools(TOOLS, **settings).invoke("Hi")
    assert mark.flush(60)
    assert (len(asked), lines(trace)[0]["shadow_skip"]) == (1, reason)


def test_a_loop_of_your_own_keeps_its_first_sample(shadow, trace):
    for _ in range(2):
        episode = shadow.episode("The same")
        assert episode.choose_arguments("search", ["own", "b", "c", "d"]) == "own"
        episode.record("search", "own")
    assert [len(line["shadow_draws"]["call"]) for line in lines(trace)] == [4, 4]
    assert [line.get("shadow_skip") for line in lines(trace)] == [None, "repeated_context"]
    assert [line.get("shadow_fresh") for line in lines(trace)] == [None, ["call"]]
