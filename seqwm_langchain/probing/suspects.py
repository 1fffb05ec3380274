"""The two ways to learn which drafts a model favours: read its losses, or ask it."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from seqwm_langchain.core.actions import Prompt
from seqwm_langchain.matching.arrays import halves
from seqwm_langchain.matching.draws import Draw
from seqwm_langchain.matching.pieces import Pieces, pieces_of, pieces_of_drafts
from seqwm_langchain.matching.wealth import Floats
from seqwm_langchain.probing import bets, chats
from seqwm_langchain.probing.bets import Bets, Losses
from seqwm_langchain.probing.losses import Scorer
from seqwm_langchain.probing.resume import Answers


class Chat(Protocol):
    """A model that answers a prompt with its `text` and its `calls`."""

    name: str
    identity: str

    def answer(self, prompt: Prompt) -> dict[str, Any]: ...


class ByLosses(NamedTuple):
    """A model whose loss we read for every draft, less that of a reference model."""

    model: Scorer
    reference: Scorer | None
    answers: Answers

    @property
    def evidence(self) -> Literal["losses"]:
        return "losses"

    def bets(self, draw: Draw, prompt: Prompt) -> Bets:
        """The bets on a turn. They see its drafts, sorted, and never its winner."""
        drafts = [
            chats.answer_message(each.arguments)
            if draw.line.kind
            else chats.call_message(each.tool, each.arguments)
            for each in draw.candidates
        ]

        def losses(model: Scorer) -> Losses:
            def ask() -> Losses:
                exact = model.losses(prompt, drafts, openings=draw.line.opening)
                return [[round(loss, 3) for loss in each] for each in exact]

            found: Losses = self.answers.get(
                [model.identity, prompt, drafts, draw.line.opening], ask
            )
            return found

        return bets.on_losses(
            losses(self.model), losses(self.reference) if self.reference else None
        )


class ByAnswers(NamedTuple):
    """A model that is sent a turn's prompt, and whose answer is matched with that turn's drafts.

    No other turn may use the answer: a later prompt can quote an earlier turn's winner.
    """

    model: Chat
    answers: Answers

    @property
    def evidence(self) -> Literal["answers"]:
        return "answers"

    def is_saved(self, prompt: Prompt) -> bool:
        """Whether an earlier run has paid for the answer."""
        return self.answers.has([self.model.identity, prompt])

    def bets(self, draw: Draw, prompt: Prompt) -> Bets:
        """The bets on a turn. They see its drafts, sorted, and never its winner."""
        answer = self.answers.get([self.model.identity, prompt], partial(self.model.answer, prompt))
        drafts = [(each.tool, each.arguments) for each in draw.candidates]
        return bets.on_nearness(nearness(drafts, answer))


def nearness(drafts: Sequence[tuple[str, Any]], answer: dict[str, Any]) -> Floats:
    """Each draft's best overlap with a piece of the answer, in words and pairs of words.

    Example:
        >>> answer = {"text": 'I would run {"q": "red shoes"}', "calls": []}
        >>> nearness([("find", {"q": "red shoes"}), ("find", {"q": "hats"})], answer).round(1)
        array([1., 0.])
    """
    records = [answer["text"], *(arguments for _, arguments in answer["calls"])]
    theirs = _features(pieces_of(partial(enumerate, records), True, False))
    ours = _features(pieces_of_drafts(arguments for _, arguments in drafts))
    called = {name for name, _ in answer["calls"]}
    overlaps = []
    for (tool, _), own in zip(drafts, ours, strict=True):
        # The tool counts as one more word, where the answer names tools.
        best = max(
            (len(own & piece) + (tool in called)) / (len(own | piece) + bool(called) or 1)
            for piece in theirs or [set()]
        )
        overlaps.append(best)
    return np.array(overlaps)


def _features(pieces: Pieces) -> list[set[int]]:
    sets: list[set[int]] = [set() for _ in pieces.worded]
    for owner, feature in zip(*(half.tolist() for half in halves(pieces.features)), strict=True):
        sets[owner].add(feature)
    return sets
