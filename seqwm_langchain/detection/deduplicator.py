"""Keeping tests that add up many pieces of evidence from counting a keyed value twice."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from seqwm_langchain.core.keyed import CONTEXT_SIZE
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.scores.races import disjoint


@dataclass
class Deduplicator:
    """Cuts each new piece of evidence down to what is independent of all before it.

    Attributes:
        inputs: The keyed values that were asked about.
        stated: The contexts that a log stated. None of them may serve as a tilt's as well.
    """

    inputs: set[bytes] = field(default_factory=set)
    tilt_contexts: set[bytes] = field(default_factory=set)
    subset_contexts: set[bytes] = field(default_factory=set)
    stated: set[bytes] = field(default_factory=set)

    def __len__(self) -> int:
        return sum(map(len, (self.inputs, self.tilt_contexts, self.subset_contexts, self.stated)))

    def hold(self, evidence: Evidence) -> None:
        """Let no tilt value through that the races of `evidence` hold fixed."""
        for keyed_input, race in evidence.races.items():
            self._take_tilts(race.tilt_inputs(keyed_input))

    def filter(self, evidence: Evidence) -> Evidence:
        """The part of `evidence` that asks about keyed values no earlier evidence asked about."""
        new, seen = Evidence(), self.inputs
        forged = {
            c for c in evidence.stated if c in self.tilt_contexts or c in self.subset_contexts
        }
        self.stated |= evidence.stated - forged
        races = {
            keyed_input: race
            for keyed_input, race in evidence.races.items()
            if keyed_input not in seen
            and keyed_input[:CONTEXT_SIZE] not in forged
            and race.tilt not in self.stated
        }
        seen.update(races)
        new.draws = {
            keyed_input: level
            for keyed_input, level in evidence.without_losers().items()
            if keyed_input not in seen
        }
        seen.update(new.draws)
        new.bare_tools = {
            keyed_input: use
            for keyed_input, use in evidence.bare_tools.items()
            if keyed_input not in seen
        }
        new.bare_calls = {
            keyed_input: use
            for keyed_input, use in evidence.bare_calls.items()
            if keyed_input not in seen
        }
        seen.update(new.bare_tools, new.bare_calls)
        for keyed_input, race in disjoint(races, seen):
            if isinstance(race, int):
                new.draws[keyed_input] = race
            else:
                new.races[keyed_input] = race
        self.hold(new)
        for context, menus in evidence.subsets.items():
            # A subset depends on the value of every tool in its context.
            if context not in self.tilt_contexts and self._is_free(context):
                new.subsets[context] = {min(menus): menus[min(menus)]}
                self.subset_contexts.add(context)
        for keyed_input, tilt in evidence.tilts.items():
            if keyed_input not in seen and self._is_free(keyed_input[:CONTEXT_SIZE]):
                new.tilts[keyed_input] = tilt
        self._take_tilts(new.tilts)
        return new

    def _is_free(self, context: bytes) -> bool:
        return context not in self.subset_contexts and context not in self.stated

    def _take_tilts(self, inputs: Iterable[bytes]) -> None:
        for keyed_input in inputs:
            self.inputs.add(keyed_input)
            self.tilt_contexts.add(keyed_input[:CONTEXT_SIZE])
