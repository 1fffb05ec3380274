"""The paper's detection experiment, on a real model, beside the paper's own figures."""

from statistics import fmean

from benchmarks.evaluation import report
from benchmarks.evaluation.methods import DEFAULT, PAPER, UNMARKED, methods
from benchmarks.evaluation.methods.base import records
from benchmarks.evaluation.methods.seqwm import SeqWM
from benchmarks.evaluation.study import ALFWORLD, ENVIRONMENTS, GUIDED, Study
from seqwm_langchain import Scheme

_NO_FLOOR, _ONE_CHANNEL = "`Scheme.paper(floor=0)`", "`Scheme.paper(channels=1)`"
# For ToolBench, ALFWorld and OASIS: ranges over the paper's three models.
_PAPERS_Z = {
    UNMARKED: "−0.2 to 0.1; −0.9 to 0.2; −0.2 to 0.2",
    DEFAULT: "",
    PAPER: "5.5 to 9.2; 9.5 to 11.4; 2.5 to 5.2",
    _NO_FLOOR: "",
    _ONE_CHANNEL: "",
    "Agent Guide": "−1.5 to 1.8; −2.2 to 0.9; −1.1 to 1.0",
    "AgentMark": "−2.0 to −0.7; −1.8 to 1.3; −1.0 to 1.1",
}


def paper(study: Study) -> str:
    """Each method's mean z over keys, and how many keys' logs are detected."""
    header, rows = [], {label: [label] for label in _PAPERS_Z}
    for environment in ENVIRONMENTS:
        if environment == ALFWORLD and not study.has_games:
            continue
        guided = GUIDED[environment]
        compared = methods(guided) | {
            _NO_FLOOR: SeqWM(_NO_FLOOR, Scheme.paper(guided=guided, floor=0)),
            _ONE_CHANNEL: SeqWM(_ONE_CHANNEL, Scheme.paper(guided=guided, channels=1)),
        }
        runs = study.runs(environment, [compared[label] for label in rows])
        calls = fmean(len(records(run.log)) for run in runs[UNMARKED])
        header.append(f"{environment}, {calls:.0f} calls")
        for label, row in rows.items():
            found = [compared[label].test(run.key, run.log) for run in runs[label]]
            detected = sum(each.detected for each in found)
            row.append(f"{fmean(each.z for each in found):.1f} ({detected}/{len(found)})")
    figures = [[*row, _PAPERS_Z[label]] for label, row in rows.items()]
    return report.table(["Mean z (detected)", *header, "The paper's z, in that order"], figures)
