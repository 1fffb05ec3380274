"""Small runs of what benchmarks/detection measures in full."""

import random

import pytest
from scipy import stats

from benchmarks.detection.false import ALPHAS, MODES, SCHEMES
from benchmarks.detection.targets import TARGETS, source
from benchmarks.workloads import real_streams


@pytest.fixture(scope="module")
def files(streams_data):
    return [real_streams(path) for path in sorted((streams_data / "streams").glob("*.jsonl"))]


@pytest.mark.parametrize("target", TARGETS, ids=lambda t: f"{t.workload}, {t.sees}, {t.calls}")
def test_marked_files_are_detected_from_few_calls(target, streams_data, tmp_path):
    rng, workload = random.Random(0), source(streams_data, target.workload)
    trials = 1 if "labels" in target.sees else 10 if target.calls > 200 else 20

    found = sum(target.trial(workload, tmp_path, rng) for _ in range(trials))

    assert found >= target.share * trials


@pytest.mark.parametrize(
    ("mode", "scheme"), [(name, scheme) for name, mode in MODES.items() for scheme in mode.schemes]
)
def test_unmarked_agents_are_accused_no_more_often_than_alpha(mode, scheme, files):
    rng = random.Random(f"{mode} {scheme}")
    heads = [file[:100] if mode == "Each whole file" else file[:16] for file in files]

    found = [p for file in heads for p in MODES[mode].p_values(file, SCHEMES[scheme], 10, rng)]

    for alpha in ALPHAS:
        accused = sum(p <= alpha for p in found)
        assert stats.binomtest(accused, len(found), alpha, alternative="greater").pvalue > 0.001
