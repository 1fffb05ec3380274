"""The agent's request, and whether we know what each of its fields does to the sampler."""

from typing import Any

from langchain_core.messages import AIMessage

from seqwm_langchain.calls import internals
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.core.errors import MarkingError

SAMPLING = ("temperature", "top_p", "top_k", "min_p")
"""The settings that `sampling.Node` applies."""

NEUTRAL = {"presence_penalty": 0, "frequency_penalty": 0, "repetition_penalty": 1}
"""Penalties, and the values at which they do nothing."""

ROUTING = ("cache_salt", "priority", "session_id", "user")
"""Fields that go with every request of ours."""

WRITING = (*SAMPLING, *NEUTRAL, "stop", "stop_token_ids", "watermarking")
"""Fields that go with every request that writes a call."""

_IDLE = {**NEUTRAL, "n": 1, "logprobs": False, "top_logprobs": 0, "include_reasoning": True}
_UNDERSTOOD = {
    *("model", "seed", "max_tokens", "max_completion_tokens", *ROUTING, *SAMPLING),
    *("stop", "stop_token_ids", "watermarking"),
    # These shape the prompt, whose tokens come back with the draft, or turn a grammar on.
    *("messages", "tools", "tool_choice", "parallel_tool_calls", "documents", "reasoning_effort"),
    *("chat_template", "chat_template_kwargs", "add_generation_prompt", "add_special_tokens"),
    # These never reach the model.
    *("stream", "stream_options", "stream_usage", "metadata", "store", "service_tier"),
    *("timeout", "extra_body", "extra_headers", "extra_query"),
}


class Request:
    """What a `ChatOpenAI` would send for one call.

    Attributes:
        fields: Those that are set, with `extra_body` merged in and without the messages.
        extra_body: That part alone.
        functions: Each tool's definition, by name.
    """

    def __init__(self, call: ModelCall) -> None:
        self.call = call
        payload = internals.openai_payload(call.model, call.stop, call.kwargs)
        self._is_chat = "messages" in payload
        self.extra_body = dict(payload.get("extra_body") or {})
        payload |= self.extra_body
        self.fields = {name: v for name, v in payload.items() if v not in (None, [], {})}
        tools = self.fields.get("tools") or ()
        self.functions = {f["name"]: f for tool in tools if (f := tool.get("function"))}

    def only(self, names: tuple[str, ...]) -> dict[str, Any]:
        """Those of the named fields that are set."""
        return {name: self.fields[name] for name in names if name in self.fields}

    @property
    def asks_for_grammar(self) -> bool:
        """Whether the request has the server hold the model to a grammar."""
        return (
            self.fields.get("tool_choice", "auto") != "auto"
            or self.fields.get("parallel_tool_calls") is False
            or any(function.get("strict") for function in self.functions.values())
        )

    def skip_reason(self) -> MarkingError | None:
        """Why the model's probabilities cannot be computed for this request."""
        if not self._is_chat:
            return MarkingError("The Responses API does not tell a call's tokens.", "responses_api")
        given = [each.content for each in self.call.messages if not isinstance(each, AIMessage)]
        blocks = [block for content in given if isinstance(content, list) for block in content]
        if any(isinstance(block, dict) and block.get("type") != "text" for block in blocks):
            return MarkingError("A prompt with media is more than its tokens.", "multimodal")
        unknown = [
            name
            for name, value in self.fields.items()
            if name not in _UNDERSTOOD and value != _IDLE.get(name)
        ]
        return unknown_settings(unknown, "The request") if unknown else None


def unknown_settings(names: list[str], source: str) -> MarkingError:
    """The skip reason of settings that only the server's own sampler can apply."""
    listed = ", ".join(f"`{name}`" for name in names)
    return MarkingError(f"{source} sets {listed}, which only vLLM can apply.", "unknown_setting")
