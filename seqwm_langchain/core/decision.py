"""One marked decision: guard, tilt and tool draw (the paper's Algorithm 1), then the call draw."""

import heapq
import math
import random
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Action, Draws, Entrants, Turn
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.history import History
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme

FRESH = random.SystemRandom()
# The rivals that a trace line names for each draw. Those left out cost only a little evidence.
_MOST_RIVALS = 7


class Choice(NamedTuple):
    """The tool to call, its untilted probability, and the draws that marked it or why none did."""

    name: str
    probability: float | None = None
    unmarked: str | None = None
    draws: Draws | None = None

    def without_call(self, reason: str) -> "Choice":
        """This choice, where other arguments were used after all. A tool draw still stands."""
        if self.draws is None or self.draws.tool is None:
            return Choice(self.name, self.probability, self.unmarked or reason)
        return self._replace(draws=Draws(self.draws.tool))

    def turn(
        self, calls: tuple[Action, ...], offered: tuple[str, ...] | None, scheme: Scheme
    ) -> Turn:
        """The record of a turn that made `calls` on this choice."""
        return Turn(calls, offered, scheme, self.probability, self.unmarked, draws=self.draws)


@dataclass(frozen=True, repr=False)
class Decision:
    """The key's part in one turn, fixed before the model is asked.

    Attributes:
        forced: Whether the agent, and not the model, says which tool is called.
    """

    key: Key
    scheme: Scheme
    history: History
    offered: tuple[str, ...]
    exclude: Collection[str] = ()
    rng: random.Random = FRESH
    forced: bool = False

    @property
    def obstacle(self) -> str | None:
        """Why the key cannot pick this turn's tool, whatever the model says."""
        if self.forced:
            return "forced"
        if sum(name not in self.exclude for name in self.offered) < 2:
            return "one_tool"
        if self.scheme.guided and len(self.history.recent) < self.scheme.window:
            return "bootstrap"
        return None

    def standing(self, draft: str) -> str | None:
        """Why the model's own pick of a tool stands, whatever its probability."""
        if draft not in self.offered:
            return "unknown_tool"
        return "excluded" if draft in self.exclude else self.obstacle

    def choose(
        self,
        masses: Mapping[str, float],
        draft: str,
        unscored: float = 0.0,
        bounds: Mapping[str, float] | None = None,
    ) -> Choice:
        """The tool draw.

        Args:
            masses: The model's probability of each tool, up to a common factor.
            draft: The model's own pick.
            unscored: The mass of tools left out of `masses` because they cannot win.
            bounds: Upper bounds on the masses of such tools, to record them as rivals.
        """
        if reason := self.standing(draft):
            return Choice(draft, unmarked=reason)
        allowed = unscored + math.fsum(m for name, m in masses.items() if name not in self.exclude)
        rivals = self._guard(masses)
        if draft not in rivals or not allowed:
            return Choice(draft, masses[draft] / (allowed or 1), "guarded")
        floor = self.scheme.floor * (unscored + math.fsum(masses.values()))
        weights = {name: max(masses[name], floor) for name in rivals}
        winner = draft
        if len(rivals) > 1:
            winner = max(rivals, key=lambda name: weights[name] * self._boosts[name])
        least = self.scheme.min_p * max(masses.values())
        weights |= {n: b for n, b in (bounds or {}).items() if b >= least and n not in self.exclude}
        # Without a keyed draw, or where it had fresh randomness, rivals would show nothing.
        entrants = _serious(weights, winner, allowed) if self._tool_context else ()
        return Choice(winner, min(1.0, masses[winner] / allowed), None, Draws(tool=entrants))

    def keys_calls_of(self, name: str) -> bool:
        """Whether the key would pick among calls of this tool, so that sampling them pays."""
        usable = name in self.offered and name not in self.exclude
        return usable and self._draw_context is not None

    def choose_call(self, choice: Choice, digests: Sequence[str]) -> tuple[int, Choice]:
        """The call draw. Returns the winner's first index, and `choice` with this draw added.

        Args:
            choice: The outcome of the tool draw, or the reason that there was none.
            digests: Those of sampled calls of that tool, the model's own first. The winner is an
                exact sample of the model's calls provided that they are exchangeable: no rule for
                keeping one may depend on its place in the list.
        """
        context = self._draw_context
        if context is None or not self.keys_calls_of(choice.name):
            return 0, choice
        counts = Counter(digests)
        context = keyed.call_context(context, choice.name)
        uniforms = keyed.uniforms(self.key, [keyed.site(context, each) for each in counts])
        pairs = zip(counts, uniforms.tolist(), strict=True)
        winner = max(pairs, key=lambda pair: math.log(pair[1]) / counts[pair[0]])[0]
        draws = (choice.draws or Draws())._replace(call=_serious(counts, winner, 1))
        return digests.index(winner), choice._replace(unmarked=None, draws=draws)

    def undecided(
        self, known: Mapping[str, float], bounds: Mapping[str, float], draft: str
    ) -> list[str]:
        """The tools whose exact mass could still change the outcome.

        Once there are none, `choose(known, draft)` gives the winner that full scoring would.

        Args:
            known: The exact masses so far.
            bounds: An upper bound on the mass of every other tool.
            draft: The model's own pick.
        """
        if self.scheme.floor:  # It is a share of the total, so every mass counts.
            return list(bounds)
        if draft not in known:
            return [draft]
        rivals = self._guard(known)
        if draft not in rivals:
            return []
        min_p = self.scheme.min_p
        least = min_p * max(known.values())
        contenders = [name for name, bound in bounds.items() if bound >= least]
        if not contenders:
            return []
        leader = max(rivals, key=lambda name: known[name] * self._boosts[name])
        return [
            name
            for name in contenders
            # It might raise the top far enough to put the draft or the leader under the guard,
            if min_p * bounds[name] > min(known[draft], known[leader])
            # or it might win.
            or (
                name not in self.exclude
                and bounds[name] * self._boosts[name] >= known[leader] * self._boosts[leader]
            )
        ]

    def _guard(self, masses: Mapping[str, float]) -> list[str]:
        least = self.scheme.min_p * max(masses.values())
        return [name for name, mass in masses.items() if mass >= least and name not in self.exclude]

    @cached_property
    def _tool_context(self) -> bytes | None:
        return self.history.tool_context(self.scheme)

    @cached_property
    def _draw_context(self) -> bytes | None:
        return self.history.unused_draw_context(self.scheme)

    @cached_property
    def _boosts(self) -> dict[str, float]:
        # Maximising log(u) / weight is maximising weight / -log(u): the Gumbel-max trick.
        names = sorted(self.offered)
        return {
            name: tilt / -math.log(u)
            for name, tilt, u in zip(names, self._tilt(names), self._draw(names), strict=True)
        }

    def _tilt(self, names: list[str]) -> list[float]:
        """exp(gamma * s / channels), where s counts the channels that guide the tool."""
        scheme = self.scheme
        context = keyed.tilt_context(scheme, self.history.recent)
        if context is None or not scheme.gamma:
            return [1.0] * len(names)
        sites = [keyed.site(context, name) for name in names]
        values = keyed.channel_values(self.key, sites, scheme.channels)
        if scheme.guided:
            guided = keyed.in_lowest(values, scheme.subset_size(len(names)))
        else:
            guided = values < keyed.LOWER_HALF
        return [math.exp(scheme.gamma * s / scheme.channels) for s in guided.sum(axis=1).tolist()]

    def _draw(self, names: list[str]) -> Iterable[float]:
        context = self._tool_context
        if context is None:
            return [(self.rng.getrandbits(52) + 0.5) / 2**52 for _ in names]
        return keyed.uniforms(self.key, [keyed.site(context, name) for name in names])


def _serious(weights: Mapping[str, float], winner: str, total: float) -> Entrants:
    """The winner and its heaviest rivals, as shares of `total`. Their order tells nothing more."""
    rivals = sorted(name for name, weight in weights.items() if name != winner and weight)
    kept = [winner, *heapq.nlargest(_MOST_RIVALS, rivals, key=weights.__getitem__)]
    return tuple((name, float(f"{weights[name] / total:.5g}")) for name in kept)


def normalised(
    probabilities: Mapping[str, float], temperature: float | None = None
) -> dict[str, float]:
    """Check probabilities, apply a temperature, and scale them to add up to 1."""
    if not isinstance(probabilities, Mapping) or not probabilities:
        raise InputError(
            "Expected each offered tool's probability, such as {'search': 0.7, 'lookup': 0.3}, "
            "but got none."
        )
    masses = {}
    for name, value in probabilities.items():
        check_name(name)
        masses[name] = float(value) if hasattr(value, "__float__") else math.nan
        if not 0 <= masses[name] < math.inf:
            raise InputError(
                f"The probability of {name!r} is {value!r}, but must be finite and 0 or more. "
                "For a logprob, pass math.exp(logprob)."
            )
    top = max(masses.values())
    if not top:
        raise InputError("Every probability is zero. Give at least one tool a positive one.")
    masses = {name: (mass / top) ** (1 / (temperature or 1)) for name, mass in masses.items()}
    total = math.fsum(masses.values())
    return {name: mass / total for name, mass in masses.items()}


def check_name(name: object) -> None:
    """Refuse what cannot be a tool's name."""
    if not isinstance(name, str) or not name:
        raise InputError(f"A tool's name must be a non-empty string, not {name!r}.")
