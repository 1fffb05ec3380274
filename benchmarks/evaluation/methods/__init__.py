"""The methods under comparison."""

from benchmarks.evaluation.methods.agent_guide import AgentGuide
from benchmarks.evaluation.methods.agentmark import AgentMark
from benchmarks.evaluation.methods.base import Method
from benchmarks.evaluation.methods.seqwm import SeqWM, Unmarked
from benchmarks.evaluation.methods.trace import Trace
from seqwm_langchain import Scheme

UNMARKED, DEFAULT, NO_TILT = "Unmarked", "**`Scheme()`**", "`Scheme(gamma=0)`"
NAMES, PAPER = "`Scheme.names()`", "`Scheme.paper()`"


def marks(guided: int = 3) -> dict[str, Method]:
    """Every method that marks, by label. `guided` is the size of a keyed subset, the paper's n."""
    every = [
        SeqWM(DEFAULT, Scheme()),
        SeqWM(NO_TILT, Scheme(gamma=0)),
        SeqWM(NAMES, Scheme.names()),
        SeqWM(PAPER, Scheme.paper(guided=guided)),
        AgentGuide(guided),
        AgentMark(),
        Trace(),
    ]
    return {method.label: method for method in every}


def methods(guided: int = 3) -> dict[str, Method]:
    """The unmarked agent, and `marks`."""
    return {UNMARKED: Unmarked(UNMARKED, Scheme())} | marks(guided)
