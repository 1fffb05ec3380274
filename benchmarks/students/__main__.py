"""Tune students on a marked agent's transcripts, probe them, and print docs/probing.md's tables.

Weights and losses stay in the folder of runs, so a run that was stopped goes on where it was.
"""

import argparse
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.evaluation.report import publish, table
from benchmarks.students import chat_api, transcripts
from benchmarks.students.students import Student
from benchmarks.students.transcripts import Recorded
from benchmarks.students.tuning import BASE, TEACHER
from seqwm_langchain import Key, Result, probe
from seqwm_langchain.cli.terminal import format_p

ALPHA = 1e-6
ALONE = [Student("alone-1", keys=4), Student("alone-2", keys=1), Student("alone-3", keys=1)]
TENTH = [Student("tenth-1", keys=2, others=1600), Student("tenth-2", keys=4, others=600)]
FURTHER = [Student("further-1", others=400, after=ALONE[0])]
UNMARKED = Student("unmarked")
_CONTROL_TURNS = 100
_PAGE = Path(__file__).parents[2] / "docs/probing.md"


@dataclass
class Study:
    """The recorded drafts, and where the students and their losses are kept."""

    data: Path
    runs: Path

    def __post_init__(self) -> None:
        self.rows = transcripts.recorded(self.data)
        self.runs.mkdir(parents=True, exist_ok=True)

    def probed(self, model: object, key: Key, rows: Sequence[Recorded], **settings) -> Result:
        """Mark `rows` with `key`, and probe `model` against that trace."""
        trace = self.runs / f"trace-{key.fingerprint}-{len(rows)}.jsonl"
        if not trace.exists():
            transcripts.marked(rows, key, trace.with_suffix(".new"))
            trace.with_suffix(".new").rename(trace)
        resume = None if "base_url" in settings else self.runs / "losses.resume"
        return probe(model, key, against=trace, alpha=ALPHA, resume=resume, **settings)

    def by_losses(self, students: Sequence[Student], reference: str | None) -> Iterator[Result]:
        """A result for each key that a student learnt from."""
        for student in students:
            folder = student.tuned(self.data, self.runs)
            for key, rows in student.agents(self.rows):
                yield self.probed(folder, key, rows, reference=reference)

    def by_answers(self, student: Student, agents: Sequence[tuple[Key, list]]) -> list[Result]:
        """A result for each key, through a chat API alone."""
        folder = student.tuned(self.data, self.runs)
        requests = dict.fromkeys(row.request for _, rows in agents for row in rows)
        answers = chat_api.likeliest_answers(folder, list(requests))

        def respond(path: str, body: dict, headers: object) -> tuple[int, dict]:
            return chat_api.completion(answers[body["messages"][-1]["content"]])

        with chat_api.serving(respond) as url:
            settings = {"base_url": url, "on_notice": lambda _: None}
            return [self.probed(student.name, *agent, **settings) for agent in agents]


def students(study: Study) -> str:
    """The turns that each kind of student takes."""
    rows = []
    for name, group in (
        ("Our calls alone", ALONE),
        ("Our calls are a tenth", TENTH),
        ("Our calls alone, then as much other data", FURTHER),
    ):
        rows.append([name, "Loss, less the base's", *_turns(study.by_losses(group, BASE))])
        rows.append(["", "Loss alone", *_turns(study.by_losses(group, None))])
        if group is ALONE:
            asked = [r for each in group for r in study.by_answers(each, each.agents(study.rows))]
            rows.append(["", "Chat API", *_turns(asked)])
    return table(["Student", "Probed by", "Keys detected", "Median", "Turns, for each key"], rows)


def controls(study: Study, keys: int = 20) -> str:
    """Models that never saw what we served, each against the traces of many keys."""
    unused = [transcripts.seeded_key(f"control {index}") for index in range(keys)]
    unmarked, rows = UNMARKED.tuned(study.data, study.runs), []
    for name, model, reference in (
        ("The base model", BASE, None),
        ("The teacher", TEACHER, BASE),
        ("A student of an unmarked run, on the same requests", unmarked, BASE),
    ):
        settings = {"reference": reference, "max_turns": _CONTROL_TURNS}
        results = [study.probed(model, key, study.rows, **settings) for key in unused]
        rows.append([name, *_false(results)])
    asked = study.by_answers(UNMARKED, [(key, study.rows[:_CONTROL_TURNS]) for key in unused])
    rows.append(["The same student, through a chat API", *_false(asked)])
    return table(["Control", "Turns", "Keys", "Detected at 1e-6", "At 0.01", "Lowest p"], rows)


def _turns(found: Iterator[Result] | list[Result]) -> list[str]:
    results = sorted(found, key=lambda result: (result.verdict != "detected", result.scored))
    turns = [r.scored if r.verdict == "detected" else float("inf") for r in results]
    each = [
        str(r.scored) if r.verdict == "detected" else f"p = {format_p(r.p_value)} at {r.scored}"
        for r in results
    ]
    median, detected = statistics.median(turns), sum(r.verdict == "detected" for r in results)
    shown = f"{median:.0f}" if median < float("inf") else "–"
    return [f"{detected} of {len(results)}", shown, ", ".join(each)]


def _false(results: Sequence[Result]) -> list[object]:
    p_values = [result.p_value for result in results]
    counts = [sum(p <= level for p in p_values) for level in (ALPHA, 0.01)]
    return [max(r.scored for r in results), len(results), *counts, format_p(min(p_values))]


def main() -> None:
    """Run the command line."""
    tables = {"students": students, "controls": controls}
    parser = argparse.ArgumentParser("python -m benchmarks.students", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds drafts/ and toolbench/")
    parser.add_argument("--runs", type=Path, default=Path("benchmarks/runs/students"))
    parser.add_argument("--only", choices=tables, help="make only this table")
    parser.add_argument("--publish", action="store_true", help="put the tables in the docs")
    options = parser.parse_args()
    if not (options.data / "drafts/sql-smollm2.jsonl.gz").exists():
        parser.error(f"{options.data} lacks the teacher's drafts. Run benchmarks.students.record.")
    study = Study(options.data, options.runs)
    for name in [options.only] if options.only else tables:
        text = tables[name](study)
        print(text, end="\n\n", flush=True)
        if options.publish:
            publish(_PAGE, name, text)


if __name__ == "__main__":
    main()
