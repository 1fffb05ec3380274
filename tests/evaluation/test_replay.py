import json
import random
from collections import Counter

import pytest
from scipy.stats import chisquare

from benchmarks.evaluation import imitators, replay
from benchmarks.evaluation.methods import DEFAULT, NAMES, NO_TILT, UNMARKED, methods
from benchmarks.evaluation.methods.base import Record, records
from benchmarks.evaluation.search import task
from benchmarks.evaluation.search.__main__ import main
from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain.core.actions import Action, Stream

METHODS = methods()


def test_only_the_call_draw_marks_an_agent_with_one_tool(made_up_data):
    agent = replay.real_drafts(made_up_data, "terminalbench-miniswe")
    for label, method in METHODS.items():
        trial = replay.Trial(agent, method, 0)
        found = method.test(trial.key, replay.transcript(trial.log(agent.calls)))
        assert (found.p_value < 1e-6) == (label in (DEFAULT, NO_TILT, NAMES)), label


def test_real_drafts_use_each_task_once(made_up_data):
    agent = replay.real_drafts(made_up_data, "terminalbench-capy")
    requests = [request for request, _ in agent.episodes(random.Random(0))]
    assert len(requests) == len(set(requests)) == agent.calls == 89


@pytest.mark.parametrize("label", [UNMARKED, NO_TILT])
def test_the_replayed_search_agent_succeeds_as_often_as_its_recorded_answers(label):
    pools = {request: list(filter(None, calls)) for request, calls in task.recorded().items()}
    assert list(pools) == task.REQUESTS
    trial = replay.Trial(replay.search(), METHODS[label], 0)
    trial.log(40 * len(pools))

    met = Counter(step.request.met_by(*call) for step, *call in trial.played)
    expected = 40 * sum(r.met_by(*call) / len(pool) for r, pool in pools.items() for call in pool)
    assert chisquare([met[True], met[False]], [expected, met.total() - expected]).pvalue > 0.001


def test_success_needs_the_tool_and_the_topic():
    request = task.Request("A room in Oslo", "search_hotels", "Oslo")
    assert request.met_by("search_hotels", {"query": "cheap hotel oslo"})
    assert not request.met_by("search_hotels", {"query": "Paris"})
    assert not request.met_by("search_hotels", {"city": "Oslo"})
    assert not request.met_by("search_books", {"query": "Oslo"})


def test_recording_adds_only_the_requests_that_a_file_lacks(tmp_path, monkeypatch):
    file, every = tmp_path / "samples.jsonl", task.REQUESTS
    monkeypatch.setattr(task, "SAMPLES", file)
    with SimulatedVLLM({"search_books": 1.0}) as server:
        for count in (1, 3):
            monkeypatch.setattr(task, "REQUESTS", every[:count])
            main(["--base-url", server.url, "--model", "toy"])
    lines = map(json.loads, file.read_text().splitlines())
    assert [line["request"] for line in lines] == [request.text for request in every[:3]]
    assert {name for pool in task.recorded().values() for name, _ in pool} == {"search_books"}


@pytest.mark.parametrize("learn", [imitators.n_gram, imitators.neural])
def test_an_imitator_learns_what_follows_earlier_names(learn):
    episodes = ["abcd"] * 30 + ["xbcy"] * 10
    lesson = [Stream("", None, [Record((Action(n, "1"),)) for n in each]) for each in episodes]
    imitation = imitators.run(learn(lesson), ("a",), 1600, random.Random(0))

    made = Counter("".join(stream.names) for stream in imitation)
    assert made["abcd"] / 400 == pytest.approx(0.75, abs=0.07)
    assert made["abcd"] + made["xbcy"] >= 395
    assert {record.calls[0].digest for record in records(imitation)} == {None}
    assert len(records(imitation)) == 1600
