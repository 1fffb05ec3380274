"""The call draw, through `Watermark.episode`."""

import json
import random
from collections import Counter

import pytest
from scipy.stats import chisquare

from seqwm_langchain import InputError, Scheme, Watermark, verify
from tests.helpers import lines

CALLS = {"ls": 0.85, "pwd": 0.1, "cat " * 500: 0.04, "": 0.01}


def four(turn):
    return [{"query": f"{turn} {sample}"} for sample in range(4)]


def search(episode, samples):
    episode.record("search", arguments := episode.choose_arguments("search", samples))
    return arguments


def test_one_key_leaves_the_distribution_of_calls_as_it_is(key):
    rng, mark = random.Random(0), Watermark(key)

    counts = Counter(
        mark.episode(str(n)).choose_arguments("bash", rng.choices([*CALLS], CALLS.values(), k=4))
        for n in range(20_000)
    )

    assert chisquare([counts[c] for c in CALLS], [20_000 * p for p in CALLS.values()]).pvalue > 0.01


def test_ten_calls_with_four_different_samples_reach_one_in_a_million(mark, key, trace):
    episode = mark.episode("Find it")
    for turn in range(10):
        search(episode, four(turn))

    assert verify(trace, key).p_value == pytest.approx(4**-10, rel=1e-5)
    assert mark.stats.marked == 10


def test_the_winner_does_not_depend_on_the_order_of_the_samples(key):
    first, second = (Watermark(key).episode("a") for _ in range(2))
    assert search(first, four(0)) == search(second, four(0)[::-1])


def test_a_line_names_both_draws_and_holds_no_text(mark, trace):
    episode = mark.episode("a secret request")
    name = episode.choose({"search": 0.6, "lookup": 0.399, "delete": 0.001})
    episode.record(name, episode.choose_arguments(name, [{"q": "secret"}] * 3 + [{"q": "other"}]))

    [line] = lines(trace)
    assert line["draws"]["tool"] == {"search": 0.6, "lookup": 0.399}
    assert sorted(line["draws"]["call"].values()) == [1, 3]
    assert line["calls"][0][1] in line["draws"]["call"]
    assert "secret" not in trace.read_text()


def test_the_losers_of_500_tools_take_little_room(mark, trace):
    episode = mark.episode()
    episode.record(episode.choose({f"tool_{n}": 1 + n / 500 for n in range(500)}))

    assert len(json.dumps(lines(trace)[0]["draws"])) < 250


@pytest.mark.parametrize(
    "options", [{"exclude": ["search"]}, {"scheme": Scheme.paper()}], ids=["excluded", "paper"]
)
def test_without_a_call_draw_the_models_own_arguments_stand(options, key, trace):
    mark = Watermark(key, trace=trace, **options)

    assert all(search(mark.episode(str(n)), four(n)) == four(n)[0] for n in range(20))
    assert not any(line["draws"] for line in lines(trace))


def test_the_key_cannot_hold_a_loop_on_one_call(mark):
    episode = mark.episode(rng=random.Random(0))

    assert len({search(episode, four(0))["query"] for _ in range(60)}) == 4
    assert len({episode.choose_arguments("search", four(1))["query"] for _ in range(60)}) == 4


def test_a_draw_is_recorded_though_its_winner_is_not_the_call_that_was_made(mark, trace):
    episode = mark.episode()
    name = episode.choose({"search": 0.5, "lookup": 0.5})
    episode.choose_arguments(name, four(0))
    episode.record(name, {"query": "edited"})
    episode.choose_arguments("search", four(1))
    episode.record("search", {"query": "edited"})

    both, alone = lines(trace)
    assert (list(both["draws"]), list(alone["draws"])) == (["tool", "call"], ["call"])
    assert all(line["winner"] == next(iter(line["draws"]["call"])) for line in (both, alone))


@pytest.mark.parametrize("asks_again", [False, True])
def test_a_loop_that_overrules_the_key_is_not_detected_in_its_own_trace(
    mark, key, trace, asks_again
):
    rng = random.Random(0)
    for number in range(200):
        episode, wanted = mark.episode(str(number), rng=rng), rng.choice("ab")
        while episode.choose({"a": 0.5, "b": 0.5}) != wanted and asks_again:
            pass
        episode.choose_arguments(wanted, four(number))
        episode.record(wanted, rng.choice(four(number)))
    assert all(line["draws"] for line in lines(trace))
    assert verify(trace, key).p_value > 0.01


@pytest.mark.parametrize("samples", [[], "text", {"query": "one"}, None])
def test_samples_must_be_a_list(samples, mark):
    with pytest.raises(InputError, match="each sampled call"):
        mark.episode().choose_arguments("search", samples)


def test_unparsed_arguments_are_refused(mark):
    with pytest.raises(InputError, match="Parse it first"):
        mark.episode().choose_arguments("search", ['{"query": "a"}'])


def test_under_the_names_scheme_arguments_do_not_steer_the_tools(key):
    def tools(scheme, salt):
        episode, made = Watermark(key, scheme=scheme).episode(salt), []
        for name in ("a", "b"):
            episode.record(name, salt)
        for turn in range(12):
            made.append(episode.choose(dict.fromkeys("abcdefgh", 1.0)))
            episode.record(made[-1], [salt, turn])
        return made

    assert tools(Scheme.names(), "one") == tools(Scheme.names(), "two")
    assert tools(Scheme(), "one") != tools(Scheme(), "two")


def test_the_names_scheme_cannot_hold_an_agent_in_a_loop(key):
    episode, made = Watermark(key, scheme=Scheme.names()).episode(rng=random.Random(0)), Counter()
    for turn in range(1000):
        episode.record(name := episode.choose({"poll": 0.9, "stop": 0.1}), turn)
        made[name] += 1

    assert 70 < made["stop"] < 130


def test_a_name_window_needs_a_keyed_draw():
    with pytest.raises(InputError, match="draw_window"):
        Scheme.paper(name_window=4)
