"""Getting several answers to one request: the agent's own, and the extra drafts.

The agent's own request goes alone and unchanged, so it fails and succeeds as it would unmarked.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

from langchain_core.messages import UsageMetadata
from langchain_core.messages.ai import add_usage, subtract_usage

from seqwm_langchain.backbones.sampled import advice
from seqwm_langchain.backbones.sampled.checks import is_copy, loses_fields
from seqwm_langchain.backbones.sampled.endpoint import REMEMBERED, Endpoint
from seqwm_langchain.backbones.sampled.throttle import spare_requests
from seqwm_langchain.calls import faults, internals
from seqwm_langchain.calls.breaker import AFTER_TIMEOUT
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.plan import Background, Plan, T, sleep
from seqwm_langchain.calls.reply import Reply, message_of, ran_out, usage_of
from seqwm_langchain.calls.retries import one_attempt, own_timeout
from seqwm_langchain.calls.usage import single_out
from seqwm_langchain.core.errors import MarkingError

_OWN_WAITS = (0.5, 1, 2, 4, 8, 15, 15, 15)  # They outlast a limit that counts by the minute.
_LONGEST_WAIT, _POLL = 60.0, 0.02
# A server that shares its speed takes up to this much longer for drafts that it writes together.
_SLOWDOWN = 3


class Answer(NamedTuple):
    """One answer of the model.

    Attributes:
        reply: All of it, but for chunks that have gone out.
        skip_reason: Why it neither gives way to another answer nor takes another's place.
    """

    reply: Reply
    skip_reason: str | None


_Outcome = list[Answer] | Exception


class Sampler:
    """The requests of one turn. One deadline covers all the extra ones.

    A timeout must not favour short drafts. Extra drafts run beside one another, so they may be late
    where the agent's own, which ran alone, was not. Therefore a turn has a draw only if all its
    drafts were far quicker than the timeout, or if they all started together and none was late.

    Attributes:
        fault: Why the latest extra drafts did not all come.
        too_slow: Whether the drafts came in time, but too near the timeout for a fair draw.
    """

    def __init__(self, endpoint: Endpoint, patience: int | None, timeout: float) -> None:
        self.fault: MarkingError | None = None
        self.too_slow = False
        self._endpoint, self._throttle = endpoint, endpoint.throttle
        self._patience, self._timeout = patience, timeout
        self._deadline = math.inf
        self._own: Answer | None = None
        self._own_seconds = 0.0
        self._early: tuple[Background[_Outcome] | None, list[int]] | None = None
        self._together = False
        self._usages: list[UsageMetadata | None] = []
        self._sizes: list[int] = []
        self._unreported: set[int] = set()

    def start(self, call: ModelCall, wanted: int) -> Plan[None]:
        """Ask for extra drafts before the agent's own is there, for `extras` to collect."""
        if wanted > 0:
            sizes = self._split(call, wanted)
            self._early, self._together = ((yield from self._send(call, sizes)), sizes), True

    def own(self, call: ModelCall) -> Plan[Answer]:
        """The agent's own answer."""
        try:
            return (yield from self.patiently(call, self.read))
        except Exception as error:
            if self._early and faults.is_outage(error):
                self._throttle.back_off(faults.as_fault(error, "The model", "unreachable"))
            raise

    def read(self, draft: Draft) -> Plan[Answer]:
        """The answer that the agent's own `draft` comes to."""
        try:
            yield from draft.finish()
        finally:
            yield from draft.close()
        self._own, self._own_seconds = self._answer(draft), draft.seconds
        return self._own

    def patiently(self, call: ModelCall, read: Callable[[Draft], Plan[T]]) -> Plan[T]:
        """Read the agent's own answer, waiting out a limit that extra drafts may have used up."""
        left = min(self._timeout, _LONGEST_WAIT)
        draft = first = Draft(call, self._patience)
        for wait in _OWN_WAITS:
            try:
                return (yield from read(draft))
            except Exception as error:
                self._note(error)
                asked = faults.retry_after(error)
                left -= 0 if draft is first else draft.seconds
                if draft.started or left <= 0 or asked > left or not self._throttle.caused(error):
                    raise
                self._throttle.back_off(
                    advice.limited("The provider is at its limit"), _LONGEST_WAIT
                )
                while self._throttle.in_flight and left > 0:
                    yield from sleep(_POLL)
                    left -= _POLL
                pause = max(0.0, min(max(asked, wait), left))
                yield from sleep(pause)
                left -= pause
            draft = Draft(one_attempt(call), self._patience)  # The SDK has had its retries.
        return (yield from read(draft))

    def extras(self, call: ModelCall, wanted: int) -> Plan[list[Answer]]:
        """Up to `wanted` more answers. A failure only sets `fault`."""
        if wanted < 1 or not self._is_quick(call, self._own_seconds, wanted):
            return []
        answers: list[Answer] = []
        left = wanted
        while left > 0:
            start, sizes = time.monotonic(), self._split(call, left)
            batch, sizes = self._early or ((yield from self._send(call, sizes)), sizes)
            self._early = None
            if batch is None:
                break
            outcomes = yield from self._collect(batch, sizes)
            if outcomes is None or not self._is_quick(call, time.monotonic() - start, wanted):
                return []
            answers += [answer for each in outcomes if isinstance(each, list) for answer in each]
            left -= len(answers) if sizes[0] > 1 and not self._endpoint.takes_n else sum(sizes)
        if self._own and any(is_copy(self._own.reply.message, a.reply.message) for a in answers):
            self.fault = advice.cached()
            self._throttle.back_off(self.fault, REMEMBERED)
            return []
        return answers

    def close(self) -> None:
        """Give up the extra drafts that were started and not needed."""
        if self._early and self._early[0]:
            self._early[0].cancel()

    def charge(self, reply: Reply) -> None:
        """Note on `reply` what the other drafts cost. One given up counts like the agent's own."""
        usages = [usage for usage in self._usages if usage]
        if own := self._own and self._own.reply.message.usage_metadata:
            sizes = [self._sizes[number] for number in tuple(self._unreported)]
            usages += [usage_of(own["input_tokens"], size * own["output_tokens"]) for size in sizes]
        if usages:
            reply.spend(subtract_usage(reduce(add_usage, usages), reply.message.usage_metadata))
        reply.extra_drafts = sum(self._sizes)

    def _is_quick(self, call: ModelCall, seconds: float, count: int) -> bool:
        """Whether drafts that took `seconds` may enter a draw with `count` extra ones."""
        own = None if call.streaming else own_timeout(call)  # In a stream it is for each chunk.
        limit = min(self._timeout, own or math.inf)
        if seconds > limit / min(count, _SLOWDOWN):
            self._endpoint.note_slow()
            self.too_slow = seconds > limit or not self._together
        return not self.too_slow

    def _split(self, call: ModelCall, count: int) -> list[int]:
        """How many drafts each of the next requests asks for."""
        if count > 1 and self._endpoint.may_try_n(call):
            return [count]
        return [1] * min(count, self._throttle.width)

    def _send(self, call: ModelCall, sizes: list[int]) -> Plan[Background[_Outcome] | None]:
        """Start requests for extra drafts. None is sent while the model is given a rest."""
        if fault := self._throttle.resting:
            self.fault = fault
            return None
        self._deadline = min(self._deadline, time.monotonic() + self._timeout)
        room = yield from spare_requests(call.model.rate_limiter, len(sizes))
        if room < len(sizes):
            self.fault = advice.limited("The model's `rate_limiter` has no requests to spare")
            self._throttle.back_off(self.fault)
        if not room:
            return None
        numbers = range(len(self._sizes), len(self._sizes) + room)
        self._sizes += sizes[:room]
        self._unreported.update(numbers)
        batch = Background([self._extra(call, number) for number in numbers])
        yield from batch.start(in_threads=internals.is_sync_only(call.model))
        return batch

    def _collect(
        self, batch: Background[_Outcome], sizes: list[int]
    ) -> Plan[list[_Outcome] | None]:
        """What the requests came to, unless one was late."""
        found = yield from batch.results(self._deadline - time.monotonic())
        outcomes = [each for each in found if each is not None]
        errors = [each for each in outcomes if isinstance(each, Exception)]
        if len(outcomes) < len(found) or any(map(faults.is_timeout, errors)):
            self.fault = advice.late(self._timeout)
            self._endpoint.note_slow()
            self._throttle.back_off(self.fault, AFTER_TIMEOUT)
            return None
        doubts_n = sizes[0] > 1 and not self._endpoint.takes_n
        for error in errors:
            self.fault = advice.failed(error)
            self._note(error, len(outcomes))
            if doubts_n:  # A provider that has never taken `n` may refuse it with any error.
                self._endpoint.do_without_n()
            elif len(errors) == len(outcomes) and _is_down(error):
                self._throttle.back_off(self.fault)
        if not self.fault:
            self._throttle.recover()
        return outcomes

    def _extra(self, call: ModelCall, number: int) -> Plan[_Outcome]:
        try:
            call = replace(call, admitted=True, run_manager=None, on_drafted=None).extra(number)
            call = one_attempt(call, self._timeout)
            with self._throttle.sending():
                size = self._sizes[number]
                answers = yield from self._several(call, size) if size > 1 else self._one(call)
        except Exception as error:
            if not faults.is_timeout(error):
                self._unreported.discard(number)
            return error
        if answers:
            self._unreported.discard(number)
        return answers

    def _one(self, call: ModelCall) -> Plan[list[Answer]]:
        draft = Draft(call, self._patience)
        try:
            while draft.result is None and not draft.spoke:  # After so much text it cannot win.
                yield from draft.advance()
        finally:
            yield from draft.close()
        return [self._answer(draft)] if draft.result else []

    def _answer(self, draft: Draft) -> Answer:
        reply = draft.held()
        self._usages.append(reply.message.usage_metadata)
        skip_reason = "text_streamed" if draft.spoke else "cut_short" if draft.cut_short else None
        return Answer(reply, skip_reason)

    def _several(self, call: ModelCall, count: int) -> Plan[list[Answer]]:
        result = yield from call.with_setting("n", count).generate()
        singles = [single_out(result, index) for index in range(len(result.generations))]
        self._usages += [message_of(singles[0][0]).usage_metadata, singles[0][1]]
        replies = [Reply(single) for single, _ in singles]
        if loses_fields([each.message for each in replies]):
            del replies[1:]
        self._endpoint.takes_n = True
        if len(replies) != count:
            self._endpoint.do_without_n()
        return [Answer(each, "cut_short" if ran_out(each.message) else None) for each in replies]

    def _note(self, error: Exception, sent: int | None = None) -> None:
        """Pause if the provider asks for that. `sent` requests at once may have been too many."""
        if faults.is_rate_limit(error):
            self.fault = advice.limited("The provider answered 429")
            self._throttle.narrow(self.fault, faults.retry_after(error), sent)
        elif faults.is_overload(error):
            self.fault = advice.failed(error)
            self._throttle.narrow(self.fault, faults.retry_after(error), sent)


def _is_down(error: Exception) -> bool:
    status = faults.status_of(error)
    return status >= 500 if status else faults.is_outage(error)
