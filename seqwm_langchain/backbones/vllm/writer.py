"""Having the model write a turn's calls again: for another tool, or with other arguments."""

import json
import random
import uuid
from dataclasses import replace
from typing import NamedTuple

from langchain_core.messages import AIMessage, ToolCall, UsageMetadata
from langchain_core.messages.tool import tool_call

from seqwm_langchain.backbones.vllm.families import read_arguments, read_calls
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
        arguments: Those of its first call if they are whole, whatever follows them.
        paused: Its tokens, and their text after the name, if it was asked to stop there.
    """

    calls: list[ToolCall]
    length: int = 0
    is_short: bool = False
    arguments: Json | None = None
    paused: tuple[list[int], str] | None = None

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

    def rivals(self, name: str, fork: int, count: int, pause: int | None) -> Plan[list[Written]]:
        """Further samples of the draft's turn from token `fork` on, with whole first arguments.

        Args:
            pause: The draft's token that closes those. A rival that closes its own with the same
                token stops there, for `finish` to take up.
        """
        text = "".join(self._tap.pieces[:fork])[self._span.end :]
        settings = _for_rivals(count)
        turns = yield from self._go_on(name, self._tap.ids[:fork], text, settings, pause=pause)
        early = [turn for turn in turns if turn.paused and turn.arguments is None]
        turns += yield from together([self.finish(name, fork, *each) for each in enumerate(early)])
        return [turn for turn in turns if turn.arguments is not None]

    def finish(self, name: str, fork: int, number: int, turn: Written) -> Plan[Written]:
        """The whole of a rival that may have paused. `number` keeps seeded ones apart."""
        if not turn.paused:
            return turn
        settings = _for_rivals(1, turn.length - fork)
        return (yield from self._go_on(name, *turn.paused, settings, number=number))[0]

    def rewrite(self, winner: str, rivals: int) -> Plan[list[Written]]:
        """A turn that starts with a call to `winner`, and then rivals of it."""
        written, bridge = yield from self._up_to_arguments(winner)
        plans = [self._go_on(winner, written, bridge, {})]
        plans += [self._go_on(winner, written, bridge, _for_rivals(rivals))] if rivals else []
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
        [turn] = yield from self._go_on(winner, written, bridge, grammar, rest=rest)
        return turn

    def _up_to_arguments(self, winner: str) -> Plan[tuple[list[int], str]]:
        span, bridge = self._span, self._span.family.bridge or ""
        [tokens] = yield from self._server.tokenize([span.opening + winner + bridge])
        return [*self._tap.ids[: span.first], *tokens], bridge

    def _go_on(
        self,
        name: str,
        written: list[int],
        text: str,
        settings: Json,
        *,
        rest: str = "",
        pause: int | None = None,
        number: int = 0,
    ) -> Plan[list[Written]]:
        """Sample what follows `written`, of which `text` is the part after the name."""
        room = min(self._limit - len(written), settings.get("max_tokens", self._limit))
        if room < 1:
            return [Written([])]
        prompt = self._tap.prompt + written
        body = self._request.only(WRITING) | settings | {"max_tokens": room}
        body |= {"prompt": prompt, "skip_special_tokens": False, "return_token_ids": True}
        if pause is not None:
            own = self._request.fields.get("stop_token_ids", ())
            body["stop_token_ids"] = [*own, self._tap.ids[pause]]
        if (seed := self._request.fields.get("seed")) is not None:
            # Requests whose seeds are equal or adjacent would share their randomness.
            story = f"{seed} {number} {settings} {hash(tuple(prompt))}"
            body["seed"] = random.Random(story).getrandbits(62)

        def turn(choice: Json) -> Written:
            ids, whole = choice["token_ids"], text + choice["text"]
            stopped, paused = choice["finish_reason"] == "stop", None
            if stopped and pause is not None and ids[-1:] == [self._tap.ids[pause]]:
                whole += self._tap.pieces[pause]  # vLLM leaves out the text of a stop token.
                paused = [*written, *ids], whole
            calls = self._read(name, whole + rest) if stopped and not paused else []
            arguments, _ = read_arguments(whole) or (None, 0)
            length = len(written) + len(ids)
            return Written(calls, length, len(ids) <= LONGEST_RIVAL, arguments, paused)

        choices = yield from self._server.complete(body, timeout=self._timeout)
        return [turn(choice) for choice in choices]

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


def _for_rivals(count: int, written: int = 0) -> Json:
    # Under vLLM's own watermark they would all be the same.
    return {"n": count, "max_tokens": LONGEST_RIVAL - written, "watermarking": False}


def _constant(text: str) -> list[Json]:
    return [{"type": "const_string", "value": text}] if text else []
