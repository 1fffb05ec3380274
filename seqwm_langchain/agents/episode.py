"""Marking a loop that uses no framework: the paper's Algorithm 1."""

import random
import secrets
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from seqwm_langchain.agents.runs import Run
from seqwm_langchain.core.actions import Action, Turn, digest
from seqwm_langchain.core.decision import Choice, Decision, check_name, normalised
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.history import History
from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.logs.trace.line import now, present, shadow_fields, to_line, with_drafts

if TYPE_CHECKING:
    from seqwm_langchain.agents.watermark import Watermark

_Arguments = TypeVar("_Arguments")
_ARGUMENT_FIELDS = {"args", "arguments", "input"}


class _Pending(NamedTuple):
    """The draws of a turn that has not been recorded yet."""

    decision: Decision
    choice: Choice
    began: str
    swapped: bool = False
    again: bool = False


class Episode:
    """One conversation: `choose` a tool, `choose_arguments` for it, `record` the call, and repeat.

    Either of the two choices may be left out.

    Attributes:
        turns: What has been recorded.
    """

    def __init__(self, mark: "Watermark", run: Run, request: str, rng: random.Random) -> None:
        self.turns: list[Turn] = []
        self._mark = mark
        self._rng = rng
        self._request = request
        self._history = History(digest(request))
        self._pending: _Pending | None = None
        self._run = run
        self._skipped = mark.runs.skipped(run, self._history.request)

    def choose(self, probabilities: Mapping[str, float]) -> str:
        """Pick the next tool, given the model's probability of each offered one."""
        as_it_is = self._skipped or self._mark.shadow
        masses = normalised(probabilities, self._mark.temperature)
        draft = self._rng.choices(list(masses), list(masses.values()))[0]
        began, decision = now(), self._decision(tuple(masses))
        choice = (
            Choice(draft, None, self._skipped) if self._skipped else decision.choose(masses, draft)
        )
        if self._pending and self._pending.choice.drawn:
            # The first draw stays on record, or only those that the loop liked would be.
            self._pending = self._pending._replace(again=True)
        else:
            self._pending = _Pending(decision, choice, began, choice.name != draft)
        if as_it_is and self._mark.temperature:  # Only marking may heat the choice.
            masses = normalised(probabilities)
            return self._rng.choices(list(masses), list(masses.values()))[0]
        return draft if as_it_is else choice.name

    def choose_arguments(self, name: str, samples: Sequence[_Arguments]) -> _Arguments:
        """Pick one of several sets of arguments that the model wrote for a call to `name`.

        Pass every sample, repeats included, each drawn on its own at the agent's usual settings.
        """
        check_name(name)
        if isinstance(samples, str | bytes) or not isinstance(samples, Sequence) or not samples:
            raise InputError(
                "`samples` must list the arguments of each sampled call, such as "
                "[{'query': 'Emma'}, {'query': 'Emma author'}]."
            )
        for sample in samples:
            _check_sample(name, sample)
        pending = self._pending
        if pending is None or (pending.choice.name != name and not pending.choice.drawn):
            decision = self._decision((name,))
            pending = _Pending(
                decision, Choice(name, unmarked=decision.skip_reason_for(name)), now()
            )
            self._pending = pending
        decision, choice = pending.decision, pending.choice
        if self._skipped or not decision.scheme.draw_window or name in decision.exclude:
            return samples[0]
        if self._mark.shadow:
            self._pending = pending._replace(choice=decision.draw_call(choice, samples)[1])
            return samples[0]
        if pending.again or choice.winner or choice.name != name:  # The turn has had its draw.
            return self._rng.choice(samples)
        index, choice = decision.draw_call(choice, samples)
        self._pending = pending._replace(choice=choice)
        return samples[index]

    def record(self, name: str, arguments: object = None) -> None:
        """Add the call that was made to the history and the trace."""
        check_name(name)
        mark, pending, call = self._mark, self._pending, Action.of(name, arguments)
        choice = Choice(name, unmarked=Reason.NOT_CHOSEN)
        if pending and (pending.choice.drawn or pending.choice.name == name):
            choice = pending.choice
        if self._skipped:
            choice = Choice(name, unmarked=self._skipped)
        run, more = self._run, present(node=self._run.node, thread=self._run.thread)
        if mark.shadow:
            choice, more = Choice(name, unmarked=Reason.SHADOW), more | shadow_fields(choice)
        turn = choice.turn((call,), pending.decision.offered if pending else None, mark.scheme)
        turn.time, turn.label = pending.began if pending else now(), run.label
        turn.shadow, turn.fingerprint = (True, None) if mark.shadow else (False, run.fingerprint)
        before, turn_id = self._history, secrets.token_hex(8)
        self._history, self._pending = before.after(turn_id, turn.calls, mark.scheme), None
        self.turns.append(turn)
        counted = (
            Choice(name, unmarked=Reason.NOT_CHOSEN) if turn.winner or turn.winner_tool else choice
        )
        mark.recorder.count(counted, swapped=bool(pending and pending.swapped), node=run.node)
        if mark.recorder.writer:
            line = to_line(before, turn_id, turn) | more
            mark.recorder.write(with_drafts(line, choice.drafts, self._request))

    def _decision(self, offered: tuple[str, ...]) -> Decision:
        mark, history = self._mark, self._history
        # A loop that asks again has refused this answer, and must not be held to it.
        self._history = history.spent(mark.scheme)
        return mark.decision(self._run, history, offered, rng=self._rng)


def _check_sample(name: str, sample: object) -> None:
    """Refuse what a log would not show as the call's arguments, which would lose the mark."""
    if isinstance(sample, str) and sample.lstrip().startswith("{"):
        raise InputError("A sample is JSON text. Parse it first, and record what you parsed.")
    if not isinstance(sample, Mapping | list | tuple | str | int | float | None):
        raise InputError(
            f"A sample is a {type(sample).__name__}. Pass the arguments as JSON would hold them, "
            "such as with .model_dump(mode='json'), and record the same."
        )
    call = sample.get("function", sample) if isinstance(sample, Mapping) else None
    if isinstance(call, Mapping) and call.get("name") == name and call.keys() & _ARGUMENT_FIELDS:
        raise InputError("A sample is a whole tool call. Pass only its arguments.")
