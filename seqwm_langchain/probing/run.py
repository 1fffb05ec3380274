"""Going through our turns in the order that they happened, and betting on each."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from seqwm_langchain.core.actions import Prompt, digest
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key
from seqwm_langchain.detection.power import ENOUGH
from seqwm_langchain.detection.result import Result
from seqwm_langchain.matching.draws import Draw, Trace
from seqwm_langchain.matching.verdict import judge_bets
from seqwm_langchain.matching.wealth import Floats, log_wealth, p_value
from seqwm_langchain.probing import chats
from seqwm_langchain.probing.bets import Bets
from seqwm_langchain.probing.chats import UnusableError
from seqwm_langchain.probing.conversations import Conversations
from seqwm_langchain.probing.suspects import ByAnswers, ByLosses

Suspect = ByLosses | ByAnswers

_MOST_REFUSALS = 10  # Before the first answer. More would only send prompts in vain.
# The share of a draw's entropy that the benchmark's student of our calls alone gives away.
_WON_WITH_REFERENCE, _WON_WITHOUT, _WON_BY_ANSWERS = 0.3, 0.2, 0.03
_COST_OF_RULES = 2.0


class Question(NamedTuple):
    """A turn, its real conversation if we have it, and its request."""

    draw: Draw
    real: Prompt | None
    request: Prompt

    @property
    def prompt(self) -> Prompt:
        """What the model is shown first."""
        return self.real or self.request


def questions(trace: Trace, conversations: Conversations, *, asking: bool) -> Iterator[Question]:
    """The turns to probe, in order. Those left out are counted in `trace`, whoever won them."""
    asked = set()
    for draw in trace.draws:
        question = Question(draw, conversations.real(draw), conversations.request(draw))
        if not draw.kept:
            trace.left_out["no_drafts"] += 1
        elif not asking:
            yield question
        elif not question.real and not draw.line.request_text:
            trace.left_out["no_request"] += 1
        elif (name := digest(json.dumps(question.prompt))) in asked:
            trace.left_out["asked_before"] += 1
        else:
            asked.add(name)
            yield question


@dataclass
class Run:
    """The bets on one model so far."""

    suspect: Suspect
    trace: Trace
    keys: Mapping[str, Key]
    alpha: float
    _draws: list[Draw] = field(default_factory=list)
    _factors: list[Floats] = field(default_factory=list)
    _favoured: list[list[int]] = field(default_factory=list)
    _skipped: Counter[str] = field(default_factory=Counter)
    _causes: dict[str, str] = field(default_factory=dict)
    _shortened: int = 0

    def through(self, todo: list[Question], on_turn: Callable[[int], object]) -> Result:
        """Bet on each turn until the wealth of one key reaches its share of `alpha`."""
        totals: defaultdict[str | None, Floats] = defaultdict(lambda: np.zeros(1))
        for done, question in enumerate(todo, 1):
            draw, bets = question.draw, self._bets(question)
            on_turn(done)
            if bets is None:
                continue
            # The bets stand. Only now is the winner looked at.
            factors = bets.settle([each.chance for each in draw.candidates], draw.winner)
            self._draws.append(draw)
            self._factors.append(factors)
            self._favoured.append(bets.favoured)
            totals[draw.owner] = totals[draw.owner] + factors
            wealth = log_wealth(totals[draw.owner][:, None], np.ones(len(factors)))
            if p_value(wealth) * len(self.keys) <= self.alpha:
                break
        return self._result()

    def _bets(self, question: Question) -> Bets | None:
        draw = question.draw
        try:
            try:
                return self.suspect.bets(draw, question.prompt)
            except UnusableError:
                # Asking again would send more requests than were announced.
                if not question.real or isinstance(self.suspect, ByAnswers):
                    raise
            bets = self.suspect.bets(draw, question.request)
            self._shortened += 1
            return bets
        except UnusableError as error:
            self._skipped[error.reason] += 1
            self._causes.setdefault(error.reason, str(error))
            if not self._draws and self._skipped[chats.REFUSED] >= _MOST_REFUSALS:
                raise self._nothing_probed() from None
            return None

    def _nothing_probed(self) -> InputError:
        reason = self._skipped.most_common(1)[0][0]
        advice = "Check that the model takes these messages and tools."
        if reason == chats.TOO_LONG:
            advice = (
                "Serve the model with a longer context, or give fewer tools or no conversations."
            )
        return InputError(f"No turn could be probed. {self._causes[reason]}\n{advice}")

    def _result(self) -> Result:
        if not self._draws:
            raise self._nothing_probed()
        warnings = [*self.trace.warnings]
        for reason, count in self._skipped.items():
            warnings.append(f"Skipped {count:,} of the turns. {self._causes[reason]}")
        if self._shortened:
            warnings.append(
                f"At {self._shortened:,} of the turns the conversation was too long for a model, "
                "or its template refused it. The drafts were scored after the request alone."
            )
        # Every line with drafts names its key, so no owner was inferred.
        probed = replace(
            self.trace,
            draws=self._draws,
            left_out=self.trace.left_out + self._skipped,
            warnings=warnings,
            inferred=False,
        )
        factors = np.array(self._factors).T
        result = judge_bets(
            probed,
            self.keys,
            factors,
            np.ones(len(factors)),
            self._favoured,
            alpha=self.alpha,
            evidence=self.suspect.evidence,
            calls=len(self._draws),
        )
        return self._with_outlook(result)

    def _with_outlook(self, result: Result) -> Result:
        """Tell a miss from too few turns. A student gives away far less than a copy does."""
        won, hint = _WON_BY_ANSWERS, "Its losses would tell far more, if you can get its weights."
        if isinstance(self.suspect, ByLosses):
            won, hint = _WON_WITHOUT, "Give its base model as --reference, to need fewer turns."
            if self.suspect.reference:
                won, hint = _WON_WITH_REFERENCE, ""
        [(owner, turns)] = Counter(draw.owner for draw in self._draws).most_common(1)
        chances = [c.chance for draw in self._draws if draw.owner == owner for c in draw.candidates]
        mean = -won * math.fsum(chance * math.log(chance) for chance in chances)
        goal, normal = _COST_OF_RULES + math.log(len(self.keys) / self.alpha), NormalDist()
        # The log of a likelihood ratio has a variance of about twice its mean.
        power = normal.cdf((mean - goal) / math.sqrt(2 * mean))
        result = replace(result, power=power, reason=None, calls_needed=None)
        if result.verdict == "detected":
            return result
        if power >= ENOUGH:
            return replace(result, verdict="not_detected", hint=hint or None)
        margin = normal.inv_cdf(ENOUGH) / math.sqrt(2)
        enough = (margin + math.sqrt(margin**2 + goal)) ** 2
        return replace(
            result,
            verdict="inconclusive",
            reason="Too few turns were probed: even a student of our calls would often be missed.",
            calls_needed=max(1, math.ceil(turns * (enough / mean - 1))),
            hint=hint or None,
        )
