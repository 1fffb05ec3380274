"""Giving an answer's first call other arguments, wherever the provider's class repeats them."""

import json
from dataclasses import replace
from typing import Any, cast

from langchain_core.language_models.chat_models import generate_from_stream
from langchain_core.messages import AIMessage, message_chunk_to_message

from seqwm_langchain.calls.draft import as_chunk
from seqwm_langchain.calls.reply import Reply

_ARGUMENTS = ("args", "arguments", "input", "partial_json")


def with_arguments(reply: Reply, arguments: dict[str, Any]) -> Reply:
    """`reply` with these arguments. Its text, ids, signatures and other calls stay."""
    if not reply.unsent:
        first = reply.result.generations[0]
        generation = first.model_copy(update={"message": _edited(reply.message, arguments)})
        return replace(reply, result=reply.result.model_copy(update={"generations": [generation]}))
    held = message_chunk_to_message((reply.unsent[0] + reply.unsent[1:]).message)
    chunk = as_chunk(_edited(cast(AIMessage, held), arguments))
    return replace(reply, result=generate_from_stream(iter([*reply.sent, chunk])), unsent=[chunk])


def _edited(message: AIMessage, arguments: dict[str, Any]) -> AIMessage:
    message = message.model_copy(deep=True)
    call, more = message.tool_calls[0], message.additional_kwargs
    blocks = [*more.get("tool_calls", ()), *(() if isinstance(c := message.content, str) else c)]
    copies: list[Any] = [
        block.get("function") or block
        for block in blocks
        if isinstance(block, dict) and call["id"] in (block.get("id"), block.get("call_id"))
    ]
    if len(message.tool_calls) == 1 and "function_call" in more:
        copies.append(more["function_call"])
    call["args"] = arguments
    for copy in copies:
        for name in filter(copy.__contains__, _ARGUMENTS):
            as_text = isinstance(copy[name], str)
            copy[name] = json.dumps(arguments) if as_text else arguments
    return message
