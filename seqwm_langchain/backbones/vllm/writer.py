"""Having the model write a turn's calls again: for another tool, or with other arguments."""

import json
import random
import uuid
from dataclasses import replace
from typing import NamedTuple

from langchain_core.messages import AIMessage, ToolCall, UsageMetadata
from langchain_core.messages.tool import tool_call

from seqwm_langchain.backbones.vllm.families import read_calls
from seqwm_langchain.backbones.vllm.server.client import Json, Server
from seqwm_langchain.backbones.vllm.server.request import WRITING, Request
from seqwm_langchain.backbones.vllm.server.survey import Defaults
from seqwm_langchain.backbones.vllm.tap import Span, Tap
from seqwm_langchain.calls.faults import as_fault
from seqwm_langchain.calls.plan import Plan, together
from seqwm_langchain.calls.reply import first_tool, message_of

LONGEST_RIVAL = 256
"""The most tokens that are written for one rival."""

_LONGEST_WAIT = 120.0


class Written(NamedTuple):
    """A turn that the model wrote.

    Attributes:
        calls: Its calls. There are none if it is malformed or unfinished.
        length: Its tokens, with those that it shares with the draft. 0 if that is not known.
        is_short: Whether it would have fitted a rival's limit.
    """

    calls: list[ToolCall]
    length: int = 0
    is_short: bool = False

    def before(self, calls: list[ToolCall]) -> "Written":
        """This call in the place of the first of `calls`, or else their own such call moved up."""
        same = next((call for call in calls if call["name"] == self.calls[0]["name"]), None)
        others = [call for call in calls if call is not same] if same else calls[1:]
        return Written([same or self.calls[0], *others], 0 if others else self.length)

    @property
    def message(self) -> AIMessage:
        """The calls, as an answer."""
        return AIMessage("", tool_calls=self.calls)


class Writer:
    """Lets the model go on from a part of the draft, so that its reasoning leads to the calls.

    Attributes:
        spent: The tokens of a chat request, if one was needed.
    """

    def __init__(
        self, request: Request, server: Server, defaults: Defaults, tap: Tap, span: Span
    ) -> None:
        self.spent: UsageMetadata | None = None
        self._request, self._server, self._tap, self._span = request, server, tap, span
        own = request.fields.get("max_completion_tokens") or request.fields.get("max_tokens")
        room = defaults.context - len(tap.prompt)
        self._limit: int = min(own or defaults.length, defaults.longest, room)

    def rivals(self, name: str, fork: int, count: int) -> Plan[list[Written]]:
        """Further samples of the draft's turn from token `fork` on."""
        text = "".join(self._tap.pieces[:fork])[self._span.end :]
        return self._rivals(name, self._tap.ids[:fork], text, count)

    def rewrite(self, winner: str, rivals: int) -> Plan[list[Written]]:
        """A turn that starts with a call to `winner`, and then rivals of it."""
        written, bridge = yield from self._up_to_arguments(winner)
        plans = [self._go_on(winner, written, bridge, {})]
        plans += [self._rivals(winner, written, bridge, rivals)] if rivals else []
        return [turn for turns in (yield from together(plans)) for turn in turns]

    def one_call(self, winner: str) -> Plan[Written]:
        """A call to `winner` alone, where the server's grammar or parser must have its say."""
        family = self._span.family
        if family.bridge is None:
            return (yield from self._force(winner))
        written, bridge = yield from self._up_to_arguments(winner)
        # The token that closes the arguments often closes the call too, so both must be allowed.
        before, after = " " * bridge.endswith(":"), "".join(family.ending.splitlines(True)[:1])
        schema = {"type": "object", **(self._request.functions[winner].get("parameters") or {})}
        parts = [_constant(before), [{"type": "json_schema", "json_schema": schema}]]
        elements = [each for part in (*parts, _constant(after)) for each in part]
        tag = {"type": "structural_tag", "format": {"type": "sequence", "elements": elements}}
        grammar = {"structured_outputs": {"structural_tag": json.dumps(tag)}}
        rest = family.ending.removeprefix(after)
        [turn] = yield from self._go_on(winner, written, bridge, grammar, rest)
        return turn

    def _up_to_arguments(self, winner: str) -> Plan[tuple[list[int], str]]:
        span, bridge = self._span, self._span.family.bridge or ""
        [tokens] = yield from self._server.tokenize([span.opening + winner + bridge])
        return [*self._tap.ids[: span.first], *tokens], bridge

    def _rivals(self, name: str, written: list[int], text: str, count: int) -> Plan[list[Written]]:
        # Under vLLM's own watermark they would all be the same.
        settings = {"n": count, "max_tokens": LONGEST_RIVAL, "watermarking": False}
        return self._go_on(name, written, text, settings)

    def _go_on(
        self, name: str, written: list[int], text: str, settings: Json, rest: str = ""
    ) -> Plan[list[Written]]:
        """Sample what follows `written`, of which `text` is the part after the name."""
        room = self._limit - len(written)
        if room < 1:
            return [Written([])]
        prompt = self._tap.prompt + written
        body = self._request.only(WRITING) | settings
        body |= {"prompt": prompt, "skip_special_tokens": False, "return_token_ids": True}
        body["max_tokens"] = min(room, settings.get("max_tokens", room))
        if (seed := self._request.fields.get("seed")) is not None:
            # Requests whose seeds are equal or adjacent would share their randomness.
            body["seed"] = random.Random(f"{seed} {settings} {hash(tuple(prompt))}").getrandbits(62)
        choices = yield from self._server.complete(body, timeout=self._timeout)
        return [
            Written(
                self._read(name, text + choice["text"] + rest),
                len(written) + len(choice["token_ids"]),
                len(choice["token_ids"]) <= LONGEST_RIVAL,
            )
            if choice["finish_reason"] == "stop"
            else Written([])
            for choice in choices
        ]

    def _read(self, name: str, text: str) -> list[ToolCall]:
        calls = read_calls(self._span.family, name, text)
        if self._request.fields.get("parallel_tool_calls") is False:
            calls = calls[:1]
        return [tool_call(name=n, args=a, id=self._call_id()) for n, a in calls]

    def _force(self, winner: str) -> Plan[Written]:
        """Ask again with `tool_choice`, for families whose arguments only the server can parse."""
        named = {"type": "function", "function": {"name": winner}}
        call = replace(self._request.call.rival(1), streaming=False)
        with self._server.link.breaker.guard():
            try:
                result = yield from call.but(tool_choice=named, timeout=self._timeout).generate()
            except Exception as error:
                raise as_fault(error, "Writing the winner's call", "rewrite_failed") from error
        message = message_of(result)
        self.spent = message.usage_metadata
        return Written(message.tool_calls[:1] if first_tool(message) == winner else [])

    @property
    def _timeout(self) -> float:
        return self._request.timeout or max(self._server.options["timeout"], _LONGEST_WAIT)

    def _call_id(self) -> str:
        # Mistral's templates refuse any id but nine letters and digits.
        token = uuid.uuid4().hex
        return token[:9] if "mistral" in self._span.family.name else f"chatcmpl-tool-{token[:16]}"


def _constant(text: str) -> list[Json]:
    return [{"type": "const_string", "value": text}] if text else []
