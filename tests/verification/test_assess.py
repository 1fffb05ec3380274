"""`assess`, on the shadow runs of real LangGraph agents."""

import json
import random

import pytest
from langchain_core.messages import HumanMessage
from pydantic import BaseModel

from benchmarks.detection.assessing import SIMULATED, Doubting, compared
from seqwm_langchain import InputError, Key, SampledBackbone, Watermark
from seqwm_langchain.verification.assessment.assess import assess
from tests.conftest import seeded_key
from tests.helpers import ask, fake, lines, marked_agent


def run(trace, conversations=4, model=None, **settings):
    mark = Watermark(seeded_key(0), trace=trace, **{"shadow": True} | settings)
    agent = marked_agent(mark, model or fake(turns=3))
    for number in range(conversations):
        agent.invoke(ask(number))
        mark.flush()
    return mark


@pytest.fixture(autouse=True)
def one_throwaway_key(monkeypatch):
    """A shadow draws under a random key, which would move the forecasts a little."""
    monkeypatch.setattr(Key, "generate", lambda: seeded_key("shadow"))


@pytest.mark.parametrize(("agent", "budget"), [*zip(SIMULATED, (None, 1.0), strict=True)])
def test_the_forecast_of_30_conversations_holds_for_a_marked_run(agent, budget, tmp_path):
    found = [*compared(SIMULATED[agent], tmp_path, budget, conversations=45, alpha=0.01, trials=10)]

    assert len(found) == (3 if budget else 4)
    for what, forecast, measured in found:
        factor = 1.15 if what == "extra tokens" else 1.5
        assert 1 / factor <= forecast / measured <= factor, what


def test_each_node_and_tool_gets_its_share_its_reasons_and_its_tokens(trace):
    model = Doubting(seed=0, turns=3, probabilities={"search": 1.0}, argument_doubt=0.5)
    run(trace, 8, model, backbone=SampledBackbone())
    written = lines(trace)
    differing = sum(len(line.get("shadow_draws", {}).get("call", ())) > 1 for line in written)

    found = assess(trace)

    search, answers = found.rows
    assert (found.shadow, found.conversations, found.model_calls, found.calls) == (True, 8, 32, 24)
    assert (search.node, search.tool, search.model_calls) == ("model", "search", 24)
    assert (search.markable, search.skipped) == (differing / 24, {"no_doubt": 24 - differing})
    assert search.doubt == pytest.approx(differing / 24 * 1.386, rel=0.01)
    assert search.extra_tokens == 3 * search.tokens
    assert (answers.tool, answers.markable, answers.skipped) == ("", 0, {"no_call": 8})
    assert [each.budget for each in found.forecasts] == [None, 0.25, 0.1, 0.05, 0.02]
    assert all(each.extra_share <= each.budget for each in found.forecasts[1:])
    assert "few conversations" in found.warnings[0]


def test_the_recommended_line_runs(trace, key, tmp_path, monkeypatch):
    run(trace, backbone=SampledBackbone(), label="acme")
    monkeypatch.chdir(tmp_path)

    line = assess(trace).recommendation

    mark = eval(line, {"Watermark": Watermark, "key": key, "label": lambda config: "acme"})
    assert mark.budget and mark.keep_drafts and "label=label" in line


def test_a_marked_trace_is_a_health_check_that_counts_what_was_passed_over(trace):
    mark = run(trace, 12, shadow=False, backbone=SampledBackbone(), budget=0.5)

    found = assess(trace)

    [forecast] = found.forecasts
    skipped = [row.skipped for row in found.rows]
    assert not found.shadow and "had a budget" in found.warnings[-1]
    assert sum(each.get("budget", 0) for each in skipped) == mark.stats.unmarked["budget"] > 0
    assert sum(each.get("no_call", 0) for each in skipped) == 11  # The last has no line after it.
    assert forecast.extra_share == pytest.approx(mark.stats.extra_share, rel=0.05)


def test_an_agent_at_temperature_0_is_told_which_tool_to_heat(trace):
    run(trace, model=fake(temperature=0, probabilities={"search": 1.0}))

    found = assess(trace)

    assert (found.markable, found.forecasts[0].own_trace) == (0, None)
    assert 'sample_arguments={"search": 0.7}' in found.recommendation


def test_a_router_is_told_to_mark_its_structured_answers(trace, key):
    class Route(BaseModel):
        to: str

    mark = Watermark(key, trace=trace, shadow=True)
    router = mark.wrap(fake()).with_structured_output(Route)
    for number in range(3):
        router.invoke([HumanMessage(f"Request {number}")])
    mark.flush()

    found = assess(trace)

    assert (found.conversations, found.rows[0].skipped) == (3, {"structured_output": 3})
    assert 'also=["structured"]' in found.recommendation


def test_repeats_count_only_against_the_trace(trace, key):
    mark, rng = Watermark(key, trace=trace), random.Random(0)
    for _ in range(200):
        episode = mark.episode("always the same", rng=rng)
        episode.record("sql", episode.choose_arguments("sql", [{"q": 1}, {"q": 2}]))

    found = assess(trace)

    [forecast] = found.forecasts
    assert found.rows[0].repeated == 199
    assert forecast.against.calls < 15 < 1000 < forecast.own_trace.calls
    assert forecast.extra_share is None and "no token counts" in found.warnings[0]


def test_many_conversations_with_few_marked_calls_are_said_to_be_too_few(trace, key):
    mark = Watermark(key, trace=trace)
    for number in range(30):
        episode = mark.episode(f"Request {number}")
        episode.record("sql", episode.choose_arguments("sql", [{"q": 0}, {"q": number % 2}]))

    assert "Only 15 model calls" in assess(trace).warnings[0]


def test_a_busy_shadow_changes_no_forecast(trace):
    run(trace, 12, backbone=SampledBackbone())
    written = lines(trace)
    busy = {"shadow_skip": "shadow_busy", "shadow_draws": None}
    tried = [n for n, line in enumerate(written) if line.get("shadow_draws")]
    thinned = [line | busy if n in tried[::2] else line for n, line in enumerate(written)]

    whole, part = assess(written, budgets=[]), assess(thinned, budgets=[])

    assert part.forecasts[0].extra_share == pytest.approx(whole.forecasts[0].extra_share)
    assert part.forecasts[0].own_trace == whole.forecasts[0].own_trace


class TestBadInput:
    @pytest.fixture
    def text(self, trace):
        run(trace, 2)
        return trace.read_text()

    def test_a_trace_given_twice_or_among_other_output_counts_once(self, text, trace):
        trace.write_text(f'Serving on :8000\n{text}{{"level": "info"}}\n{text}{text[:40]}')

        found = assess(trace, budgets=[])

        assert found.model_calls == 8 and "line 19" in found.warnings[0]

    @pytest.mark.parametrize(
        ("edit", "cause"),
        [
            (lambda text: text[:40] + "\n" + text, "line 1: it is not JSON"),
            (lambda text: text.replace('"position":0', '"position":-1'), "damaged"),
            (lambda text: text.replace('"seqwm":1', '"seqwm":2'), "later release"),
            (lambda text: text.replace('"shadow":true', '"shadow":false', 1), "on its own"),
            (lambda text: json.dumps({"messages": []}), "shadow=True"),
            (lambda text: "", "holds no trace line"),
        ],
    )
    def test_it_is_refused_by_cause(self, edit, cause, text, trace):
        trace.write_text(edit(text))
        with pytest.raises(InputError, match=cause):
            assess(trace)

    @pytest.mark.parametrize("budgets", [[-1], ["0.1"], 0.1, [float("nan")]])
    def test_a_bad_budget_is_named(self, budgets):
        with pytest.raises(InputError, match="`budgets`"):
            assess("never read", budgets=budgets)
