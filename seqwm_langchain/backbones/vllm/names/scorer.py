"""Each tool's probability at the place where a draft wrote its name, with few requests."""

import math
from collections.abc import Callable
from typing import Any

from seqwm_langchain.backbones.vllm.capture import NameSpan, TokenCapture
from seqwm_langchain.backbones.vllm.names.grammar import GrammarTree
from seqwm_langchain.backbones.vllm.names.trie import Masses, NameTree
from seqwm_langchain.backbones.vllm.server.client import Server
from seqwm_langchain.backbones.vllm.server.request import Request
from seqwm_langchain.backbones.vllm.server.sampling import Sampling
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.core.decision import Choice, Decision, normalised
from seqwm_langchain.core.errors import MarkingError
from seqwm_langchain.core.scheme import Scheme

_LIGHT = 0.01


class Scorer:
    """Scores one draft. Its own logprobs are the first thing known.

    Attributes:
        fault: What kept the tool draw from being settled. The draft must then stand.
    """

    def __init__(
        self,
        request: Request,
        server: Server,
        capture: TokenCapture,
        span: NameSpan,
        sampling: Sampling,
    ) -> None:
        self.fault: MarkingError | None = None
        self._offered = request.call.offered
        self._capture, self._span, self._sampling = capture, span, sampling
        kind: Any = GrammarTree if capture.under_grammar(span) else NameTree
        self._tree: GrammarTree | NameTree = kind(request, server, capture, span, sampling)

    def choose(self, decision: Decision, name: str) -> Plan[Choice]:
        """The tool draw, for a draft that calls `name`."""
        if own := self._sure_mass(decision.scheme):
            return decision.choose({name: own}, name, 1 - own)
        if not (yield from self._tree.plant(name)):
            # P covers the usual spelling of each name. Leaving the others alone keeps it exact.
            return Choice(name, unmarked="odd_spelling")
        try:
            known, bounds, unscored = yield from self._grow(
                lambda masses: decision.undecided(masses.known, masses.bounds, name),
                eager=bool(decision.scheme.floor),
            )
        except MarkingError as fault:
            known, bounds, unscored = self._tree.masses()
            if name not in known or decision.scheme.floor:
                raise
            # Which requests are needed depends on the key. If only the steps that needed none were
            # recorded as drawn, they would show a mark that the calls do not carry.
            self.fault = fault
        return decision.choose(known, name, unscored, bounds)

    def probabilities(self, least: float) -> Plan[dict[str, float]]:
        """Score every tool, but for those proven to be under `least` times the top one."""

        def open_tools(masses: Masses) -> list[str]:
            top = max(masses.known.values(), default=0.0)
            return [tool for tool, bound in masses.bounds.items() if bound > least * top]

        yield from self._tree.plant(None)
        masses = yield from self._grow(open_tools, eager=not least)
        return normalised({tool: masses.known.get(tool, 0.0) for tool in self._offered})

    def _sure_mass(self, scheme: Scheme) -> float | None:
        """The chance of the name's very tokens, if all other tools fall under the guard."""
        capture, sampling = self._capture, self._sampling
        places = range(self._span.lead, self._span.closing + 1)
        mass = math.prod(capture.least_mass(index, sampling) for index in places)
        if 1 - mass >= scheme.min_p * mass:
            mass = math.prod(
                capture.node(index, sampling).masses[capture.ids[index]] for index in places
            )
        return min(mass, 1.0) if 1 - mass < scheme.min_p * mass and not scheme.floor else None

    def _grow(self, open_tools: Callable[[Masses], list[str]], *, eager: bool) -> Plan[Masses]:
        while tools := open_tools(masses := self._tree.masses()):
            # Once the heavy tools are known, they often rule out the light ones.
            least = 0.0 if eager else _LIGHT * max(masses.bounds[tool] for tool in tools)
            heavy = [tool for tool in tools if masses.bounds[tool] >= least]
            yield from self._tree.open(heavy, eager=eager)
        return masses
