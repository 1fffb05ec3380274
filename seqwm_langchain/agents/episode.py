"""Marking a loop that uses no framework: the paper's Algorithm 1."""

import random
import secrets
from collections.abc import Mapping
from typing import TYPE_CHECKING

from seqwm_langchain.core.actions import Action, Turn, digest
from seqwm_langchain.core.decision import Choice, Decision, check_name, normalised
from seqwm_langchain.core.history import History
from seqwm_langchain.logs.trace.line import to_line

if TYPE_CHECKING:
    from seqwm_langchain.agents.watermark import Watermark


class Episode:
    """One conversation: `choose` a tool, call it, `record` the call, and repeat.

    Attributes:
        turns: What has been recorded.
    """

    def __init__(self, mark: "Watermark", request: str, rng: random.Random) -> None:
        self.turns: list[Turn] = []
        self._mark = mark
        self._rng = rng
        self._history = History(digest(request))
        self._pending: tuple[Choice, str, tuple[str, ...]] | None = None

    def choose(self, probabilities: Mapping[str, float]) -> str:
        """Pick the next tool, given the model's probability of each offered one."""
        mark = self._mark
        masses = normalised(probabilities, mark.temperature)
        offered = tuple(masses)
        draft = self._rng.choices(offered, list(masses.values()))[0]
        decision = Decision(mark._key, mark.scheme, self._history, offered, mark.exclude, self._rng)
        choice = decision.choose(masses, draft)
        # A loop that asks again has refused this answer, and must not be held to it.
        self._history = self._history.spent(mark.scheme)
        self._pending = choice, draft, offered
        return choice.name

    def record(self, name: str, arguments: object = None) -> None:
        """Add the call that was made to the history and the trace."""
        check_name(name)
        mark = self._mark
        choice, draft, offered = self._pending or (None, name, None)
        if choice is None or choice.name != name:
            choice = Choice(name, unmarked="not_chosen")
        calls = (Action.of(name, arguments),)
        turn = Turn(calls, offered, mark.scheme, choice.probability, choice.unmarked)
        before, turn_id = self._history, secrets.token_hex(8)
        self._history, self._pending = before.after(turn_id, calls, mark.scheme), None
        self.turns.append(turn)
        mark._ledger.count(choice.unmarked, swapped=name != draft)
        if mark._ledger.writer:
            mark._ledger.write(to_line(before, turn_id, turn))
