"""Keeping tests that add up many tallies from counting a keyed value twice."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from seqwm_langchain.core.keyed import CONTEXT_SIZE
from seqwm_langchain.detection.scores.races import disjoint
from seqwm_langchain.detection.tally import Tally


@dataclass
class Novelty:
    """Cuts each of a series of tallies down to evidence independent of all before it.

    Attributes:
        sites: The keyed values that were asked about.
        stated: The contexts that a log stated. None of them may serve as a tilt's as well.
    """

    sites: set[bytes] = field(default_factory=set)
    tilt_contexts: set[bytes] = field(default_factory=set)
    subset_contexts: set[bytes] = field(default_factory=set)
    stated: set[bytes] = field(default_factory=set)

    def __len__(self) -> int:
        return sum(map(len, (self.sites, self.tilt_contexts, self.subset_contexts, self.stated)))

    def hold(self, tally: Tally) -> None:
        """Let no tilt value through that the races of `tally` hold fixed."""
        for site, race in tally.races.items():
            self._take_tilts(race.tilt_sites(site))

    def filter(self, tally: Tally) -> Tally:
        """The part of `tally` that asks about keyed values no earlier tally asked about."""
        new, seen = Tally(), self.sites
        forged = {c for c in tally.stated if c in self.tilt_contexts or c in self.subset_contexts}
        self.stated |= tally.stated - forged
        races = {
            site: race
            for site, race in tally.races.items()
            if site not in seen
            and site[:CONTEXT_SIZE] not in forged
            and race.tilt not in self.stated
        }
        seen.update(races)
        new.draws = {site: level for site, level in tally.lone().items() if site not in seen}
        seen.update(new.draws)
        new.bare_tools = {site: use for site, use in tally.bare_tools.items() if site not in seen}
        new.bare_calls = {site: use for site, use in tally.bare_calls.items() if site not in seen}
        seen.update(new.bare_tools, new.bare_calls)
        for site, race in disjoint(races, seen):
            if isinstance(race, int):
                new.draws[site] = race
            else:
                new.races[site] = race
        self.hold(new)
        for context, menus in tally.subsets.items():
            # A subset depends on the value of every tool in its context.
            if context not in self.tilt_contexts and self._is_free(context):
                new.subsets[context] = {min(menus): menus[min(menus)]}
                self.subset_contexts.add(context)
        for site, tilt in tally.tilts.items():
            if site not in seen and self._is_free(site[:CONTEXT_SIZE]):
                new.tilts[site] = tilt
        self._take_tilts(new.tilts)
        return new

    def _is_free(self, context: bytes) -> bool:
        return context not in self.subset_contexts and context not in self.stated

    def _take_tilts(self, sites: Iterable[bytes]) -> None:
        for site in sites:
            self.sites.add(site)
            self.tilt_contexts.add(site[:CONTEXT_SIZE])
