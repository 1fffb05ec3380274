"""One step from the model's own probabilities: the tool draw, then the call draw.

Both keep the model's frequencies exactly, because every rule here treats the draft and the other
candidates alike:

- Candidates start where the draft's arguments first come into doubt. That place depends only on the
  tokens before it, so from there on the draft is one more sample.
- Each enters the draw with the same number of tokens from there: its whole first arguments, or
  their opening. One that is malformed by then is dropped.
- The winner's turn is finished once. If it comes out malformed the draft is kept, as is a draft
  that is malformed itself. So as many turns pass from one call to another as pass back.

Whether a step is recorded as drawn depends on the draft alone, never on who won. A draw whose
winner cannot be served is recorded like any other.
"""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, count
from typing import Any

from langchain_core.messages.ai import add_usage

from seqwm_langchain.backbones.contest import eligible
from seqwm_langchain.backbones.vllm.capture import NameSpan, TokenCapture
from seqwm_langchain.backbones.vllm.families import read_arguments, read_calls
from seqwm_langchain.backbones.vllm.names.scorer import Scorer
from seqwm_langchain.backbones.vllm.server.client import Server
from seqwm_langchain.backbones.vllm.server.request import Request
from seqwm_langchain.backbones.vllm.server.sampling import Sampling
from seqwm_langchain.backbones.vllm.server.survey import Defaults
from seqwm_langchain.backbones.vllm.writer import LONGEST_DRAFT, Writer, Written
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.faults import as_fault
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.calls.reply import Reply, first_tool, message_of, usage_of
from seqwm_langchain.core.decision import Choice, Decision
from seqwm_langchain.core.errors import MarkingError

# Arguments whose likeliest wording has this chance are not sampled again.
_NEAR_CERTAIN = 0.9
_CERTAIN = 1 - 1e-4
# So few tokens after the first arguments cost less in every candidate than one more request.
_SHORT_TAIL = 4


class ExactStep:
    """A draft with its tokens, and the draws on it.

    Attributes:
        draft: The agent's own answer.
        capture: Its tokens.
    """

    def __init__(
        self,
        request: Request,
        server: Server,
        defaults: Defaults,
        sampling: Sampling,
        patience: int | None = None,
    ) -> None:
        self.capture = TokenCapture(request.call)
        self.draft = Draft(self.capture.call, patience)
        self._request, self._server, self._defaults = request, server, defaults
        self._sampling = sampling
        self._fault: MarkingError | None = None
        self._lost = False
        self._span: NameSpan
        self._writer: Writer
        self._choice: Choice

    @property
    def samples_arguments(self) -> bool:
        """Whether the model writes its arguments by chance. Only then can the key pick some."""
        return self._sampling.temperature > 0

    def locate(self, name: str) -> Plan[NameSpan | None]:
        """Where the draft wrote `name`, which its first call has."""
        if not (span := self.capture.span(name)) and self.draft.result is None:
            yield from self.draft.finish()
            span = self.capture.span(name)
        if span and "mistral" in span.family.name:
            if span.family.bridge == "[ARGS]" and "[ARGS]" not in self.capture.pieces:
                yield from self.draft.finish()
            self._server.note_controls(self.capture.pieces, self.capture.ids)
        return span

    def scorer(self, span: NameSpan) -> Scorer:
        """The tools' probabilities at `span`, at the temperature of the tool choice."""
        heat = self._request.call.choice_temperature or self._sampling.temperature
        sampling = self._sampling._replace(temperature=heat)
        return Scorer(self._request, self._server, self.capture, span, sampling)

    @property
    def goes_on_freely(self) -> bool:
        """Whether the model can write the rest of a turn without the server's grammar or parser."""
        return bool(self._span.family.bridge) and not self.capture.under_grammar(self._span)

    @property
    def saw_several_calls(self) -> bool:
        """Whether the finished draft, or the winner's turn, had more than one call."""
        return self._writer.wrote_several or len(self.draft.held().message.tool_calls) > 1

    def run(self, decision: Decision, name: str, span: NameSpan, others: int) -> Plan[Reply]:
        """Make the draws, with up to `others` more candidates. A failure keeps the draft."""
        self._span = span
        self._writer = Writer(self._request, self._server, self._defaults, self.capture, span)
        self._choice, turn = Choice(name, unmarked=decision.skip_reason_for(name)), None
        if not self._skip_reason(name):
            with self._noting("Marking the step"):
                turn = yield from self._draw(decision, name, others)
        # A streamed draft goes on beside our requests, so a reason to skip may show late.
        own = message_of((yield from self.draft.finish())) if turn else None
        if (
            turn
            and own
            and not self._skip_reason(name)
            and 1 in eligible([own, turn.message], decision)
        ):
            reply = self._replaced(name, turn)
        else:
            reply = replace((yield from self.draft.keep()), unserved=self._lost)
        choice = self._choice
        if skip_reason := self._skip_reason(name):
            choice, reply.unserved = Choice(name, unmarked=skip_reason), False
        elif not choice.drawn and self._fault:
            choice = Choice(name, unmarked=self._fault.reason)
        elif not choice.drawn and others:  # The one call wins the draw.
            _, choice = decision.draw_call(choice, [reply.message.tool_calls[0]["args"]])
        reply.choice, reply.fault = choice, self._fault
        reply.spend(self._writer.spent)
        return reply

    def first_doubt(self) -> Plan[int | None]:
        """The token at which the first call's arguments stop being near certain, if they do."""
        capture, chance = self.capture, 1.0
        for index in count(self._span.closing + 1):
            yield from self._read_past(index)
            try:
                if capture.least_mass(index, self._sampling) < _CERTAIN:
                    chance *= max(capture.node(index, self._sampling).masses.values())
            except (LookupError, TypeError, ValueError, MarkingError):
                break  # The draft has ended, or its logprobs have.
            # A token with a part of a character has no text of its own to go on from.
            if chance < _NEAR_CERTAIN and capture.pieces[index - 1][-1:] not in ("", "\ufffd"):
                return index if self._writer.draft(index).is_opening else None
        return None

    def _draw(self, decision: Decision, name: str, others: int) -> Plan[Written | None]:
        """Keep `_choice` up to date. Returns the winner's turn, unless that is the draft."""
        if not self._choice.unmarked:
            scorer = self.scorer(self._span)
            self._choice = self._request.call.drew((yield from scorer.choose(decision, name)))
            if scorer.fault:
                raise scorer.fault
        winner, writer = self._choice.name, self._writer
        self._lost = winner != name
        wanted = others and decision.keys_calls_of(winner) and self.goes_on_freely
        # For another tool the draft is only a hint of whether candidates pay, and biases nothing.
        fork = (yield from self.first_doubt()) if wanted else None
        if winner == name and fork is None:
            return None
        if winner == name and fork is not None:
            turns = yield from writer.candidates(
                name, writer.draft(fork), others, self._pause(fork)
            )
            yield from self._read_past(fork + LONGEST_DRAFT)
            turns.insert(0, writer.draft(fork + LONGEST_DRAFT))
        elif fork is not None:
            turns = yield from writer.candidates(
                winner, (yield from writer.named(winner)), others + 1
            )
        else:
            self._server.allow(2 * self.draft.seconds)
            if not self.goes_on_freely:
                return (yield from writer.one_call(winner))
            return (
                yield from writer.finish(winner, (yield from writer.named(winner)), drawn=False)
            )
        if turns[0].arguments is None:  # The first stands for the turn, so it gives way to none.
            return None
        turns = [turn for turn in turns if turn.arguments is not None]
        opening = any(turn.is_opening for turn in turns)
        arguments = [turn.arguments for turn in turns]
        index, self._choice = decision.draw_call(self._choice, arguments, opening=opening)
        self._request.call.drew(self._choice)
        if winner == name and not index:
            return None
        self._lost = True
        # The winner is the agent's own call now, so it gets the time that such a call takes.
        self._server.allow(2 * self.draft.seconds)
        return (yield from writer.finish(winner, turns[index]))

    @contextmanager
    def _noting(self, doing: str) -> Iterator[None]:
        """Keep a failure as the step's fault, unless it is the draft's own."""
        try:
            yield
        except Exception as error:
            if self.draft.failed:
                raise
            self._fault = as_fault(error, doing, "scoring_failed")

    def _pause(self, fork: int) -> int | None:
        """The token that closes the first call's arguments, if candidates may as well stop at it.

        That changes only when their tokens are written, so it may depend on the draft.
        """
        ids, pieces = self.capture.ids, self.capture.pieces
        found = self.draft.result and read_arguments(self._writer.draft(len(ids)).text)
        if not found:
            return None
        end = bisect_left([*accumulate(map(len, pieces))], self._span.end + found[1])
        plain = pieces[end].isascii() and ids[end] not in ids[fork:end]
        return end if plain and len(ids) - end - 1 > _SHORT_TAIL else None

    def _skip_reason(self, name: str) -> str | None:
        """Why the draft, once it is finished, could not have been served as another's winner."""
        if self.draft.result is None:
            return None
        own = message_of(self.draft.result)
        if self.draft.cut_short or not first_tool(own):
            return "cut_short" if self.draft.cut_short else "invalid_call"
        if not self.goes_on_freely:
            return "parallel_calls" if len(own.tool_calls) > 1 else None
        parsed = [(call["name"], call["args"]) for call in own.tool_calls]
        read = read_calls(self._span.family, name, self._writer.draft(len(self.capture.ids)).text)
        return None if read[: len(parsed)] == parsed else "odd_spelling"

    def _read_past(self, index: int) -> Plan[None]:
        while self.draft.result is None and len(self.capture.ids) <= index:
            yield from self.draft.advance()

    def _replaced(self, name: str, turn: Written) -> Reply:
        """The draft's text with the calls of `turn`. The tokens that it dropped count as spent."""
        more = len(turn.tokens) - len(self.capture.ids) if turn.tokens else 0
        reply = replace(self.draft.replace([*turn.calls]), swapped=self._choice.name != name)
        _recount(reply, more)
        reply.spend(usage_of(0, -more))
        return reply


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
