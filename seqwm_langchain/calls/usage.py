"""Whose tokens are whose, when one request brings several answers."""

from copy import deepcopy
from typing import Any, cast

from langchain_core.messages import AIMessage, UsageMetadata
from langchain_core.outputs import ChatResult

from seqwm_langchain.calls.reply import usage_of
from seqwm_langchain.core.actions import canonical_json

_OUTPUT = ("completion_tokens", "output_tokens")
_OUTPUT_DETAILS = ("completion_tokens_details", "output_token_details")


def single_out(result: ChatResult, index: int) -> tuple[ChatResult, UsageMetadata | None]:
    """One answer as if it had been asked for alone, and the tokens of the others.

    A provider counts the output of all the answers together, so it is shared out by length.
    """
    messages = [cast(AIMessage, generation.message) for generation in result.generations]
    lengths = [_length(message) for message in messages]
    share = lengths[index] / sum(lengths)
    message = messages[index].model_copy()
    message.response_metadata = deepcopy(message.response_metadata)
    # ChatOpenAI notes "no refusal" on the first answer alone.
    blanks = {name: None for name, value in messages[0].additional_kwargs.items() if value is None}
    message.additional_kwargs = blanks | message.additional_kwargs
    llm_output = deepcopy(result.llm_output)
    whole = next(filter(None, (each.usage_metadata for each in messages)), None)
    if whole:
        message.usage_metadata = cast(UsageMetadata, _shared(whole, share))
    for fields in (message.response_metadata, llm_output or {}):
        if isinstance(fields.get("token_usage"), dict):
            fields["token_usage"] = _shared(fields["token_usage"], share)
    generation = result.generations[index].model_copy(update={"message": message})
    rest = whole and usage_of(0, whole["output_tokens"] - round(whole["output_tokens"] * share))
    return ChatResult(generations=[generation], llm_output=llm_output), rest


def _length(message: AIMessage) -> int:
    calls = [(c["name"], c["args"]) for c in (*message.tool_calls, *message.invalid_tool_calls)]
    return len(canonical_json([message.content, calls]))


def _shared(usage: Any, share: float) -> Any:
    def part(count: Any) -> Any:
        return round(count * share) if isinstance(count, int) else count

    usage = dict(usage)
    for name in _OUTPUT:
        if isinstance(count := usage.get(name), int):
            usage[name] = part(count)
            if usage.get("total_tokens"):
                usage["total_tokens"] -= count - part(count)
    for name in _OUTPUT_DETAILS:
        if isinstance(usage.get(name), dict):
            usage[name] = {kind: part(count) for kind, count in usage[name].items()}
    return usage
