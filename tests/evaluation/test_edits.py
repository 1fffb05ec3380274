import copy
import random
from functools import partial

import pytest

from benchmarks.evaluation import edits
from benchmarks.evaluation.methods.base import Log, Record, records
from seqwm_langchain.core.actions import Action, Stream

TOOLS = ("a", "b", "c", "d")
LOG = [
    Stream(f"{n}", "request", [Record((Action(t, f"{n}{t}"),), TOOLS) for t in TOOLS])
    for n in range(500)
]
CALLS = {record.calls for record in records(LOG)}


@pytest.mark.parametrize(
    ("edit", "kept", "added"),
    [
        (partial(edits.delete, share=0.2), 0.8, 0),
        (edits.truncate, 0.5, 0),
        (partial(edits.insert, share=0.2), 1, 0.2),
        (partial(edits.rewrite, share=0.2), 0.8, 0.2),
        (partial(edits.swap, share=0.2), 1, 0),
        (edits.shuffle, 1, 0),
        (edits.rename, 0, 1),
    ],
)
def test_an_edit_changes_its_share_of_a_copy(edit: partial[Log], kept: float, added: float) -> None:
    original = copy.deepcopy(LOG)
    edited = edit(original, random.Random(0))
    calls = {record.calls for record in records(edited)}
    assert original == LOG != edited
    assert len(calls & CALLS) / len(CALLS) == pytest.approx(kept, abs=0.03)
    assert len(calls - CALLS) / len(CALLS) == pytest.approx(added, abs=0.03)
