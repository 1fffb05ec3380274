import json
import math
import statistics
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks.detection.views import changed, names_only, without_probabilities
from seqwm_langchain import Scheme
from seqwm_langchain.core.actions import Action, Draws, Stream, Turn
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.growth import growth
from seqwm_langchain.detection.mixed import share_p_values
from seqwm_langchain.detection.total import Total
from seqwm_langchain.detection.verdict import judge, judge_each
from tests.conftest import seeded_key
from tests.detection.logs import confident, judged, play, uniform, varying


def judged_each(streams, keys):
    return judge_each(judge(Evidence.of(streams), keys), streams, keys, None)


def test_the_right_key_is_detected_far_below_the_random_keys_floor(key):
    result = judged(play(key, 100, agent=uniform), key)

    assert (result.verdict, result.calibration.as_high) == ("detected", 0)
    assert result.p_value < 1e-100


def test_a_wrong_key_on_enough_calls_is_not_detected(key):
    streams = play(key, 40)

    results = [judged(streams, seeded_key(n), calibration_keys=0) for n in range(1, 41)]

    found = [(result.verdict, result.method, result.reason) for result in results]
    assert found.count(("not_detected", "exact", None)) >= stats.binom.ppf(0.001, 40, 0.99)


def test_a_check_repeats_exactly(key):
    streams = play(key, 5)

    assert judged(streams, key) == judged(streams[::-1], key)


def test_among_labels_names_every_source_and_pays_for_the_others(key):
    keys = {f"customer-{n}": key.derive(f"customer-{n}") for n in range(50)}
    streams = play(keys["customer-7"], 60, agent=uniform) + play(
        keys["customer-9"], 50, agent=uniform, seed=1
    )

    result = judge(Evidence.of(streams), keys)

    assert [match.name for match in result.matches] == ["customer-7", "customer-9"]
    assert (result.source, result.fingerprint) == ("customer-7", keys["customer-7"].fingerprint)
    alone = judged(streams, keys["customer-7"]).p_value
    assert result.p_value == pytest.approx(50 * alone, rel=1e-9, abs=0)


def test_among_labels_names_nobody_for_a_strangers_log(key):
    keys = {f"customer-{n}": key.derive(f"customer-{n}") for n in range(200)}

    result = judge(Evidence.of(play(seeded_key(1), 80)), keys)

    assert (result.verdict, result.source, result.matches) == ("not_detected", None, ())


def test_a_single_label_is_named_and_a_single_key_is_not(key):
    streams = play(key, 10, agent=uniform)

    assert judge(Evidence.of(streams), {"customer-7": key}).source == "customer-7"
    assert judged(streams, key).source is None


def test_growth_ends_at_the_verdict_and_no_step_is_small_enough_to_give_a_value_away(key):
    streams = play(key, 8, agent=uniform)

    calls, p_values = zip(*growth(streams, key, None), strict=True)

    assert (calls[-1], p_values[-1]) == (48, judged(streams, key).p_value)
    assert len(calls) > 2
    assert min(np.diff([0, *calls])) >= 10  # A call has two keyed values at most.


def test_each_names_the_marked_streams_and_no_others(key):
    marked = play(key, 3, 30, agent=uniform)

    result = judged_each(play(seeded_key(1), 40, 30, agent=uniform, seed=1) + marked, {"k": key})

    assert {match.name for match in result.marked_streams} == {stream.id for stream in marked}


def test_each_with_several_keys_names_the_key_of_a_single_stream(key):
    keys = {"old": seeded_key(2), "new": key}
    streams = play(seeded_key(1), 60, 20, agent=uniform, seed=1) + play(key, 1, 20, agent=uniform)

    result = judged_each(streams, keys)

    assert (result.verdict, result.source) == ("detected", "new")


def test_each_finds_a_small_marked_share_that_neither_the_sum_nor_one_stream_shows():
    untilted = Scheme(gamma=0)
    unmarked = play(seeded_key("other"), 50, 80, agent=uniform, scheme=untilted, seed="other")
    pooled, named, found = 0, 0, 0
    for seed in range(6):
        keys = {"key": seeded_key(seed)}
        streams = unmarked + play(keys["key"], 8, 3, agent=uniform, scheme=untilted, seed=seed)
        streams = changed(streams, lambda turn: replace(turn, fingerprint=None))
        result = judge(Evidence.of(streams), keys)
        each = judge_each(result, streams, keys, None)
        pooled += result.verdict == "detected"
        named += len(each.marked_streams)
        found += each.verdict == "detected"

    assert found >= 5
    assert pooled <= 1
    assert named == 0


def test_the_test_for_a_small_share_is_valid_though_streams_repeat(key):
    streams = play(key, 12, 4, agent=uniform) * 2 + play(key, 2, 8, scheme=Scheme.paper(), seed=1)
    keys = [{"": seeded_key(n)} for n in range(1, 101)]

    p_values = [share_p_values(streams, tested, None)[""] for tested in keys]

    assert stats.kstest(p_values, "uniform", alternative="greater").pvalue > 0.001
    assert min(p_values) < 0.05


def test_varying_tool_lists_get_the_random_keys_value_or_a_bound_below_it(key):
    streams = play(key, 40, 30, agent=varying, scheme=Scheme.paper(window=3, gamma=8))

    right, wrong = judged(streams, key, alpha=1e-6), judged(streams, seeded_key(1))

    assert (right.verdict, right.method) == ("detected", "bound")
    assert (wrong.verdict, wrong.method) == ("not_detected", "random_keys")
    assert wrong.p_value == wrong.calibration.p_value


def test_the_bound_for_varying_tool_lists_is_above_the_true_tail(key):
    streams = play(key, 2, 15, agent=varying, scheme=Scheme.paper(window=2, channels=3))
    streams += play(key, 1, 15, agent=varying, scheme=Scheme.paper(window=2, channels=2), seed=1)
    statistic = Total(Evidence.of(streams))
    scores = statistic.sample(statistic.score(key).tables, 20_000, np.random.default_rng(0))

    assert statistic.entangled
    assert statistic.null.mean == pytest.approx(scores.mean(), rel=0.005)
    assert statistic.null.deviation >= scores.std()
    for score in np.unique(scores):
        assert statistic.null.bound(score) >= (scores >= score).mean()


@pytest.mark.parametrize(
    ("view", "advice"),
    [
        (lambda log: log[:1], "Too few calls on which the model had a choice"),
        (lambda log: without_probabilities(log[:3]), "--rescore"),
        (names_only, "tool names alone"),
        (lambda log: log[:1] * 200, "repeat"),
        (lambda log: changed(log, lambda turn: replace(turn, probability=1.0)), "sure"),
        (lambda log: changed(log, lambda turn: replace(turn, unmarked="timeout")), "'timeout'"),
    ],
)
def test_an_inconclusive_verdict_says_why_and_how_many_more_calls(view, advice, key):
    result = judged(view(play(key, 20)), seeded_key(1))

    assert result.verdict == "inconclusive"
    assert advice in result.reason
    assert result.calls_needed > 0


def test_a_confident_agent_under_subsets_without_a_floor_is_not_cleared(key):
    streams = play(seeded_key(1), 20, 20, scheme=Scheme.paper(floor=0))

    assert judged(streams, key).verdict == "inconclusive"


@pytest.mark.parametrize(
    ("scheme", "agent", "view", "calls"),
    [
        (Scheme(), confident, list, 5),
        (Scheme(), confident, without_probabilities, 5),
        (Scheme.paper(), uniform, list, 12),
    ],
)
def test_the_calls_asked_for_give_about_the_promised_power(scheme, agent, view, calls):
    def log(seed, streams):
        played = play(seeded_key(seed), streams, calls, agent=agent, scheme=scheme, seed=seed)
        return view(played)

    short = [judged(log(seed, 3), seeded_key("other"), scheme) for seed in range(15)]
    total = statistics.median(r.calls + r.calls_needed for r in short if r.calls_needed)
    full = [judged(log(s, math.ceil(total / calls)), seeded_key(s), scheme) for s in range(50)]

    assert 33 <= sum(result.verdict == "detected" for result in full) <= 47


schemes = st.builds(
    Scheme,
    window=st.sampled_from([1, 2, 32]),
    channels=st.sampled_from([1, 8, 9, 256]),
    gamma=st.sampled_from([1e-9, 2, 50]),
    guided=st.sampled_from([None, 1, 1000]),
    floor=st.sampled_from([0, 0.999]),
    draw_window=st.sampled_from([0, 1, 32]),
) | st.just(Scheme.names())
names = st.sampled_from(["a", "b", "\ud800"])
actions = st.builds(Action, names, st.sampled_from([None, "0", "1"]))
candidates = st.none() | st.lists(
    st.tuples(names | st.sampled_from(["0", "1", ""]), st.floats(1e-29, 1e29)), max_size=3
).map(tuple)
turns = st.builds(
    Turn,
    calls=st.lists(actions, min_size=1, max_size=2).map(tuple),
    offered=st.none() | st.lists(names, max_size=4).map(tuple),
    scheme=st.none() | schemes,
    probability=st.none() | st.floats(),
    unmarked=st.sampled_from([None, None, None, "guarded"]),
    draws=st.none() | st.builds(Draws, candidates, candidates),
    estimate=candidates,
    after_gap=st.sampled_from([False, False, False, True]),
)
streams = st.builds(Stream, st.just("id"), st.sampled_from([None, "r"]), st.lists(turns))


@settings(max_examples=100)
@given(st.lists(streams, max_size=3), st.sampled_from([1e-300, 0.01, 0.99]), st.booleans())
def test_any_log_gets_a_consistent_verdict(streams, alpha, each):
    keys = {"key": seeded_key(0)}

    result = judge(Evidence.of(streams), keys, alpha=alpha, calibration_keys=20)
    if each:
        result = judge_each(result, streams, keys, None)

    assert 0 < result.p_value <= 1
    assert (result.verdict == "detected") == (result.p_value <= alpha)
    assert (result.verdict == "inconclusive") == bool(result.reason and result.calls_needed)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["verdict"] == result.verdict


@pytest.mark.parametrize("scheme", [Scheme(), Scheme.paper()])
def test_two_tools_in_a_long_loop_are_too_little_to_tell(scheme, key):
    loop = [Turn((Action(name, "0"),), ("a", "b")) for name in "ab"] * 10_000

    result = judged([Stream("loop", "r", loop)], key, scheme)

    assert (result.verdict, result.method) == ("inconclusive", "exact")
