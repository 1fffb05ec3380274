import random
from collections import Counter

import pytest
from scipy.stats import binom, chisquare

from benchmarks.evaluation import edits
from benchmarks.evaluation.methods import NO_TILT, marks, methods
from benchmarks.evaluation.methods.agentmark import AgentMark, coded_bits
from benchmarks.evaluation.methods.base import Log, Method, records, seeded_key, weighted_hits
from benchmarks.evaluation.replay import transcript
from seqwm_langchain import Key

MODEL = {"a": 0.4, "b": 0.25, "c": 0.15, "d": 0.1, "e": 0.06, "f": 0.038, "g": 0.002}
METHODS = methods()


def play(method: Method, key: Key, episodes: int, steps: int = 10, seed: int = 0) -> Log:
    rng, log = random.Random(seed), []
    for episode in range(episodes):
        player = method.player(key, f"request {episode}", episode * steps, rng)
        for _ in range(steps):
            player.record(player.choose(MODEL), {"id": rng.random()})
        log.append(player.stream)
    return log


@pytest.mark.parametrize("label", [NO_TILT, "AgentMark", "TRACE"])
def test_distortion_free_methods_keep_the_models_distribution(label: str, key: Key) -> None:
    counts = Counter(record.name for record in records(play(METHODS[label], key, 400)))
    expected = [4000 * p for p in MODEL.values()]
    assert chisquare([counts[name] for name in MODEL], expected).pvalue > 0.001


@pytest.mark.parametrize("label", marks())
def test_each_method_finds_its_own_mark(label: str, key: Key) -> None:
    assert METHODS[label].test(key, play(METHODS[label], key, 80)).p_value < 1e-4


@pytest.mark.parametrize("label", ["Agent Guide", "AgentMark", "TRACE"])
def test_baselines_hold_their_false_detection_rate(label: str, key: Key) -> None:
    log = play(METHODS[label], key, 3)
    p_values = [METHODS[label].test(seeded_key(seed), log).p_value for seed in range(400)]
    for level in (0.01, 0.1):
        assert sum(p <= level for p in p_values) <= binom.ppf(0.999, 400, level)
    assert sum(p <= 0.1 for p in p_values) > 20


def test_trace_counts_a_repeated_episode_once(key: Key) -> None:
    log = play(METHODS["TRACE"], key, 1)
    assert METHODS["TRACE"].test(key, [*log] * 5) == METHODS["TRACE"].test(key, log)


def test_equal_weights_give_the_binomial_tail() -> None:
    finding = weighted_hits((trial < 20, 0.25, 1.0) for trial in range(50))
    assert finding.p_value == pytest.approx(binom.sf(19, 50, 0.25), rel=1e-4)


def test_one_early_deletion_blinds_agent_guide(key: Key) -> None:
    log = play(METHODS["Agent Guide"], key, 20)
    assert METHODS["Agent Guide"].test(key, log).detected
    del log[0].turns[0]
    assert not METHODS["Agent Guide"].test(key, log).detected


def test_agentmark_carries_a_bit_a_step_between_two_equal_tools(key: Key) -> None:
    player = AgentMark().player(key, "request", 0, random.Random(0))
    for distribution in [{"a": 0.5, "b": 0.5}, {"a": 1.0, "b": 0.0}] * 20:
        player.record(player.choose(distribution), {})
    assert coded_bits(key, [player.stream]) == 20


def test_agentmark_cannot_be_verified_from_a_transcript(key: Key) -> None:
    assert AgentMark().test(key, transcript(play(AgentMark(), key, 20))).p_value == 1


def test_agentmark_survives_an_edit_only_where_its_contexts_are_kept(key: Key) -> None:
    log = play(AgentMark(), key, 10)
    assert AgentMark(rebuilt=True).test(key, log) == AgentMark().test(key, log)
    cut = edits.truncate(log, random.Random(0))
    assert AgentMark().test(key, cut).detected
    assert not AgentMark(rebuilt=True).test(key, cut).detected
