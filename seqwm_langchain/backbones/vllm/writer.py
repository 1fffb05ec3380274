"""Having the model write a turn's calls again: for another tool, or with other arguments."""

import json
import random
import uuid
from dataclasses import replace
from typing import NamedTuple

from langchain_core.messages import AIMessage, ToolCall, UsageMetadata
from langchain_core.messages.tool import tool_call

from seqwm_langchain.backbones.vllm import families
from seqwm_langchain.backbones.vllm.capture import NameSpan, TokenCapture
from seqwm_langchain.backbones.vllm.server.client import Json, Server
from seqwm_langchain.backbones.vllm.server.request import WRITING, Request
from seqwm_langchain.backbones.vllm.server.survey import Defaults
from seqwm_langchain.calls.plan import Plan, together
from seqwm_langchain.calls.reply import first_tool, message_of
from seqwm_langchain.calls.retries import one_attempt

LONGEST_DRAFT = 256
"""The most tokens that are written for a candidate before the draw."""

_ENDING = 24  # Tokens that are enough to end a turn, or to open its next call.


class Written(NamedTuple):
    """A turn that the model wrote, or its beginning.

    Attributes:
        tokens: Those so far, with the ones that it shares with the draft.
        text: Their text, from the end of the tool's name.
        calls: Its calls. There are none if it is malformed or unfinished.
        paused: Whether we stopped it, so that it can be finished.
    """

    tokens: list[int]
    text: str
    calls: tuple[ToolCall, ...] = ()
    paused: bool = False

    @property
    def is_opening(self) -> bool:
        """Whether it paused inside the arguments of its first call."""
        return self.paused and not families.read_arguments(self.text)

    @property
    def arguments(self) -> Json | None:
        """Those of its first call, as far as they go. `None` if they are malformed."""
        if found := families.read_arguments(self.text):
            return found[0]
        return families.read_opening(self.text) if self.paused else None

    @property
    def message(self) -> AIMessage:
        """The calls, as an answer."""
        return AIMessage("", tool_calls=list(self.calls))


class Writer:
    """Lets the model go on from a part of the draft, so that its reasoning leads to the calls.

    Attributes:
        spent: The tokens of a chat request, if one was needed.
        wrote_several: Whether `one_call` found that the model would go on to further calls.
    """

    def __init__(
        self,
        request: Request,
        server: Server,
        defaults: Defaults,
        capture: TokenCapture,
        span: NameSpan,
    ) -> None:
        self.spent: UsageMetadata | None = None
        self.wrote_several = False
        self._request, self._server, self._capture, self._span = request, server, capture, span
        own = request.fields.get("max_completion_tokens") or request.fields.get("max_tokens")
        room = defaults.context - len(capture.prompt)
        self._limit: int = min(own or defaults.length, defaults.longest, room)

    def draft(self, end: int) -> Written:
        """The draft up to a token."""
        text = "".join(self._capture.pieces[:end])[self._span.end :]
        return Written(self._capture.ids[:end], text, paused=True)

    def named(self, winner: str) -> Plan[Written]:
        """The draft with another tool's name, up to that tool's arguments."""
        span, bridge = self._span, self._span.family.bridge or ""
        [tokens] = yield from self._server.tokenize([span.opening + winner + bridge])
        return Written([*self._capture.ids[: span.first], *tokens], bridge, paused=True)

    def candidates(
        self, name: str, start: Written, count: int, pause: int | None = None
    ) -> Plan[list[Written]]:
        """Samples of what follows `start`, each of up to `LONGEST_DRAFT` tokens.

        Args:
            pause: The draft's token that closes its first arguments. A candidate that closes its
                own with the same token stops there.
        """
        turns = yield from self._go_on(name, start, _extra(count, LONGEST_DRAFT), pause=pause)

        def completed(number: int, turn: Written) -> Plan[Written]:
            left = len(start.tokens) + LONGEST_DRAFT - len(turn.tokens)
            if turn.is_opening and left:  # That token closed something inside the arguments.
                [turn] = yield from self._go_on(name, turn, _extra(1, left), number=number)
            return turn

        if pause is None or not any(turn.is_opening for turn in turns):
            return turns
        return (yield from together([completed(*each) for each in enumerate(turns)]))

    def finish(self, name: str, turn: Written, *, drawn: bool = True) -> Plan[Written]:
        """The whole of a turn that may have paused, with all the room that the draft had."""
        if not turn.paused:
            return turn
        settings = {"n": 1, "watermarking": False} if drawn else {}
        [whole] = yield from self._go_on(name, turn, settings)
        if not turn.is_opening or not whole.calls or not drawn:
            return whole
        # The pause may have come inside a character, which then neither half of the text holds.
        if "\ufffd" not in (yield from self._server.spell(turn.tokens[-1:]))[0]:
            return whole
        body = {"tokens": whole.tokens[self._span.first :]}
        text: str = (yield from self._server.at_root("/detokenize", body))["prompt"]
        return whole._replace(calls=self._read(name, text.partition(name)[2]))

    def one_call(self, winner: str) -> Plan[Written]:
        """A call to `winner`, where the server's grammar or parser must have its say.

        Only a turn's first call can be written so. It has no calls if the model would make more.
        """
        family, start = self._span.family, (yield from self.named(winner))
        may_go_on = self._request.fields.get("parallel_tool_calls") is not False
        if family.bridge is None:
            plans = [self._force(winner), *([self.finish(winner, start, drawn=False)] * may_go_on)]
            turn, *free = yield from together(plans)
            self.wrote_several = any(families.calls_again(family, each.text) for each in free)
            return Written([], "") if self.wrote_several else turn
        # The token that closes the arguments often closes the call too, so both must be allowed.
        before, after = " " * start.text.endswith(":"), "".join(family.ending.splitlines(True)[:1])
        schema = {"type": "object", **(self._request.functions[winner].get("parameters") or {})}
        parts = [_constant(before), [{"type": "json_schema", "json_schema": schema}]]
        elements = [each for part in (*parts, _constant(after)) for each in part]
        tag = {"type": "structural_tag", "format": {"type": "sequence", "elements": elements}}
        grammar = {"structured_outputs": {"structural_tag": json.dumps(tag)}}
        rest = family.ending.removeprefix(after)
        [turn] = yield from self._go_on(winner, start, grammar, rest=rest)
        if turn.calls and may_go_on:
            unended = turn._replace(tokens=turn.tokens[:-1])  # The grammar forced its last token.
            [ending] = yield from self._go_on(winner, unended, {"max_tokens": _ENDING})
            self.wrote_several = families.calls_again(family, ending.text[len(turn.text) :])
        return Written([], "") if self.wrote_several else turn

    def _go_on(
        self,
        name: str,
        start: Written,
        settings: Json,
        *,
        rest: str = "",
        pause: int | None = None,
        number: int = 0,
    ) -> Plan[list[Written]]:
        """Sample what follows `start`."""
        left = self._limit - len(start.tokens)
        room = min(left, settings.get("max_tokens", left))
        if room < 1:
            return [Written([], "")]
        prompt = self._capture.prompt + start.tokens
        body = self._request.only(WRITING) | settings | {"max_tokens": room}
        body |= {"prompt": prompt, "skip_special_tokens": False, "return_token_ids": True}
        if pause is not None:
            own = self._request.fields.get("stop_token_ids", ())
            body["stop_token_ids"] = [*own, self._capture.ids[pause]]
        if (seed := self._request.fields.get("seed")) is not None:
            # Requests whose seeds are equal or adjacent would share their randomness.
            story = f"{seed} {number} {settings} {hash(tuple(prompt))}"
            body["seed"] = random.Random(story).getrandbits(62)

        def turn(choice: Json) -> Written:
            tokens, text = [*start.tokens, *choice["token_ids"]], start.text + choice["text"]
            if choice["finish_reason"] != "stop":
                return Written(tokens, text.rstrip("\ufffd"), paused=room < left)
            if pause is not None and tokens[-1] == self._capture.ids[pause]:
                # vLLM leaves out the text of a stop token.
                return Written(tokens, text + self._capture.pieces[pause], paused=True)
            return Written(tokens, text, self._read(name, text + rest))

        choices = yield from self._server.complete(body, writing=True)
        with self._server.reading():
            return [turn(choices[index]) for index in range(body.get("n", 1))]

    def _read(self, name: str, text: str) -> tuple[ToolCall, ...]:
        calls = families.read_calls(self._span.family, name, text)
        if self._request.fields.get("parallel_tool_calls") is False:
            calls = calls[:1]
        return tuple(tool_call(name=n, args=a, id=self._call_id()) for n, a in calls)

    def _force(self, winner: str) -> Plan[Written]:
        """Ask again with `tool_choice`, for families whose arguments only the server can parse."""
        named = {"type": "function", "function": {"name": winner}}
        call = one_attempt(replace(self._request.call.extra(1), streaming=False))
        with self._server.waiting("Writing the winner's call", "rewrite_failed", True) as seconds:
            result = yield from call.but(tool_choice=named, timeout=seconds).generate()
        message = message_of(result)
        self.spent = message.usage_metadata
        return Written([], "", tuple(message.tool_calls[:1] * (first_tool(message) == winner)))

    def _call_id(self) -> str:
        # Mistral's templates refuse any id but nine letters and digits.
        token = uuid.uuid4().hex
        return token[:9] if "mistral" in self._span.family.name else f"chatcmpl-tool-{token[:16]}"


def _extra(count: int, tokens: int) -> Json:
    # Under vLLM's own watermark they would all be the same.
    return {"n": count, "max_tokens": tokens, "watermarking": False}


def _constant(text: str) -> list[Json]:
    return [{"type": "const_string", "value": text}] if text else []
