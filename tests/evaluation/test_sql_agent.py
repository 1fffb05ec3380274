from pathlib import Path

import pytest

from benchmarks.sql_agent import __main__ as command
from benchmarks.sql_agent import shop, tables

ROOT = Path(__file__).parents[2]
BATCHES = command.read(ROOT / "benchmarks/sql_agent/answers.jsonl")


def test_the_kept_answers_give_the_published_table():
    assert tables.success(BATCHES) in (ROOT / "docs/evaluation.md").read_text()


def test_the_marked_runs_are_detected_and_the_unmarked_ones_are_not():
    rows = [line.strip("| ").split(" | ") for line in tables.needed(BATCHES, ()).splitlines()[2:]]
    marked = [row[-2] for row in rows if row[0].startswith("The default")]
    assert len(marked) == 3
    assert all(float(p) <= 1e-6 for cell in marked for p in cell.split(", "))
    assert all(float(p) > 0.001 for row in rows for p in row[-1].split(", "))


@pytest.mark.parametrize(("given", "right"), [("12", True), ("$12.0", True), ("120", False)])
def test_an_answer_is_checked_whole(given, right):
    assert shop.Task("How much?", "12").is_answered_by(given) is right


def test_a_query_changes_nothing_and_reaches_no_file(tmp_path):
    shop.run("DELETE FROM customers")
    assert shop.run("SELECT COUNT(*) FROM customers") == "12"
    assert shop.run(f"ATTACH '{tmp_path / 'other.db'}' AS other").startswith("Error")
    assert not list(tmp_path.iterdir())
