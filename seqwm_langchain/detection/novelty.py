"""Keeping tests that add up many tallies from counting a keyed value twice."""

from collections.abc import Iterable

from seqwm_langchain.core.keyed import CONTEXT_SIZE
from seqwm_langchain.detection.scores.races import disjoint
from seqwm_langchain.detection.tally import Tally


class Novelty:
    """Cuts each of a series of tallies down to evidence independent of all before it."""

    def __init__(self) -> None:
        self._sites: set[bytes] = set()
        self._tilt_contexts: set[bytes] = set()
        self._subset_contexts: set[bytes] = set()

    def hold(self, tally: Tally) -> None:
        """Let no tilt value through that the races of `tally` hold fixed."""
        for site, race in tally.races.items():
            self._take_tilts(race.tilt_sites(site))

    def filter(self, tally: Tally) -> Tally:
        """The part of `tally` that asks about keyed values no earlier tally asked about."""
        new, seen = Tally(), self._sites
        races = {site: race for site, race in tally.races.items() if site not in seen}
        seen.update(races)
        new.draws = {site: level for site, level in tally.lone().items() if site not in seen}
        seen.update(new.draws)
        new.untold = tally.untold - seen
        seen.update(new.untold)
        for site, race in disjoint(races, seen):
            if isinstance(race, int):
                new.draws[site] = race
            else:
                new.races[site] = race
        self.hold(new)
        for context, menus in tally.subsets.items():
            # A subset depends on the value of every tool in its context.
            if context not in self._subset_contexts and context not in self._tilt_contexts:
                new.subsets[context] = {min(menus): menus[min(menus)]}
                self._subset_contexts.add(context)
        for site, tilt in tally.tilts.items():
            if site not in seen and site[:CONTEXT_SIZE] not in self._subset_contexts:
                new.tilts[site] = tilt
        self._take_tilts(new.tilts)
        return new

    def _take_tilts(self, sites: Iterable[bytes]) -> None:
        for site in sites:
            self._sites.add(site)
            self._tilt_contexts.add(site[:CONTEXT_SIZE])
