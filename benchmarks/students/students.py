"""Which students there are, and what each one learns from."""

import json
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.students import transcripts
from benchmarks.students.transcripts import Recorded
from seqwm_langchain import Key


@dataclass(frozen=True)
class Student:
    """A model to tune.

    Attributes:
        keys: How many keys share the requests, each with a part of its own. With none, the
            student learns from the unmarked run.
        others: How many other transcripts are mixed in.
        after: A student to go on from, with the other transcripts alone.
    """

    name: str
    keys: int = 0
    others: int = 0
    after: "Student | None" = None

    def agents(self, rows: list[Recorded]) -> list[tuple[Key, list[Recorded]]]:
        """Each key whose calls it learnt from, with that key's requests."""
        if self.after:
            return self.after.agents(rows)
        return [
            (transcripts.seeded_key(f"{self.name} {index}"), rows[index :: self.keys])
            for index in range(self.keys)
        ]

    def tuned(self, data: Path, runs: Path) -> Path:
        """The folder of its weights. It is trained unless an earlier run finished that."""
        from benchmarks.students.tuning import BASE, tune

        folder, rows = runs / self.name, transcripts.recorded(data)
        if (folder / "training.json").exists():
            return folder
        start = self.after.tuned(data, runs) if self.after else BASE
        examples = transcripts.others(data, self.others, self.name)
        if self.keys:
            examples += [m for key, own in self.agents(rows) for m in transcripts.marked(own, key)]
        elif not self.after:
            examples += transcripts.unmarked(rows)
        began = time.process_time()
        facts = tune(start, examples, folder) | {"seconds": round(time.process_time() - began)}
        (folder / "training.json").write_text(json.dumps(facts))
        print(f"Tuned {self.name}: {facts}", flush=True)
        return folder
