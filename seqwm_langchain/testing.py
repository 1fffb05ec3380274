"""A fake chat model with set tool probabilities, for testing marked agents without a server."""

import random
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import takewhile
from typing import Any

from langchain_core.callbacks import CallbackManagerForLLMRun
from langchain_core.messages import AIMessage, AIMessageChunk, BaseMessage, HumanMessage
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult
from pydantic import Field

from seqwm_langchain.backbones.local.direct import DirectChatModel, Function
from seqwm_langchain.calls.draft import as_chunk
from seqwm_langchain.calls.reply import usage_of
from seqwm_langchain.core.actions import digest

__all__ = ["FakeToolModel"]


class FakeToolModel(DirectChatModel):
    """Calls tools at random, then answers. A `Watermark` marks it with no further settings.

    It also takes `temperature`, `seed`, and `samples`: how many calls the key picks from.

    Example:
        >>> model = FakeToolModel(probabilities={"search": 1.0}, turns=1)
        >>> def search(query: str) -> str:
        ...     '''Search the web.'''
        >>> model.bind_tools([search]).invoke("Who wrote Emma?").tool_calls[0]["name"]
        'search'
    """

    probabilities: (
        Mapping[str, float] | Callable[[list[BaseMessage]], Mapping[str, float]] | None
    ) = None
    """Each tool's probability, or a function from the messages to them. By default, all alike."""
    turns: int = Field(default=3, ge=0)
    """How many turns of tool calls follow each user message."""
    parallel: int = Field(default=1, ge=1)
    """How many calls each of those turns makes."""
    arguments: Callable[[str], dict[str, Any]] | None = None
    """From a tool's name to its arguments, called once for each sample. By default, random values
    for the required ones."""
    argument_doubt: float = Field(default=1.0, ge=0, le=1)
    """The share of turns at which those random values differ from sample to sample."""
    preamble: str = ""
    """Text before the calls."""
    answer: str = "All done."
    """The final answer."""

    @property
    def _llm_type(self) -> str:
        return "seqwm-fake"

    def tool_probabilities(
        self, messages: list[BaseMessage], functions: list[Function]
    ) -> Mapping[str, float]:
        given = self.probabilities(messages) if callable(self.probabilities) else self.probabilities
        return {f["name"]: 1.0 if given is None else given.get(f["name"], 0.0) for f in functions}

    def _stops(self, messages: list[BaseMessage], functions: list[Function]) -> bool:
        since = takewhile(lambda message: not isinstance(message, HumanMessage), reversed(messages))
        return sum(isinstance(message, AIMessage) for message in since) >= self.turns

    def _arguments(
        self, messages: list[BaseMessage], function: Function, temperature: float
    ) -> dict[str, Any]:
        if self.arguments:
            return self.arguments(function["name"])
        rng = self._rng
        if self.argument_doubt < 1 or not temperature:
            # Every sample of one turn must agree on whether it is sure, and of what.
            said = [(m.text, [c["args"] for c in getattr(m, "tool_calls", ())]) for m in messages]
            turn = random.Random(digest([self.seed, function["name"], said]))
            rng = rng if temperature and turn.random() < self.argument_doubt else turn
        schema = function.get("parameters") or {}
        return {
            name: _value(schema["properties"][name], rng) for name in schema.get("required", ())
        }

    def _answer(self, messages: list[BaseMessage], kwargs: dict[str, Any]) -> AIMessage:
        count = (
            self.parallel if kwargs.get("tool_choice") in (None, "auto", "any", "required") else 1
        )
        calls = [call for _ in range(count) if (call := self._next_call(messages, kwargs))]
        text = self.preamble if calls else self.answer
        usage = usage_of(10 * len(messages), len(text.split()) + 10 * len(calls))
        metadata = {"model_name": self._llm_type}
        return AIMessage(text, tool_calls=calls, usage_metadata=usage, response_metadata=metadata)

    def _generate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        return ChatResult(generations=[ChatGeneration(message=self._answer(messages, kwargs))])

    def _stream(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> Iterator[ChatGenerationChunk]:
        message = self._answer(messages, kwargs)
        for word in re.findall(r"\s*\S+\s*", message.text):
            yield ChatGenerationChunk(message=AIMessageChunk(content=word))
        yield as_chunk(message.model_copy(update={"content": ""}))


def _value(field: dict[str, Any], rng: random.Random) -> Any:
    if "enum" in field:
        return rng.choice(field["enum"])
    number = rng.randrange(10**9)
    values = {"integer": number, "number": number, "boolean": True, "array": [], "object": {}}
    return values.get(str(field.get("type")), f"value {number}")
