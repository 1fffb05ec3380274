"""The steering step. Each call to a chat model runs it, sync, async or streaming."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from langchain_core.language_models.chat_models import generate_from_stream
from langchain_core.messages import AIMessage, BaseMessage
from langchain_core.outputs import ChatResult

from seqwm_langchain.agents import shadow, stamp
from seqwm_langchain.agents.answers import AnswerForm
from seqwm_langchain.agents.attempt import Attempt, bug
from seqwm_langchain.agents.outputs import Toolkit
from seqwm_langchain.agents.record import Record, cut_off_line
from seqwm_langchain.agents.runs import Run
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft, as_chunk, broken_calls
from seqwm_langchain.calls.plan import Plan, blocking
from seqwm_langchain.calls.reply import Reply
from seqwm_langchain.core.errors import MarkingError

if TYPE_CHECKING:
    from seqwm_langchain.agents.watermark import Watermark


@dataclass(frozen=True, repr=False)
class Step:
    """How to steer a model call.

    Attributes:
        toolkit: What is known of the tools that were bound to the model.
        conversation: All messages, if the model is shown only some.
        config: That of the `invoke` under way, which LangChain hands on only in part.
        started: The run, once the model has been asked.
        structured: Whether the call comes from `with_structured_output`, and so is no action.
        whole_calls: Whether the agent drops a streamed call whose arguments broke off.
    """

    mark: "Watermark"
    toolkit: Toolkit = field(default_factory=Toolkit)
    conversation: Sequence[BaseMessage] | None = None
    config: Mapping[str, Any] | None = None
    started: Run | None = None
    structured: bool = False
    whole_calls: bool = False

    def run(self, call: ModelCall) -> Plan[ChatResult]:
        """Answer `call`, record the turn, and yield whatever has not been streamed yet."""
        mark, attempt = self.mark, None
        try:
            attempt = self._attempt(call)
        except MarkingError:
            raise
        except Exception as error:
            mark.recorder.fault(bug(error))
        if attempt is None:
            reply = yield from Draft(call).unsteered()
        else:
            reply = yield from attempt.unsteered() if mark.shadow else self._answer(attempt)
            if reply.result.generations and isinstance(reply.message, AIMessage):
                try:
                    yield from self._record(attempt, reply)
                except MarkingError:
                    raise
                except Exception as error:
                    mark.recorder.fault(bug(error))
        yield from reply.unsent or ()
        return reply.result

    def cache_key(self) -> str:
        """What a cached answer is filed under, so that it serves only the mark that made it."""
        mark, run = self.mark, self.started or self.mark.runs.of({})
        # A shadow's key is a throwaway, so its answers are shared with no other mark.
        parts: list[Any] = [
            run.fingerprint,
            run.label,
            run.skipped,
            mark.scheme,
            sorted(mark.exclude),
        ]
        parts += [mark.temperature, sorted(mark.also), sorted(mark.sample_arguments.items())]
        if mark.share < 1:
            parts += [mark.share, run.thread and mark.runs.skipped(run, ""), bool(run.thread)]
        return repr(parts)

    def _attempt(self, call: ModelCall) -> Attempt:
        mark, began = self.mark, time.monotonic()
        call = replace(call, choice_temperature=mark.temperature, bound=self.toolkit.names)
        messages = self.conversation or call.messages
        history, run = stamp.history_of(messages, mark.scheme), self.started or mark.runs.of({})
        outputs = frozenset(call.offered) if self.structured else self.toolkit.outputs(call)
        form = AnswerForm.of(call, outputs, structured=self.structured)
        decision = mark.decision(
            run,
            history,
            call.offered,
            outputs=outputs,
            forced=call.allowed != call.offered,
            answers=form.drawn(mark.also),
        )
        request = stamp.request_text(messages) if mark.keep_drafts else None
        return Attempt(mark, run, call, decision, form, self.structured, request, began)

    def _answer(self, attempt: Attempt) -> Plan[Reply]:
        try:
            return (yield from attempt.answer())
        except BaseException:  # Cancelled, timed out or hung up on: the draw is recorded even so.
            if attempt.drawn and self.mark.recorder.writer:
                with suppress(MarkingError):
                    self.mark.recorder.write(cut_off_line(attempt, attempt.drawn))
            raise

    def _record(self, attempt: Attempt, reply: Reply) -> Plan[None]:
        if attempt.call.streaming and reply.unsent is None:
            reply.unsent = [as_chunk(reply.message)]
            reply.result = generate_from_stream(iter(reply.unsent))
        record = Record(attempt, reply, self._as_run(reply))
        if record.is_anothers:
            return
        if self.mark.shadow:
            own, lines = shadow.follow(attempt, record)
        else:
            own, lines = record.marked()
        if own:
            stamp.attach(reply, own)
        for line in lines if self.mark.recorder.writer else ():
            yield from blocking(partial(self.mark.recorder.write, line))
        if (choice := record.choice) and choice.drawn:
            record.announce(choice)  # It may raise, and a draw goes on record whoever won.

    def _as_run(self, reply: Reply) -> AIMessage:
        """The answer, with the calls that the agent will run."""
        message = reply.message
        if self.whole_calls and (broken := broken_calls([*reply.sent, *(reply.unsent or ())])):
            calls = [call for call in message.tool_calls if call["id"] not in broken]
            return message.model_copy(update={"tool_calls": calls})
        return message
