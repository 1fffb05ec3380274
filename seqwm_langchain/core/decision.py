"""One marked decision: guard, tilt and tool draw (the paper's Algorithm 1), then the call draw."""

import heapq
import math
import random
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Candidates, Draws
from seqwm_langchain.core.choice import Candidate, Choice, kept
from seqwm_langchain.core.history import History
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.memory import Memory
from seqwm_langchain.core.probabilities import check_name, normalised
from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.core.scheme import Scheme

__all__ = ["FRESH", "Answers", "Candidate", "Choice", "Decision", "check_name", "normalised"]

FRESH = random.SystemRandom()
# The other tools that a trace line names. Those left out cost only a little evidence.
_MOST_OTHERS = 7


class Answers(NamedTuple):
    """Which whole answers a step may draw among.

    Attributes:
        kinds: Any of `"structured"` and `"text"`.
        read: From a model's message to its candidate, or `None` if it is no such answer.
        prompt: Gives the digest of the messages that the model answers.
    """

    kinds: frozenset[str] = frozenset()
    read: Callable[[Any], Candidate | None] = lambda message: None
    prompt: Callable[[], str] = str


@dataclass(frozen=True, repr=False)
class Decision:
    """The key's part in one turn, fixed before the model is asked.

    A draw uses up its keyed values. One that would need a used value has fresh randomness.

    Attributes:
        forced: Whether the agent, and not the model, says which tool is called.
        memory: The keyed values that other conversations and earlier tries have used.
        keep_drafts: Whether a choice keeps its candidates.
        most_drafts: How many drafts the budget pays for, the agent's own included.
        heat: The temperature of each tool's arguments, for an agent at temperature 0.
        outputs: The offered tools that stand for an answer. They are also in `exclude`.
    """

    key: Key
    scheme: Scheme
    history: History
    offered: tuple[str, ...]
    exclude: Collection[str] = ()
    rng: random.Random = FRESH
    forced: bool = False
    memory: Memory | None = None
    keep_drafts: bool = False
    most_drafts: int | None = None
    heat: Mapping[str, float] = field(default_factory=dict)
    outputs: Collection[str] = ()
    answers: Answers = field(default_factory=Answers)

    @property
    def skip_reason(self) -> str | None:
        """Why the key cannot pick this turn's tool, whatever the model says."""
        if self.forced:
            return Reason.FORCED
        if sum(name not in self.exclude for name in self.offered) < 2:
            return Reason.ONE_TOOL
        if self.scheme.guided and len(self.history.recent) < self.scheme.window:
            return Reason.BOOTSTRAP
        return None

    @property
    def kinds(self) -> frozenset[str]:
        """The kinds of whole answer that may be drawn among."""
        return self.answers.kinds

    @property
    def only_answers(self) -> bool:
        """Whether the model has no real tool to call, so that every draft is an answer to draw."""
        return bool(self.kinds) and all(name in self.outputs for name in self.offered)

    def answer(self, message: object) -> Candidate | None:
        """A model's message as a whole answer, if it is of a kind to draw among."""
        return self.answers.read(message)

    def drafts(self, samples: int) -> int:
        """How many of a backbone's `samples` to take, the agent's own draft included."""
        return min(samples, self.most_drafts or samples)

    def argument_temperature(self, name: str) -> float | None:
        """The temperature at which to sample this tool's arguments, if the agent's own is 0."""
        return self.heat.get(name) if self.keys_calls_of(name) else None

    def skip_reason_for(self, draft: str) -> str | None:
        """Why the model's own pick of a tool is kept, whatever its probability."""
        if draft not in self.offered:
            return Reason.UNKNOWN_TOOL
        return Reason.EXCLUDED if draft in self.exclude else self.skip_reason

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
            bounds: Upper bounds on the masses of such tools, to record them as losers.
        """
        if reason := self.skip_reason_for(draft):
            return Choice(draft, unmarked=reason)
        allowed = unscored + math.fsum(m for name, m in masses.items() if name not in self.exclude)
        likely = self._guard(masses)
        if draft not in likely or not allowed:
            return Choice(draft, masses[draft] / (allowed or 1), Reason.GUARDED)
        floor = self.scheme.floor * (unscored + math.fsum(masses.values()))
        weights = {name: max(masses[name], floor) for name in likely}
        winner = draft
        if len(likely) > 1:
            winner = max(likely, key=lambda name: weights[name] * self._boosts[name])
        least = self.scheme.min_p * max(masses.values())
        weights |= {n: b for n, b in (bounds or {}).items() if b >= least and n not in self.exclude}
        # Counts of drafts are all listed, so that the list does not depend on who won.
        most = len(weights) if isinstance(masses, Counter) else _MOST_OTHERS
        draws = Draws(tool=_listed(weights, winner, allowed, most))
        probability = min(1.0, masses[winner] / allowed)
        # A tool that has no other to beat uses up no keyed value.
        if self._tool_context if len(weights) > 1 else self.history.tool_context(self.scheme):
            return Choice(winner, probability, None, draws)
        if not self.scheme.draw_window:  # The tilt alone marks such a scheme's steps.
            return Choice(winner, probability, None, Draws(tool=()), draws)
        return Choice(winner, probability, Reason.REPEATED_CONTEXT, None, draws)

    def keys_calls_of(self, name: str) -> bool:
        """Whether there would be a draw among calls of this tool, so that sampling them pays."""
        return name in self.offered and name not in self.exclude and self.scheme.draw_window > 0

    def choose_call(self, choice: Choice, digests: Sequence[str]) -> tuple[int, Choice]:
        """The call draw. Returns the winner's first index, and `choice` with this draw added.

        Args:
            choice: The outcome of the tool draw, or the reason that there was none.
            digests: Those of sampled calls of that tool, the model's own first. The winner is an
                exact sample of the model's calls provided that they are exchangeable: no rule for
                keeping one may depend on its place in the list.
        """
        if not self.keys_calls_of(choice.name):
            return 0, choice
        draw = self.history.unused_draw_context(self.scheme)
        choice = self._draw_call(choice, digests, draw and keyed.call_context(draw, choice.name))
        return digests.index(choice.winner), choice

    def draw_call(
        self, choice: Choice, arguments: Sequence[object], *, opening: bool = False
    ) -> tuple[int, Choice]:
        """`choose_call`, given the calls' parsed arguments, or with `opening` their beginnings."""
        if not self.keys_calls_of(choice.name):
            return 0, choice
        candidates = [Candidate(choice.name, each) for each in arguments]
        index, choice = self.choose_call(choice, [each.digest for each in candidates])
        return index, self._keeping(choice._replace(opening=opening), candidates)

    def draw_drafts(self, candidates: Sequence[Candidate]) -> tuple[int, Choice]:
        """Both draws among whole drafts, by their counts. The first is the agent's own."""
        counts = Counter(each.name for each in candidates if not self.skip_reason_for(each.name))
        choice = self.choose(counts, candidates[0].name)
        raced = self._guard(counts) if choice.drawn else [choice.name]
        places = [index for index, each in enumerate(candidates) if each.name == choice.name]
        index, choice = self.choose_call(choice, [candidates[at].digest for at in places])
        if choice.winner:
            choice = self._keeping(choice, [each for each in candidates if each.name in raced])
        return places[index], choice

    def draw_answer(self, candidates: Sequence[Candidate | None]) -> tuple[int, Choice]:
        """The draw among whole answers of the first one's kind and schema. It has no tilt."""
        own = candidates[0]
        assert own is not None and own.kind
        alike = {
            index: each
            for index, each in enumerate(candidates)
            if each and (each.kind, each.name) == (own.kind, own.name)
        }
        context = keyed.answer_context(self.answers.prompt(), own.kind, own.name)
        digests = [each.digest for each in alike.values()]
        choice = self._draw_call(Choice(own.name, kind=own.kind), digests, context)
        assert choice.winner
        return [*alike][digests.index(choice.winner)], self._keeping(choice, [*alike.values()])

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
        likely = self._guard(known)
        if draft not in likely:
            return []
        min_p = self.scheme.min_p
        least = min_p * max(known.values())
        contenders = [name for name, bound in bounds.items() if bound >= least]
        if not contenders:
            return []
        leader = max(likely, key=lambda name: known[name] * self._boosts[name])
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

    def _draw_call(self, choice: Choice, digests: Sequence[str], context: bytes | None) -> Choice:
        counts = Counter(digests)
        # Each candidate has a keyed value of its own, so new calls in an old context are keyed.
        if (
            context
            and len(counts) > 1
            and not self._claim([keyed.keyed_input(context, d) for d in counts])
        ):
            context = None
        pairs = zip(counts, self._uniforms(context, list(counts)), strict=True)
        winner = max(pairs, key=lambda pair: math.log(pair[1]) / counts[pair[0]])[0]
        return choice.with_call(_listed(counts, winner, 1, len(counts)), context)

    def _keeping(self, choice: Choice, candidates: Sequence[Candidate]) -> Choice:
        return choice._replace(drafts=kept(candidates)) if self.keep_drafts else choice

    def _claim(self, uses: list[bytes]) -> bool:
        """Use up keyed values. Returns whether none of them was used before, anywhere."""
        return not self.memory or self.memory.claim(self.key.fingerprint, uses)

    @cached_property
    def _tool_context(self) -> bytes | None:
        context = self.history.tool_context(self.scheme)
        if not context or keyed.by_names(self.scheme, self.history.recent):  # It recurs by design.
            return context
        return context if self._claim([context]) else None

    @cached_property
    def _boosts(self) -> dict[str, float]:
        # Maximising log(u) / weight is maximising weight / -log(u): the Gumbel-max trick.
        names = sorted(self.offered)
        tilts = keyed.tilt(self.key, self.scheme, self.history.recent, names)
        uniforms = self._uniforms(self._tool_context, names)
        return {n: tilt / -math.log(u) for n, tilt, u in zip(names, tilts, uniforms, strict=True)}

    def _uniforms(self, context: bytes | None, candidates: list[str]) -> Iterable[float]:
        if context is None:
            serial = next(self.memory.serials) if self.memory else 0
            context = keyed.fresh_context(self.rng.getrandbits(128), serial)
        return keyed.uniforms(self.key, [keyed.keyed_input(context, each) for each in candidates])


def _listed(weights: Mapping[str, float], winner: str, total: float, most: int) -> Candidates:
    """The winner and the `most` heaviest others, as shares of `total`."""
    others = sorted(name for name, weight in weights.items() if name != winner and weight)
    listed = [winner, *heapq.nlargest(most, others, key=weights.__getitem__)]
    return tuple((name, float(f"{weights[name] / total:.5g}")) for name in listed)
