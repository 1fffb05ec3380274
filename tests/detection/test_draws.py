"""Scoring both draws: against losers, from a bare log, and from names alone."""

import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.detection import literal as reference
from benchmarks.detection import views
from benchmarks.workloads import OneTool
from seqwm_langchain import Monitor, Scheme, Watermark
from seqwm_langchain.core.actions import Draws
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.statistic import PRICES, combined
from seqwm_langchain.detection.total import Total
from seqwm_langchain.detection.verdict import judge, judge_each
from tests.conftest import seeded_key
from tests.detection.logs import judged, play, uniform

p_values = st.floats(1e-300, 1)


def one_tool(key, calls, seed=0):
    return OneTool(0.8).run(Watermark(key), calls, random.Random(seed))


def bare(key, calls, seed=0):
    return views.without_probabilities(one_tool(key, calls, seed))


def as_estimated(streams):
    return views.changed(streams, lambda t: replace(t, draws=None, estimate=t.draws.tool))


def test_two_p_values_combine_into_a_uniform_one():
    found = combined(*np.random.default_rng(0).random((2, 400_000)))

    for alpha in (0.9, 0.5, 0.1, 0.01, 0.001):
        assert stats.binomtest(int((found <= alpha).sum()), len(found), alpha).pvalue > 0.001


@given(p_values, p_values)
def test_combining_costs_no_more_than_its_price(first, second):
    [found] = combined(np.array([first]), np.array([second]))

    assert 0 < found <= 1.000001 * min(PRICES[0] * first, PRICES[1] * second)


def test_losers_about_double_the_evidence(key):
    streams = play(key, 60)
    alone = views.changed(streams, lambda turn: replace(turn, draws=Draws(tool=())))

    assert judged(streams, key).p_value < judged(alone, key).p_value ** 1.5


@pytest.mark.parametrize("scheme", [Scheme(), Scheme(gamma=4, window=1), Scheme.names()])
def test_the_right_key_wins_every_race(scheme, key):
    result = judged(play(key, 1, 12, agent=uniform, scheme=scheme), key, calibration_keys=0)

    assert result.score > 12 * 0.5 and result.p_value < 1e-6


def test_a_strong_tilt_keeps_its_own_evidence(key):
    evidence = Evidence.of(play(key, 10, agent=uniform, scheme=Scheme(gamma=50)))

    assert evidence.tilts and not evidence.races
    assert judge(evidence, {"": key}).verdict == "detected"


@pytest.mark.parametrize(
    "view", [list, as_estimated, views.invented_losers, views.one_request], ids=lambda v: v.__name__
)
class TestAnyLosers:
    @pytest.fixture
    def streams(self, view, key):
        return view(play(key, 4, agent=uniform) + one_tool(key, 6))

    def test_the_score_is_the_literal_one(self, streams):
        for tested in map(seeded_key, range(5)):
            literal = reference.score(tested, streams, Scheme())
            assert Total(Evidence.of(streams)).score(tested).units == 64 * literal

    def test_p_values_of_other_keys_are_uniform(self, streams):
        evidence, keys = Evidence.of(streams), map(seeded_key, range(1, 201))

        found = [judge(evidence, {"": key}, calibration_keys=0).p_value for key in keys]

        assert stats.kstest(found, "uniform").pvalue > 0.001


def test_random_keys_agree_with_the_p_value_of_a_bare_log():
    streams = bare(seeded_key(0), 30)
    for tested in map(seeded_key, range(1, 6)):
        result = judged(streams, tested, calibration_keys=4000)

        assert stats.binomtest(result.calibration.as_high, 4000, result.p_value).pvalue > 0.001
        assert result.calibration.deviation == pytest.approx(1, abs=0.06)


def test_every_test_finds_the_call_draw_in_a_bare_log(key):
    keys = {label: key.derive(label) for label in map(str, range(200))}
    marked = bare(keys["7"], 60)
    corpus = [*marked, *(bare(key, 20, seed)[0] for seed in range(1, 10))]
    own = {"": keys["7"]}

    assert judge(Evidence.of(marked), keys).source == "7"
    each = judge_each(judge(Evidence.of(corpus), own), corpus, own, None)
    assert [match.name for match in each.marked_streams] == [marked[0].id]
    assert Monitor(keys["7"], alpha=1e-4).update(marked).detected
    assert not Monitor(keys["8"]).update(marked).detected


def test_a_one_tool_log_is_asked_for_as_many_calls_as_its_arguments_need(key):
    short = judged(bare(key, 5), seeded_key(1))

    assert short.verdict == "inconclusive" and 30 < short.calls_needed < 90
    assert judged(bare(key, 5 + short.calls_needed), seeded_key(1)).verdict == "not_detected"


def test_a_log_too_short_for_any_key_to_pass_is_inconclusive(key):
    streams = OneTool().run(Watermark(key), 3, random.Random(0))

    result = judged(streams, key)

    assert (result.verdict, result.power, result.calls_needed) == ("inconclusive", 0, 1)


def test_only_a_miss_under_an_assumed_scheme_gets_the_hint(key):
    streams = play(key, 30, agent=uniform, scheme=Scheme.names())
    names = views.names_only(streams)

    assert "--scheme names" in judged(names, key).hint
    assert judged(names, key, Scheme.names()).verdict == "detected"
    assert judged(names, seeded_key(1), Scheme.names()).hint is None
    assert judged(streams, seeded_key(1)).hint is None
    assert judged(bare(key, 40), key).hint is None
