"""Unusual turns, and other middleware around the mark."""

import pytest
from langchain.agents.middleware import (
    LLMToolSelectorMiddleware,
    ModelFallbackMiddleware,
    ModelRetryMiddleware,
    wrap_model_call,
)
from langchain_core.caches import InMemoryCache
from langchain_core.messages import AIMessage

from seqwm_langchain import Watermark, verify
from seqwm_langchain.testing import FakeToolModel
from tests.conftest import seeded_key
from tests.helpers import (
    NAMES,
    TOOLS,
    agent_through,
    ask,
    assert_keyed,
    called,
    fake,
    lines,
    make_tools,
    marked_agent,
    traced,
)


class Flaky(FakeToolModel):
    """Fails on every other turn's draft."""

    tries: list = []  # noqa: RUF012

    def _answer(self, messages, kwargs):
        if kwargs.get("tool_choice") not in NAMES:
            self.tries.append(True)
            if len(self.tries) % 2:
                raise ConnectionError("The model is down.")
        return super()._answer(messages, kwargs)


@pytest.mark.parametrize(
    "rescue",
    [ModelRetryMiddleware(initial_delay=0, jitter=False), ModelFallbackMiddleware(fake(turns=12))],
    ids=["retry", "fallback"],
)
def test_a_failed_model_call_is_retried_and_recorded_once(mark, key, trace, rescue):
    state = marked_agent(mark, Flaky(turns=12, seed=2), middleware=[rescue]).invoke(ask())
    assert traced(trace) == called(state["messages"])
    assert mark.stats.marked == 12
    assert_keyed(trace, key, streams=1)


@pytest.mark.parametrize("way", ["middleware", "graph"])
def test_only_the_tools_that_a_selector_kept_compete(mark, trace, way):
    picker = fake(arguments=lambda name: {"tools": ["search", "recall"]})
    selector = LLMToolSelectorMiddleware(model=picker)
    agent = agent_through(way, mark, fake(turns=8), middleware=[selector])
    agent.invoke(ask())
    assert [line["offered"] for line in lines(trace)] == [["search", "recall"]] * 8
    assert set(traced(trace)) == {"search", "recall"}


def test_a_tool_list_that_changes_is_followed(mark, key, trace):
    @wrap_model_call
    def rotate(request, handler):
        start = len(request.messages) // 2 % 4
        return handler(request.override(tools=TOOLS[start : start + 3]))

    marked_agent(mark, fake(turns=24), middleware=[rotate]).invoke(ask())
    assert all(line["calls"][0][0] in line["offered"] for line in lines(trace))
    assert len({tuple(line["offered"]) for line in lines(trace)}) == 4
    assert verify(trace, key).verdict == "detected"


def test_a_forced_tool_stays_and_its_arguments_are_marked(mark):
    answer = mark.wrap(fake()).bind_tools(TOOLS, tool_choice="recall").invoke("Hi")
    assert called([answer]) == ["recall"]
    assert list(answer.response_metadata["seqwm"]["draws"]) == ["call"]


def test_parallel_calls_all_run_and_all_enter_the_history(mark, key, trace):
    tools = make_tools(ran=(ran := []))
    state = marked_agent(mark, fake(turns=12, parallel=3), tools).invoke(ask())
    assert traced(trace) == called(state["messages"])
    assert sorted(name for name, _ in ran) == sorted(traced(trace))
    assert_keyed(trace, key, streams=1)


def test_a_winner_elsewhere_in_a_parallel_draft_moves_first(mark):
    draft = [{"name": name, "args": {"query": name}, "id": name} for name in NAMES]

    class CallsAll(FakeToolModel):
        def _answer(self, messages, kwargs):
            return AIMessage("", tool_calls=draft)

    for number in range(6):
        calls = mark.wrap(CallsAll()).bind_tools(TOOLS).invoke(str(number)).tool_calls
        assert sorted((c["id"], c["args"]["query"]) for c in calls) == sorted(
            zip(NAMES, NAMES, strict=True)
        )
    assert mark.stats.swapped


def test_an_excluded_tool_is_never_swapped_in_or_out(key):
    drafted = []

    class Watched(FakeToolModel):
        def _next_call(self, messages, kwargs):
            call = super()._next_call(messages, kwargs)
            if call and not kwargs["tool_choice"]:
                drafted.append(call["name"])
            return call

    mark = Watermark(key, exclude=[TOOLS[0]])
    made = called(marked_agent(mark, Watched(seed=0, turns=40)).invoke(ask())["messages"])
    assert [name == "search" for name in made] == [name == "search" for name in drafted]
    assert mark.stats.unmarked == {"excluded": made.count("search")}


def test_non_ascii_arguments_reach_the_tool_and_the_verifier(mark, key, trace):
    texts = (f"Zürich 東京 🙂 \u2028 {number}" for number in range(100))
    model = fake(turns=12, arguments=lambda name: {"query": next(texts)})
    state = marked_agent(mark, model, make_tools(ran=(ran := []))).invoke(ask("東京"))
    assert all(query.startswith("Zürich 東京 🙂") for _, query in ran)
    assert verify(state, key).p_value == pytest.approx(verify(trace, key).p_value)
    assert_keyed(trace, key, streams=1)


@pytest.mark.parametrize(
    ("fields", "unmarked"),
    [
        ({"invalid_tool_calls": [{"name": "search", "args": "{", "id": "1"}]}, {}),
        ({"tool_calls": [{"name": "invented", "args": {}, "id": "1"}]}, {"unknown_tool": 1}),
        (
            {
                "tool_calls": [{"name": "search", "args": {}, "id": "1"}],
                "invalid_tool_calls": [{"name": "recall", "args": "{", "id": "2"}],
            },
            {"invalid_call": 1},
        ),
    ],
    ids=["broken", "invented", "half broken"],
)
def test_an_invalid_call_passes_through(mark, fields, unmarked):
    draft = AIMessage("", **fields)

    class Clumsy(FakeToolModel):
        def _answer(self, messages, kwargs):
            return draft.model_copy()

    answer = mark.wrap(Clumsy()).bind_tools(TOOLS).invoke("Hi")
    assert (answer.tool_calls, answer.invalid_tool_calls) == (
        draft.tool_calls,
        draft.invalid_tool_calls,
    )
    assert mark.stats.unmarked == unmarked


def test_a_cached_answer_serves_only_the_mark_that_made_it(mark):
    model, other = fake(cache=InMemoryCache()), Watermark(seeded_key(1))
    first, again = (mark.wrap(model).bind_tools(TOOLS).invoke("Hi") for _ in range(2))
    other.wrap(model).bind_tools(TOOLS).invoke("Hi")
    assert first.tool_calls == again.tool_calls
    assert (mark.stats.marked, other.stats.marked) == (1, 1)
