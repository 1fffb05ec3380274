"""Logs of which only some turns are keyed: repeats, budgets, rotations, answers and openings."""

import random
from dataclasses import replace
from functools import reduce

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.detection import views
from seqwm_langchain import Scheme
from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Action, Draws, Stream, Turn, digest
from seqwm_langchain.detection.deduplicator import Deduplicator
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.statistic import Trial, totals
from seqwm_langchain.detection.steps import call_input, steps
from seqwm_langchain.detection.verdict import judge
from tests.conftest import seeded_key
from tests.detection.logs import bare_log, judged, play, uniform, winner

SCHEME = Scheme()


def p_value(streams, key):
    return judged(streams, key, calibration_keys=0).p_value


def whole_sum_p_value(streams, key):
    """What a test of every turn alike gives, as in release 0.2."""
    return Trial(key, [total.score(key) for total in totals(Evidence.of(streams))]).chance[0]


def assert_never_framed(streams, keys=200):
    evidence = Evidence.of(streams)
    found = [
        judge(evidence, {"": seeded_key(n)}, calibration_keys=0).p_value for n in range(1, keys)
    ]
    assert stats.kstest(found, "uniform", alternative="greater").pvalue > 0.001
    assert sum(p <= 0.05 for p in found) <= stats.binom.ppf(0.999, len(found), 0.05)


def test_a_bare_log_of_repeated_requests_is_found_by_their_first_uses(key):
    log = bare_log(key, [f"request {n % 60}" for n in range(1200)], 1, lambda n, _: n < 60)

    assert p_value(log, key) < 1e-6 < 1e-3 < whole_sum_p_value(log, key)
    assert p_value(log[::-1], key) == p_value(log, key)


@pytest.mark.parametrize(
    ("requests", "early"), [([*map(str, range(20))], 3), (["the same"] * 60, 1)]
)
def test_a_bare_log_that_a_budget_marked_in_its_early_turns_is_found(requests, early, key):
    log = bare_log(key, requests, 50, lambda _, turn: turn < early)

    assert p_value(log, key) < 1e-6 < 1e-3 < whole_sum_p_value(log, key)


def test_a_log_whose_every_repeat_was_keyed_keeps_its_evidence(key):
    log = bare_log(key, ["one request"] * 40, 2, lambda *_: True)

    assert p_value(log, key) <= whole_sum_p_value(log, key) / 0.8999 < 1e-15


def test_no_order_or_repeat_frames_an_innocent_bare_log(key):
    assert_never_framed(bare_log(key, [str(n % 30) for n in range(90)], 5, lambda *_: True), 400)


def test_the_tilt_is_scored_before_a_full_window_only_for_earlier_releases(key):
    [stream] = play(key, 1, 5)
    [old] = views.changed([stream], lambda turn: replace(turn, fingerprint=None))

    assert [step.tilt is not None for step in steps(stream)] == [False] * 3 + [True] * 2
    assert all(step.tilt for step in steps(old))


def test_the_key_wins_every_race_of_a_streams_first_turns(key):
    streams = play(key, 30, 1, agent=uniform)

    assert judged(streams, key).score >= 30 * 2.0  # Each is one of eight listed tools: ln 8.


def test_fresh_draws_are_never_scored_as_keyed_but_their_tilt_is(key):
    def fresh(turn):
        return replace(turn, draws=Draws(), fresh=turn.draws, unmarked="repeated_context")

    evidence = Evidence.of(views.changed(play(key, 4, agent=uniform), fresh))

    assert evidence.values == len(evidence.tilts) > 0
    assert evidence.unmarked == {"repeated_context": 24}


def test_a_shadow_turn_is_no_evidence_whatever_else_it_says(key):
    streams = views.changed(play(key, 20, agent=uniform), lambda turn: replace(turn, shadow=True))

    result = judged(streams, key)

    assert (result.verdict, result.p_value, result.scored) == ("inconclusive", 1, 0)
    assert "seqwm assess" in result.reason


class TestSeveralKeys:
    @pytest.fixture
    def tenants(self, key):
        keys = {f"tenant {n}": key.derive(f"tenant {n}") for n in range(12)}
        return keys, {name: play(each, 2, agent=uniform) for name, each in keys.items()}

    def test_each_tenant_is_as_strong_as_alone(self, tenants):
        keys, logs = tenants
        trace = [stream for log in logs.values() for stream in log]

        result = judge(Evidence.of(trace), keys | {"absent": seeded_key(1)}, calibration_keys=0)

        alone = {name: 13 * p_value(logs[name], keys[name]) for name in keys}
        assert {m.name: m.p_value for m in result.matches} == pytest.approx(alone, rel=1e-9, abs=0)
        assert p_value(trace, keys["tenant 3"]) == p_value(logs["tenant 3"], keys["tenant 3"])

    def test_pieces_of_evidence_of_several_keys_merge_in_any_order(self, tenants):
        trace = [stream for log in tenants[1].values() for stream in log]
        trace += views.without_probabilities(trace[:3])
        random.Random(0).shuffle(trace)

        for parts in (2, 5, len(trace)):
            merged = reduce(Evidence.merge, [Evidence.of(trace[n::parts]) for n in range(parts)])
            assert merged == Evidence.of(trace)

    def test_a_rotation_from_a_release_without_fingerprints_dilutes_neither_key(self, key):
        old_key, new = seeded_key(1), play(key, 3, agent=uniform)
        old = play(old_key, 40, 3, agent=uniform, scheme=Scheme(gamma=0), seed=1)
        old = views.changed(old, lambda turn: replace(turn, fingerprint=None))

        assert p_value(old + new, key) == pytest.approx(2 * p_value(new, key), rel=1e-9, abs=0)
        assert p_value(old + new, old_key) == p_value(old, old_key)

    def test_an_edited_fingerprint_hides_nothing(self, key):
        streams = play(key, 5, agent=uniform)
        edited = views.changed(streams, lambda turn: replace(turn, fingerprint="0" * 16))

        assert p_value(edited, key) == p_value(streams, key)

    def test_an_innocent_log_that_names_the_tested_key_is_not_framed(self, key):
        streams, found = play(key, 6, 4, agent=uniform), []
        for tested in map(seeded_key, range(1, 151)):
            named = views.changed(
                streams[:3], lambda t, k=tested: replace(t, fingerprint=k.fingerprint)
            )
            unnamed = views.changed(streams[2:], lambda turn: replace(turn, fingerprint=None))
            found.append(p_value(named + unnamed, tested))

        assert stats.kstest(found, "uniform", alternative="greater").pvalue > 0.001

    def test_a_root_key_is_told_of_the_labels(self, tenants, key):
        log = views.changed(tenants[1]["tenant 0"], lambda turn: replace(turn, label="tenant 0"))

        assert "--among" in judged(log, key).hint


def answer(context, digests, won):
    draws = Draws(call=tuple((digest, 1.0) for digest in digests))
    return Turn((Action("text", won),), scheme=SCHEME, draws=draws, kind="text", context=context)


def test_answers_are_scored_and_leave_the_contexts_of_calls_alone(key):
    rng, answers = random.Random(0), []
    for _ in range(12):
        context, digests = rng.randbytes(32), [rng.randbytes(8).hex() for _ in range(4)]
        answers.append(answer(context, digests, winner(key, context, digests)))
    [calls] = play(key, 1, 12, agent=uniform)
    both = replace(
        calls, turns=[t for pair in zip(answers, calls.turns, strict=True) for t in pair]
    )

    assert p_value([Stream("answers", None, answers)], key) == pytest.approx(4**-12, rel=1e-5)
    assert Evidence.of([both]).races.items() > Evidence.of([calls]).races.items()
    assert_never_framed([Stream("twice", None, answers * 2), both])


@pytest.mark.parametrize("scheme", [Scheme(gamma=50, channels=1), Scheme.paper(channels=1), SCHEME])
def test_an_answer_that_states_a_tilts_context_cannot_have_its_values_count_twice(scheme, key):
    streams = play(key, 3, 12, agent=uniform, scheme=scheme)
    tilted = [step for stream in streams for step in steps(stream) if step.tilt]
    # A channel guides where the value is low, so this answer wins when the chosen tool is guided.
    forged = [answer(step.tilt, ["x", step.turn.calls[0].name], "x") for step in tilted]
    real, stated = Evidence.of(streams), Evidence.of([Stream("forged", None, forged)])

    assert_never_framed([*streams, Stream("forged", None, forged)], 100)
    [known] = totals(Evidence.pooled([real, stated]))[0].groups[:1]
    assert not (known.tilts or known.subsets or any(race.tilt for race in known.races.values()))
    for first, second in ((real, stated), (stated, real)):
        deduplicator = Deduplicator()
        assert deduplicator.filter(first).values
        late = deduplicator.filter(second)
        assert not (late.tilts or late.subsets or any(r.tilt for r in late.races.values()))
        assert second is real or not late.values


def test_a_long_call_is_scored_by_its_opening_and_no_other_unserved_winner_is(key):
    rng, streams = random.Random(0), []
    for request in map(str, range(12)):
        digests = [rng.randbytes(8).hex() for _ in range(4)]
        context = keyed.call_context(keyed.draw_context(SCHEME, request, []), "write")
        draws, won = Draws(call=tuple((d, 1.0) for d in digests)), winner(key, context, digests)
        turn = Turn((Action("write", "whole"),), draws=draws, winner=won, opening=True)
        streams.append(Stream(request, request, [turn]))

    assert p_value(streams, key) == pytest.approx(4**-12, rel=1e-5)
    assert p_value(views.changed(streams, lambda turn: replace(turn, opening=False)), key) == 1
    assert_never_framed(streams, 100)


texts = st.text(st.characters(), max_size=3) | st.just("\ud800")


@given(
    st.lists(st.builds(Action, texts, st.none() | texts), max_size=6),
    st.builds(Scheme, window=st.integers(1, 4), draw_window=st.integers(0, 4)),
)
def test_the_verifiers_quick_contexts_are_the_markers(actions, scheme):
    stream, used = Stream("s", "request", [Turn((action,)) for action in actions]), set()
    for index, step in enumerate(steps(stream, scheme)):
        draw = keyed.draw_context(scheme, "request", actions[:index])
        assert step.tilt == keyed.tilt_context(scheme, actions[:index])
        assert step.draw == (None if draw in used else draw)
        used.add(draw)
        if draw:
            name = actions[index].name
            assert call_input(draw, name, name) == keyed.keyed_input(
                keyed.call_context(draw, name), name
            )


some = st.sampled_from(["a", "b", "\ud800", digest({})])
bare_turns = st.lists(st.builds(Action, some, some), min_size=1, max_size=2).map(tuple).map(Turn)


@given(
    st.lists(st.builds(Stream, some, some, st.lists(bare_turns), time=some), max_size=3),
    st.sampled_from([None, Scheme(gamma=0, draw_window=1), Scheme(window=1, draw_window=3)]),
)
def test_the_quick_way_through_a_bare_log_gives_the_same_evidence(streams, scheme):
    evidence = Evidence(streams=len(streams))
    for step in (step for stream in streams for step in steps(stream, scheme)):
        evidence.add(step)

    assert Evidence.of(streams, scheme) == evidence


def test_a_bare_log_that_leans_towards_the_key_is_asked_for_about_the_calls_it_takes():
    def log(seed, conversations):
        streams = bare_log(seeded_key(seed), map(str, range(conversations)), 8, lambda *_: True)
        # A second tool keeps the verifier from assuming that all doubt is in the arguments.
        other = Stream("other", None, [Turn((Action("write", "0"),))] * 2)
        return judged([*streams, other], seeded_key(seed), calibration_keys=0)

    asked = sorted(filter(None, (log(seed, 1).calls_needed for seed in range(30))))

    assert 8 <= asked[len(asked) // 2] <= 40
    assert sum(log(seed, 3).verdict == "detected" for seed in range(30)) >= 24


def test_a_log_cut_to_its_last_calls_is_told_that_it_lacks_their_history(key):
    log = bare_log(key, map(str, range(60)), 8, lambda *_: True)

    result = judged([Stream(s.id, None, s.turns[-2:]) for s in log], key)

    assert "120 of 120 turns lack the request or the calls just before them" in result.reason
