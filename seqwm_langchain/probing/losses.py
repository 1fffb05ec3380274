"""The loss of each draft under a model, in that model's own chat template."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import takewhile
from math import isfinite

from seqwm_langchain.core.actions import Prompt
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.probing import chats
from seqwm_langchain.probing.chats import Message, UnusableError

Tokens = list[int]


class Scorer(ABC):
    """A model whose logprobs we can read.

    Attributes:
        name: What to call it in messages.
        identity: What tells its saved answers from another model's.
        context: The most tokens that it takes, if that is known.
    """

    name: str
    identity: str
    context: int | None

    @abstractmethod
    def tokenize(self, chat: Prompt) -> Tokens:
        """A whole chat in the model's template. Raises `UnusableError` if that refuses it."""

    @abstractmethod
    def token_losses(self, sequences: Sequence[Tokens], shared: int) -> list[list[float]]:
        """The loss of each token after the first `shared`, which all sequences have in common."""

    def losses(
        self, prompt: Prompt, drafts: Sequence[Message], *, openings: bool = False
    ) -> list[list[float]]:
        """Each draft's losses in nats, from the first token at which the drafts differ.

        All drafts are scored in one way, or none is: what is dropped must not favour any of them.

        Args:
            prompt: What came before the turn.
            drafts: One assistant message for each.
            openings: Whether they were cut short, so that what closes them is not the model's.
        """
        sequences = self._sequences(prompt, drafts)
        longest = max(map(len, sequences))
        if self.context and longest >= self.context:
            raise UnusableError(
                f"A prompt with its draft has {longest:,} tokens, and the context of {self.name} "
                f"holds {self.context:,}.",
                chats.TOO_LONG,
            )
        shortest = min(map(len, sequences))
        shared = max(1, min(_in_common(sequences), shortest - 1))
        if openings:
            closing = min(_in_common(map(reversed, sequences)), shortest - shared - 1)
            sequences = [tokens[: len(tokens) - closing] for tokens in sequences]
        losses = self.token_losses(sequences, shared)
        if not all(isfinite(loss) for each in losses for loss in each):
            raise UnusableError(f"{self.name} gave a loss that is not a finite number.")
        return losses

    def _sequences(self, prompt: Prompt, drafts: Sequence[Message]) -> list[Tokens]:
        whole = [Prompt(chats.with_short_ids([*prompt.messages, d]), prompt.tools) for d in drafts]
        if self._writes_calls:
            with suppress(UnusableError):  # Some templates refuse parallel calls, for example.
                return [self.tokenize(chat) for chat in whole]
        return [self.tokenize(chats.as_text(chat)) for chat in whole]

    @cached_property
    def _writes_calls(self) -> bool:
        """Whether the template shows a call's arguments. Many leave calls out without a word."""
        hello = {"role": "user", "content": "Hello"}
        pair = [Prompt([hello, chats.call_message("find", {"q": q})], None) for q in "ab"]
        with suppress(UnusableError):
            if self.tokenize(pair[0]) != self.tokenize(pair[1]):
                return True
        if self.tokenize(chats.as_text(pair[0])) == self.tokenize(chats.as_text(pair[1])):
            raise InputError(
                f"The chat template of {self.name} leaves the assistant's messages out, or its "
                "tokenizer is missing. Give the model's own tokenizer and template."
            )
        return False


def _in_common(sequences: Iterable[Iterable[int]]) -> int:
    columns = zip(*sequences, strict=False)
    return sum(1 for _ in takewhile(lambda column: len(set(column)) == 1, columns))
