"""The guard, the tilt and the draw, through `Watermark.episode`."""

import math
import random
from collections import Counter

import pytest
from scipy.stats import chisquare

from benchmarks.workloads import Workload
from seqwm_langchain import InputError, Scheme, Watermark, verify
from tests.conftest import seeded_key
from tests.helpers import lines

P = {"a": 0.5, "b": 0.25, "c": 0.15, "d": 0.09, "e": 0.007, "f": 0.003}


def first_choices(mark, count, probabilities=P):
    rng = random.Random(0)
    return Counter(mark.episode(str(n), rng=rng).choose(probabilities) for n in range(count))


def test_without_the_tilt_one_key_leaves_the_distribution_as_it_is(key):
    counts = first_choices(Watermark(key, scheme=Scheme(gamma=0)), 20_000)
    assert chisquare([counts[name] for name in P], [20_000 * p for p in P.values()]).pvalue > 0.01


def test_the_default_scheme_rarely_calls_a_tool_that_the_model_all_but_ruled_out(streams_data, key):
    rng, mark, rare = random.Random(0), Watermark(key), 0
    for script in Workload(streams_data, "support").scripts(5000, rng):
        episode = mark.episode(script.request, rng=rng)
        for probabilities, arguments in script.steps:
            episode.record(name := episode.choose(probabilities), arguments)
            rare += probabilities[name] < 0.01
    assert rare / 5000 < 0.01


def test_the_tilt_never_raises_a_tool_under_the_guard():
    for seed in range(3):
        counts = first_choices(Watermark(seeded_key(seed), scheme=Scheme(gamma=50)), 3000)
        assert counts["f"] <= 20  # The model itself picks it 9 times on average.


def test_an_excluded_tool_keeps_its_own_frequency(key):
    counts = first_choices(Watermark(key, scheme=Scheme(gamma=50), exclude=["b"]), 3000)
    assert abs(counts["b"] - 750) < 4 * math.sqrt(3000 * 0.25 * 0.75)


def test_the_choice_does_not_depend_on_the_order_or_the_presence_of_other_tools(key):
    mark, even = Watermark(key), dict.fromkeys("abcd", 0.25)
    for request in map(str, range(50)):
        winner = mark.episode(request).choose(even)
        loser = next(name for name in even if name != winner)
        fewer = {name: 1.0 for name in reversed(even) if name != loser}
        assert Watermark(key).episode(request).choose(fewer) == winner


def test_the_key_cannot_lock_an_agent_in_a_loop():
    for seed in range(20):
        episode = Watermark(seeded_key(seed), scheme=Scheme(gamma=0)).episode(rng=random.Random(0))
        for _ in range(60):
            episode.record(episode.choose({"retry": 0.7, "stop": 0.3}), {})
        assert {turn.calls[0].name for turn in episode.turns[-30:]} == {"retry", "stop"}


def test_asking_again_gives_a_fresh_draw(key):
    episode = Watermark(key, scheme=Scheme(gamma=0)).episode(rng=random.Random(0))
    assert len({episode.choose({"a": 0.5, "b": 0.5}) for _ in range(20)}) == 2


@pytest.mark.parametrize("scheme", [Scheme(), Scheme(gamma=0), Scheme.paper()])
def test_an_episode_is_detected_from_its_trace(key, trace, scheme):
    episode = Watermark(key, scheme=scheme, trace=trace).episode("Hi", rng=random.Random(0))
    for number in range(400):
        episode.record(episode.choose(dict.fromkeys("abcdefghij", 0.1)), {"n": number})
    assert verify(trace, key).verdict == "detected"
    assert verify(trace, seeded_key(1)).verdict == "not_detected"


def test_steps_with_nothing_to_mark_say_why(mark, trace):
    episode = mark.episode("Hi")
    episode.record(episode.choose({"a": 1.0}), {})
    episode.record("c", {})
    assert [line["unmarked"] for line in lines(trace)] == ["one_tool", "not_chosen"]
    assert mark.stats.unmarked == {"one_tool": 1, "not_chosen": 1}


@pytest.mark.parametrize(
    ("probabilities", "message"),
    [
        ({}, "got none"),
        ([0.5, 0.5], "got none"),
        ({"a": -0.1, "b": 1}, "math.exp"),
        ({"a": math.nan}, "finite"),
        ({"a": math.inf}, "finite"),
        ({"a": "0.5"}, "finite"),
        ({"a": 0, "b": 0}, "Every probability is zero"),
        ({"": 1}, "non-empty string"),
    ],
)
def test_bad_probabilities_are_refused(mark, probabilities, message):
    with pytest.raises(InputError, match=message):
        mark.episode().choose(probabilities)


@pytest.mark.parametrize(
    "fields",
    [
        {"window": 0},
        {"channels": 1.5},
        {"gamma": -1},
        {"gamma": math.nan},
        {"guided": 0},
        {"floor": 1},
        {"min_p": True},
        {"gamma": 0, "draw_window": 0},
    ],
    ids=str,
)
def test_an_impossible_scheme_is_refused(fields):
    with pytest.raises(InputError, match=next(iter(fields))):
        Scheme(**fields)


@pytest.mark.parametrize(
    "setting",
    [{"scheme": "paper"}, {"backbone": "vllm"}, {"on_error": "ignore"}, {"temperature": 0}],
    ids=str,
)
def test_a_bad_setting_is_refused_at_once(key, setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        Watermark(key, **setting)
