"""A model's answer, as steering hands it back."""

from dataclasses import dataclass, field
from typing import cast

from langchain_core.messages import AIMessage, UsageMetadata
from langchain_core.messages.ai import add_usage
from langchain_core.outputs import ChatGenerationChunk, ChatResult

from seqwm_langchain.core.decision import Choice
from seqwm_langchain.core.errors import MarkingError

_ENDINGS = ("finish_reason", "stop_reason", "stopReason", "done_reason", "status")
_OUT_OF_TOKENS = ("length", "max_tokens", "model_context_window_exceeded", "incomplete")


@dataclass
class Reply:
    """A model's answer after steering.

    Attributes:
        result: The whole answer.
        unsent: If it came in chunks, those that have not been yielded yet.
        choice: The decision, if one was made.
        swapped: Whether the winner is not the draft's tool.
        fault: What kept the step from being marked.
        fallback: Why the backbone took a second way to mark the step. It is announced, not raised.
        spent: The tokens that marking used on top of the answer's own.
        extra_drafts: How many more whole drafts were asked for.
        unserved: Whether the draft is kept because the winner's turn could not be written.
        sent: The chunks that have been yielded.
    """

    result: ChatResult
    unsent: list[ChatGenerationChunk] | None = None
    choice: Choice | None = None
    swapped: bool = False
    fault: MarkingError | None = None
    fallback: MarkingError | None = None
    spent: UsageMetadata | None = None
    sent: list[ChatGenerationChunk] = field(default_factory=list)
    extra_drafts: int = 0
    unserved: bool = False

    @property
    def message(self) -> AIMessage:
        """The answer's message."""
        return message_of(self.result)

    def spend(self, usage: UsageMetadata | None) -> None:
        """Note tokens that marking used, beyond those that the answer itself reports."""
        if usage and (usage["input_tokens"] or usage["output_tokens"]):
            self.spent = add_usage(self.spent, usage)


def message_of(result: ChatResult) -> AIMessage:
    """The first message of a result."""
    return cast(AIMessage, result.generations[0].message)


def first_tool(message: AIMessage) -> str | None:
    """The tool of a message's first call, unless it has none or one of its calls is invalid."""
    valid = message.tool_calls and not message.invalid_tool_calls
    return message.tool_calls[0]["name"] if valid else None


def ran_out(message: AIMessage) -> bool:
    """Whether the provider says that a limit on tokens ended the answer."""
    metadata = message.response_metadata
    return any(str(metadata.get(name)).lower() in _OUT_OF_TOKENS for name in _ENDINGS)


def usage_of(prompt: int, completion: int, cached: int = 0) -> UsageMetadata:
    """Token counts, as LangChain writes them. `cached` is the part of the prompt that was."""
    total = prompt + completion
    usage = UsageMetadata(input_tokens=prompt, output_tokens=completion, total_tokens=total)
    if cached:
        usage["input_token_details"] = {"cache_read": cached}
    return usage
