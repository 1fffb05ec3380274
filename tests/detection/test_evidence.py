import pickle
from dataclasses import replace
from functools import reduce

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.detection.views import changed, invented_losers, invented_probabilities, names_only
from seqwm_langchain import Scheme
from seqwm_langchain.core.actions import Action, Stream, Turn
from seqwm_langchain.detection.deduplicator import Deduplicator
from seqwm_langchain.detection.evidence import Evidence, steps
from seqwm_langchain.detection.verdict import judge
from tests.conftest import seeded_key
from tests.detection.logs import judged, play, varying

KEY = seeded_key(0)
MARKED = play(KEY, 4)
CORPUS = [
    *MARKED,
    *invented_probabilities(MARKED[:2]),
    *names_only(MARKED[2:]),
    *invented_losers(MARKED),
    *changed(names_only(MARKED), lambda turn: replace(turn, scheme=Scheme.names())),
    *play(KEY, 2, scheme=Scheme(window=1, channels=3, gamma=1), seed=1),
    *play(KEY, 3, 9, scheme=Scheme.paper(window=1), agent=varying, seed=2),
]


@settings(max_examples=25)
@given(st.permutations(CORPUS), st.integers(1, 6))
def test_pieces_of_evidence_merge_in_any_order_into_the_same_result(streams, parts):
    shipped = [pickle.loads(pickle.dumps(Evidence.of(streams[n::parts]))) for n in range(parts)]

    merged = reduce(Evidence.merge, shipped)

    assert merged == Evidence.of(CORPUS)
    assert judge(merged, {"key": KEY}) == judge(Evidence.of(CORPUS), {"key": KEY})


def test_a_repeated_episode_counts_once():
    once, repeated = judged(MARKED, KEY), judged(MARKED * 50, KEY)

    assert (repeated.score, repeated.p_value) == (once.score, once.p_value)
    assert repeated.calls == 50 * once.calls


def test_unmarked_turns_give_no_evidence_but_stay_in_the_history():
    [stream] = play(KEY, 1)
    flagged = replace(stream, turns=[replace(stream.turns[0], unmarked="x"), *stream.turns[1:]])

    assert [step[2:] for step in steps(flagged)] == [step[2:] for step in steps(stream)]
    assert Evidence.of([flagged]).unmarked == {"x": 1}
    assert not Evidence.of([replace(flagged, turns=flagged.turns[:1])]).tilts


def test_no_context_reaches_across_a_gap():
    turns = [Turn((Action(f"tool{n}", "00"),), after_gap=n == 1) for n in range(5)]

    found = list(steps(Stream("s", "request", turns)))

    assert [step.draw is not None for step in found] == [True, False, False, True, True]
    assert [step.tilt is not None for step in found] == [True, False, False, False, True]


def test_a_draw_context_that_a_loop_comes_back_to_is_not_scored_again():
    loop = Stream("s", "request", [Turn((Action("poll", "00"),))] * 6)

    assert [step.draw is not None for step in steps(loop)] == [True] * 3 + [False] * 3


def test_a_fork_counts_only_its_own_turns():
    assert Evidence.of([replace(MARKED[0], inherited=4)]).calls == 2


@pytest.mark.parametrize("stream", CORPUS[::3])
def test_the_deduplicator_lets_no_keyed_value_through_twice(stream):
    deduplicator = Deduplicator()

    assert deduplicator.filter(Evidence.of([stream])) != Evidence()
    assert deduplicator.filter(Evidence.of([stream])) == Evidence()


@pytest.mark.parametrize("order", [1, -1])
def test_the_deduplicator_knows_that_subsets_and_tilts_of_one_context_share_values(order):
    [stream] = play(KEY, 1, 9, scheme=Scheme.paper())
    first, second = [Scheme.paper(), Scheme.paper(guided=None)][::order]
    deduplicator = Deduplicator()
    deduplicator.filter(Evidence.of([stream], first))

    assert deduplicator.filter(Evidence.of([stream], second)) == Evidence()
