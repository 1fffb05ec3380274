"""Having a model on a vLLM server write the winner's call."""

import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from langchain_core.messages import ToolCall
from langchain_core.messages.tool import tool_call

from seqwm_langchain.backbones.vllm.families import Family, parse_calls
from seqwm_langchain.backbones.vllm.server import Server
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.faults import as_fault
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.calls.reply import first_tool, message_of
from seqwm_langchain.core.errors import MarkingError

_CARRIED = (
    *("temperature", "top_p", "top_k", "min_p", "seed", "stop", "stop_token_ids", "logit_bias"),
    *("presence_penalty", "frequency_penalty", "repetition_penalty"),
)
_LONGEST_WRITE = 120.0
_USUAL_ROOM = 4096


class Rewriter:
    """Lets the model write as freely as it wrote the draft, then once more under the schema.

    Attributes:
        under_grammar: Whether the server held the draft to a grammar.
        spent: The tokens read beyond the draft's prompt, and the tokens written.
    """

    def __init__(self, call: ModelCall, settings: dict[str, Any], server: Server) -> None:
        self._call = call
        self._settings = settings
        self._server = server
        self._functions = {
            f["name"]: f for tool in settings["tools"] if (f := tool.get("function"))
        }
        self.under_grammar = settings.get("tool_choice") == "required" or any(
            function.get("strict") for function in self._functions.values()
        )
        self.spent = [0, 0]

    def resume(
        self, winner: str, family: Family, prompt: list[int], written: list[int]
    ) -> Plan[list[ToolCall]]:
        """Go on from the winner's name, so that the draft's reasoning leads to the arguments."""
        settings = {name: self._settings[name] for name in _CARRIED if name in self._settings}
        # Unlike a chat, a completion without a limit stops after 16 tokens.
        room = (self._server.known.context_size or len(prompt) + _USUAL_ROOM) - len(prompt)
        limit = self._settings.get("max_completion_tokens") or self._settings.get("max_tokens")
        settings["max_tokens"] = max(1, min(limit or room, room) - len(written))

        def attempt(schema: dict[str, Any] | None) -> Plan[list[ToolCall]]:
            grammar = {"structured_outputs": {"json": schema}} if schema else {}
            answer = yield from self._server.write(
                prompt + written, settings | grammar, self._timeout
            )
            self.spent[0] += len(written)
            self.spent[1] += (answer.get("usage") or {}).get("completion_tokens") or 0
            calls = parse_calls(family, winner, answer["choices"][0]["text"])
            if self._settings.get("parallel_tool_calls") is False:
                calls = calls[:1]
            return [tool_call(name=n, args=a, id=_call_id(family)) for n, a in calls]

        return self._first_valid(winner, attempt)

    def force(self, winner: str) -> Plan[list[ToolCall]]:
        """Ask again with `tool_choice`, for families whose arguments only the server can parse."""

        def attempt(schema: dict[str, Any] | None) -> Plan[list[ToolCall]]:
            strict = {**self._functions[winner], "strict": True, "parameters": schema}
            tools = [
                {**tool, "function": strict}
                if schema and tool.get("function") is self._functions[winner]
                else tool
                for tool in self._settings["tools"]
            ]
            named = {"type": "function", "function": {"name": winner}}
            call = replace(self._call, streaming=False).but(
                tools=tools, tool_choice=named, timeout=self._timeout
            )
            with self._server.known.breaker.guard():
                try:
                    message = message_of((yield from call.generate()))
                except Exception as error:
                    raise as_fault(error, "Writing the winner's call", "rewrite_failed") from error
            self.spent[1] += (
                message.usage_metadata["output_tokens"] if message.usage_metadata else 0
            )
            return message.tool_calls if first_tool(message) == winner else []

        return self._first_valid(winner, attempt)

    @property
    def _timeout(self) -> float:
        own = getattr(self._call.model, "request_timeout", None)
        return own if isinstance(own, int | float) else max(self._server.timeout, _LONGEST_WRITE)

    def _first_valid(
        self, winner: str, attempt: Callable[[dict[str, Any] | None], Plan[list[ToolCall]]]
    ) -> Plan[list[ToolCall]]:
        schema = {"type": "object", **(self._functions[winner].get("parameters") or {})}
        if "properties" in schema:
            schema.setdefault("additionalProperties", False)
        for grammar in (schema,) if self.under_grammar else (None, schema):
            calls = yield from attempt(grammar)
            if calls and set(schema.get("required", ())) <= calls[0]["args"].keys():
                return [call for call in calls if call["name"] in self._functions]
        raise MarkingError(
            f"The model was told to call {winner!r} and wrote no valid call to it. "
            "Raise max_tokens, or use SampledBackbone, which forces nothing.",
            "rewrite_ignored",
        )


def _call_id(family: Family) -> str:
    # Mistral's templates refuse any id but nine letters and digits.
    token = uuid.uuid4().hex
    return token[:9] if family.name.startswith("mistral") else f"chatcmpl-tool-{token[:16]}"
