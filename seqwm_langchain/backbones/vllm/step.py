"""One step from the model's own probabilities: the tool draw, then the call draw.

Both keep the model's frequencies exactly, because every rule here treats the draft and its rivals
alike:

- Rivals start where the draft's arguments first come into doubt. That place depends only on the
  tokens before it, so from there on the draft is one more sample.
- A draft that is malformed or too long stands. A rival whose first arguments are is dropped.
- The winner's turn is written once, be it a rival's or another tool's. If it is malformed the draft
  stands, so as many turns pass from one call to another as pass back.
"""

from bisect import bisect_left
from dataclasses import replace
from itertools import accumulate
from typing import Any

from langchain_core.messages.ai import add_usage

from seqwm_langchain.backbones.contest import entrants, settle_call
from seqwm_langchain.backbones.vllm.families import read_arguments, read_calls
from seqwm_langchain.backbones.vllm.names.scorer import Scorer
from seqwm_langchain.backbones.vllm.server.client import Server
from seqwm_langchain.backbones.vllm.server.request import Request
from seqwm_langchain.backbones.vllm.server.sampling import Sampling
from seqwm_langchain.backbones.vllm.server.survey import Defaults
from seqwm_langchain.backbones.vllm.tap import Span, Tap
from seqwm_langchain.backbones.vllm.writer import LONGEST_RIVAL, Writer, Written
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.faults import as_fault
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.calls.reply import Reply, first_tool, message_of, usage_of
from seqwm_langchain.core.decision import Choice, Decision
from seqwm_langchain.core.errors import MarkingError

# Arguments whose likeliest wording has this chance are not sampled again.
_NEAR_CERTAIN = 0.9
_CERTAIN = 1 - 1e-4
# So few tokens after the first arguments cost less in every rival than a request for the winner's.
_SHORT_TAIL = 4


class ExactStep:
    """A draft with its tokens, and the draws on it.

    Attributes:
        draft: The agent's own answer.
        tap: Its tokens.
    """

    def __init__(
        self, request: Request, server: Server, defaults: Defaults, sampling: Sampling
    ) -> None:
        self.tap = Tap(request.call)
        self.draft = Draft(self.tap.call)
        self._request, self._server, self._defaults = request, server, defaults
        self._sampling = sampling
        self._span: Span
        self._writer: Writer

    @property
    def samples_arguments(self) -> bool:
        """Whether the model writes its arguments by chance. Only then can the key pick some."""
        return self._sampling.temperature > 0

    def locate(self, name: str) -> Plan[Span | None]:
        """Where the draft wrote `name`, which its first call has."""
        if not (span := self.tap.span(name)) and self.draft.result is None:
            yield from self.draft.finish()
            span = self.tap.span(name)
        return span

    def scorer(self, span: Span) -> Scorer:
        """The tools' probabilities at `span`, at the temperature of the tool choice."""
        heat = self._request.call.choice_temperature or self._sampling.temperature
        sampling = self._sampling._replace(temperature=heat)
        return Scorer(self._request, self._server, self.tap, span, sampling)

    def run(self, decision: Decision, name: str, span: Span, rivals: int) -> Plan[Reply]:
        """Make the draws, with up to `rivals` other calls. After a failure the draft stands."""
        self._span = span
        self._writer = Writer(self._request, self._server, self._defaults, self.tap, span)
        choice = Choice(name, unmarked=decision.standing(name))
        if not choice.unmarked:
            try:
                choice = yield from self.scorer(span).choose(decision, name)
            except Exception as error:
                fault = as_fault(error, "Scoring", "scoring_failed")
                return replace((yield from self.draft.keep()), fault=fault)
        rivals *= decision.keys_calls_of(choice.name)
        fork = (yield from self.first_doubt()) if rivals and self.goes_on_freely else None

        if choice.name != name:
            # The draft is the best hint of whether rivals would pay, and biases nothing here.
            worthwhile = fork is not None and not self._is_long(fork)
            return (yield from self._other_tool(decision, choice, name, rivals * worthwhile))
        if fork is not None:
            return (yield from self._same_tool(decision, choice, fork, rivals))
        reply = yield from self._kept(choice)
        if rivals and not choice.drawn and first_tool(reply.message):  # The one call wins the draw.
            _, reply.choice = decision.draw_call(choice, [reply.message.tool_calls[0]["args"]])
        return reply

    def first_doubt(self) -> Plan[int | None]:
        """The token at which the first call's arguments stop being near certain, if they do."""
        tap, start, chance = self.tap, self._span.closing + 1, 1.0
        for index in range(start, start + LONGEST_RIVAL):
            yield from self._read_past(index)
            try:
                if tap.least_mass(index, self._sampling) < _CERTAIN:
                    chance *= max(tap.node(index, self._sampling).masses.values())
            except (LookupError, TypeError, ValueError, MarkingError):
                break  # The draft has ended, or its logprobs have.
            # A token with a part of a character has no text of its own to go on from.
            if chance < _NEAR_CERTAIN and tap.pieces[index - 1][-1:] not in ("", "\ufffd"):
                return None if read_arguments(self._text(index)) else index
        return None

    def _same_tool(self, decision: Decision, choice: Choice, fork: int, count: int) -> Plan[Reply]:
        name, turns = choice.name, []
        # A streamed draft goes on beside its rivals, so its flaws may only show afterwards.
        if not self._flaw(name, fork):
            try:
                turns = yield from self._writer.rivals(name, fork, count, self._pause(fork))
            except Exception as error:
                return (yield from self._failed(choice, error))
        yield from self._read_past(fork + LONGEST_RIVAL)
        if flaw := self._flaw(name, fork):
            return (yield from self._kept(_uncontested(choice, flaw)))
        own = message_of((yield from self.draft.finish()))
        arguments = [own.tool_calls[0]["args"], *(turn.arguments for turn in turns)]
        index, drawn = decision.draw_call(choice, arguments)
        if not index:
            return (yield from self._kept(drawn))
        try:
            turn = yield from self._writer.finish(name, fork, index, turns[index - 1])
        except Exception as error:
            fault = as_fault(error, "Finishing the winner's call", "rewrite_failed")
            return replace((yield from self._kept(drawn)), fault=fault)
        if 1 not in entrants([own, turn.message], decision):
            return (yield from self._kept(drawn))
        return self._replaced(drawn, turn)

    def _pause(self, fork: int) -> int | None:
        """The token that closes the first call's arguments, if rivals may as well stop at it.

        That changes only when their tokens are written, so it may depend on the draft.
        """
        ids, pieces = self.tap.ids, self.tap.pieces
        if self.draft.result is None or not (found := read_arguments(self._text(len(ids)))):
            return None
        end = bisect_left([*accumulate(map(len, pieces))], self._span.end + found[1])
        plain = pieces[end].isascii() and ids[end] not in ids[fork:end]
        return end if plain and len(ids) - end - 1 > _SHORT_TAIL else None

    def _failed(self, choice: Choice, error: Exception) -> Plan[Reply]:
        fault = as_fault(error, "Sampling other arguments", "scoring_failed")
        return replace((yield from self._kept(_uncontested(choice, fault.reason))), fault=fault)

    def _other_tool(self, decision: Decision, choice: Choice, name: str, count: int) -> Plan[Reply]:
        try:
            if self.goes_on_freely:
                turns = yield from self._writer.rewrite(choice.name, count)
            else:
                turns = [(yield from self._writer.one_call(choice.name))]
        except Exception as error:
            fault = as_fault(error, "Writing the winner's call", "rewrite_failed")
            return replace((yield from self.draft.keep()), fault=fault)
        own = message_of((yield from self.draft.finish()))
        if not self.goes_on_freely and turns[0].calls:
            turns = [turns[0].before(own.tool_calls)]
        flaw = self._flaw(name)
        if flaw or 1 not in entrants([own, turns[0].message], decision):
            return (yield from self._kept(Choice(name, unmarked=flaw or "rewrite_ignored")))
        if len(turns) == 1 or not turns[0].is_short:
            return self._replaced(choice, turns[0])
        index, choice = settle_call([own, *(turn.message for turn in turns)], decision, choice)
        return self._replaced(choice, turns[index - 1])

    def _flaw(self, name: str, fork: int | None = None) -> str | None:
        """Why the draft, as far as it has been read, would not be taken as a rival."""
        if fork is not None and self._is_long(fork):
            return "long_call"
        if self.draft.result is None:
            return None
        own = message_of(self.draft.result)
        if self.draft.cut_short or not first_tool(own):
            return "cut_short" if self.draft.cut_short else "invalid_call"
        if not self.goes_on_freely:
            return None
        parsed = [(call["name"], call["args"]) for call in own.tool_calls]
        read = read_calls(self._span.family, name, self._text(len(self.tap.ids)))
        return None if read[: len(parsed)] == parsed else "odd_spelling"

    @property
    def goes_on_freely(self) -> bool:
        """Whether the model can write the rest of a turn without the server's grammar or parser."""
        return bool(self._span.family.bridge) and not self.tap.under_grammar(self._span)

    def _is_long(self, fork: int) -> bool:
        return len(self.tap.ids) - fork > LONGEST_RIVAL

    def _text(self, end: int) -> str:
        """The draft's text from the end of the name up to a token."""
        return "".join(self.tap.pieces[:end])[self._span.end :]

    def _read_past(self, index: int) -> Plan[None]:
        while self.draft.result is None and len(self.tap.ids) <= index:
            yield from self.draft.advance()

    def _kept(self, choice: Choice) -> Plan[Reply]:
        reply = replace((yield from self.draft.keep()), choice=choice)
        reply.spend(self._writer.spent)
        return reply

    def _replaced(self, choice: Choice, turn: Written) -> Reply:
        """The draft's text with the calls of `turn`. The tokens that it dropped count as spent."""
        more = turn.length - len(self.tap.ids) if turn.length else 0
        swapped = choice.name != first_tool(self.draft.held().message)
        reply = replace(self.draft.replace(turn.calls), choice=choice, swapped=swapped)
        _recount(reply, more)
        reply.spend(self._writer.spent)
        reply.spend(usage_of(0, -more))
        return reply


def _uncontested(choice: Choice, reason: str) -> Choice:
    """`choice` without a call draw. If it had no tool draw either, `reason` is what is recorded."""
    return choice if choice.drawn else choice._replace(unmarked=reason)


def _recount(reply: Reply, more: int) -> None:
    """Add to the output tokens that an answer reports, wherever it does."""
    messages: list[Any] = [reply.message, *(chunk.message for chunk in reply.unsent or ())]
    for message in messages:
        if message.usage_metadata:
            message.usage_metadata = add_usage(message.usage_metadata, usage_of(0, more))
    for fields in (reply.message.response_metadata, reply.result.llm_output or {}):
        if told := fields.get("token_usage"):
            counts = {name: told[name] + more for name in ("completion_tokens", "total_tokens")}
            fields["token_usage"] = told | counts
