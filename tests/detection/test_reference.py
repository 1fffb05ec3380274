import random
import statistics

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks.detection import literal as reference
from seqwm_langchain import Scheme
from seqwm_langchain.core.actions import Stream
from tests.conftest import seeded_key
from tests.detection.logs import TOOLS, confident, judged, play, uniform, varying

PAPER = Scheme.paper()
CASES = {
    "default": (Scheme(), confident),
    "distortion-free": (Scheme(gamma=0), confident),
    "many channels": (Scheme(channels=19, window=1), confident),
    "paper": (PAPER, uniform),
    "paper, repeated contexts": (Scheme.paper(window=1, channels=3), uniform),
    "paper, varying tool lists": (Scheme.paper(window=1, channels=3), varying),
}


@pytest.mark.parametrize("case", CASES)
def test_score_equals_the_literal_algorithms(case, key):
    scheme, agent = CASES[case]
    streams = play(key, 8, 9, agent=agent, scheme=scheme)

    for tested in map(seeded_key, range(6)):
        assert judged(streams, tested).score == reference.score(tested, streams, scheme)


@pytest.mark.parametrize("case", CASES)
def test_simulated_keys_score_as_real_keys_do(case, key):
    scheme, agent = CASES[case]
    streams = play(key, 3, 8, agent=agent, scheme=scheme)
    real = [reference.score(seeded_key(n), streams, scheme, key) for n in range(1, 301)]

    simulated = judged(streams, key, calibration_keys=20_000).calibration

    assert stats.ks_2samp(real, simulated.scores).pvalue > 0.001
    assert statistics.stdev(real) == pytest.approx(simulated.deviation, rel=0.12)


@pytest.mark.parametrize("case", CASES)
def test_p_value_is_what_calibration_with_real_keys_tends_to(case, key):
    scheme, agent = CASES[case]
    streams = play(key, 2, 7, agent=agent, scheme=scheme, seed=1)

    literal = reference.calibrated_p_value(key, streams, scheme, map(seeded_key, range(1, 600)))

    p_value = judged(streams, key, calibration_keys=20_000).p_value
    assert stats.binomtest(round(600 * literal) - 1, 599, p_value).pvalue > 0.001


def test_score_gap_of_a_uniform_agent_is_the_papers():
    calls, p0 = 400, PAPER.guided / len(TOOLS)
    gaps = []
    for seed in range(20):
        key = seeded_key(seed)
        streams = play(key, 1, calls, agent=uniform, scheme=PAPER, seed=seed)
        gaps.append(judged(streams, key).score - (calls - PAPER.window) * PAPER.channels * p0)

    predicted = (calls - PAPER.window) * PAPER.gamma * p0 * (1 - p0)
    assert 0.85 <= statistics.mean(gaps) / predicted <= 1.42


@settings(max_examples=80)
@given(
    seed=st.integers(0, 1000),
    window=st.integers(1, 4),
    channels=st.integers(1, 10),
    gamma=st.sampled_from([2, 50]),
    deletions=st.integers(1, 5),
)
def test_deletions_cost_no_more_than_the_papers_bound(seed, window, channels, gamma, deletions):
    key, scheme = seeded_key(seed), Scheme.paper(window=window, channels=channels, gamma=gamma)
    [whole] = play(key, 1, 50, agent=uniform, scheme=scheme, seed=seed)
    deleted = random.Random(seed).sample(range(50), deletions)
    cut = Stream("cut", turns=[t for index, t in enumerate(whole.turns) if index not in deleted])

    loss = judged([whole], key).score - judged([cut], key).score

    assert loss <= deletions * (window + 1) * channels
