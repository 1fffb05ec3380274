import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.evaluation import model, report
from benchmarks.evaluation.__main__ import PAGE, TABLES, main
from benchmarks.evaluation.methods import DEFAULT, PAPER, UNMARKED, methods
from benchmarks.evaluation.search import __main__ as recorder
from benchmarks.evaluation.search import task
from benchmarks.evaluation.study import TOOLBENCH, Sizes, Study
from benchmarks.simulated_vllm import SimulatedVLLM


def _uniform(tools):
    return dict.fromkeys(tools, 1 / len(tools))


def test_a_small_run_makes_up_the_data_that_it_lacks(tmp_path, capsys):
    main(["contexts", "--small", "--data", str(tmp_path / "absent"), "--runs", str(tmp_path)])
    printed = capsys.readouterr()
    assert "made-up data" in printed.err
    assert re.search(r"Of [\d,]+ turns", printed.out)
    assert not (tmp_path / "absent").exists()


@pytest.mark.parametrize("flags", [["--small", "--publish"], ["--keys", "0"], ["--base-url", "x"]])
def test_senseless_flags_are_refused(flags: list[str], tmp_path: Path) -> None:
    with pytest.raises(SystemExit, match="2"):
        main(["all", "--data", str(tmp_path), *flags])


def test_a_missing_folder_names_the_command_that_builds_it(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["real", "--data", str(tmp_path)])
    assert f"python -m benchmarks.data {tmp_path}" in capsys.readouterr().err


@pytest.mark.parametrize("name", sorted(set(TABLES) - {"live", "paper"}))
def test_a_small_run_gives_the_same_table_from_its_cache(
    name, made_up_data, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(model, "probabilities", lambda *question: _uniform(question[-1][-1]))
    printed = []
    for _ in range(2):
        main([name, "--small", "--data", str(made_up_data), "--runs", str(tmp_path)])
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]
    assert re.search(r"\d", printed[0])
    assert "nan" not in printed[0]


def test_an_interval_covers_the_true_mean_when_keys_and_tasks_both_vary():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(100):
        values = rng.normal(size=(20, 1)) + rng.normal(size=30) + rng.normal(size=(20, 30))
        _, low, high = map(float, re.findall(r"-?[\d.]+", report.interval(values, ".3f")))
        covered += low < 0 < high
    assert 88 <= covered < 100


def test_the_page_holds_every_table() -> None:
    page = PAGE.read_text()
    for name in TABLES:
        assert page.partition(f"<!-- {name} -->")[2].partition(f"<!-- /{name} -->")[0].strip()


def test_publishing_replaces_only_its_own_table(tmp_path: Path) -> None:
    page = tmp_path / "page.md"
    page.write_text("Before\n<!-- calls -->\nold\n<!-- /calls -->\nAfter\n")
    report.publish(page, "calls", "new")
    assert page.read_text() == "Before\n<!-- calls -->\nnew\n<!-- /calls -->\nAfter\n"


def test_a_resumed_run_equals_an_unbroken_one_and_asks_nothing_twice(
    made_up_data: Path, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    asked = []

    def uniform(name: str, base_url: None, prompt: tuple[str, object, dict[str, str]]) -> object:
        asked.append((name, repr(prompt)))
        return _uniform(prompt[2])

    monkeypatch.setattr(model, "probabilities", uniform)
    compared = [methods()[label] for label in (UNMARKED, DEFAULT, PAPER, "Agent Guide")]
    sizes = Sizes(queries=4, keys=2)

    def run(folder: str, sizes: Sizes) -> object:
        study = Study(made_up_data, tmp_path / folder, sizes, folder)
        runs = study.runs(TOOLBENCH, compared).items()
        return {name: [r._replace(rng=r.rng.getstate()) for r in each] for name, each in runs}

    run("resumed", replace(sizes, queries=2))
    assert run("resumed", sizes) == run("unbroken", sizes)
    assert len(asked) == len(set(asked)) > 8


def test_a_served_model_is_asked_at_the_papers_temperature() -> None:
    tools = {"search": "Search the web", "lookup": "Look a word up"}
    with SimulatedVLLM({"search": 0.7, "lookup": 0.3}) as server:
        answer = model.probabilities("toy", server.url, ("Find Oslo", [("search", "Done")], tools))
    assert answer["search"] / answer["lookup"] == pytest.approx((7 / 3) ** (1 / 0.7), rel=0.01)


def test_the_live_table_marks_and_verifies_a_served_agent(
    made_up_data, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(task, "SAMPLES", tmp_path / "samples.jsonl")
    monkeypatch.setattr(task, "REQUESTS", task.REQUESTS[::2])
    queries = [({"query": f"Lisbon {number}"}, 0.05) for number in range(20)]
    with SimulatedVLLM({"search_hotels": 1.0}, arguments=queries) as server:
        served = ["--base-url", server.url, "--model", "toy"]
        recorder.main([*served, "--samples", "2"])
        main(["live", "--small", "--data", str(made_up_data), "--runs", str(tmp_path), *served])
    lines = capsys.readouterr().out.strip().splitlines()
    plain, marked = (line.strip("| ").split(" | ") for line in lines[-2:])
    assert plain[1:3] == ["48", "4.2"]  # One request in 24 is about Lisbon.
    assert marked[1:4] == ["24", "4.2", "+0.0 (+0.0 to +0.0)"]
    assert float(marked[4]) < float(marked[5]) < 0.01


def test_the_live_table_is_not_compared_with_another_models_answers(made_up_data, tmp_path):
    with SimulatedVLLM({"search_hotels": 1.0}) as server:
        served = ["--base-url", server.url, "--model", "toy"]
        with pytest.raises(SystemExit, match="answers of smollm2, not of toy"):
            main(["live", "--data", str(made_up_data), "--runs", str(tmp_path), *served])
