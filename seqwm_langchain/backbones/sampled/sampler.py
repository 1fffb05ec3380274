"""Getting several answers to one request: the agent's own first, and then its rivals."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from langchain_core.messages import AIMessage, UsageMetadata

from seqwm_langchain.backbones.sampled.throttle import Throttle, spare_requests
from seqwm_langchain.calls import internals
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.faults import as_fault, is_overload, is_rate_limit, retry_after
from seqwm_langchain.calls.plan import Plan, T, sleep, within
from seqwm_langchain.calls.reply import Reply, first_tool, message_of, ran_out
from seqwm_langchain.calls.usage import single_out
from seqwm_langchain.core.errors import MarkingError

_N_REST = 600.0
_OWN_WAITS = (0.5, 1, 2, 4, 8, 15, 15, 15)  # They outlast a limit that counts by the minute.
_LONGEST_WAIT, _POLL = 60.0, 0.02
_SLOW_REST = 30.0


class Answer(NamedTuple):
    """One answer of the model.

    Attributes:
        reply: All of it, but for chunks that have gone out.
        flaw: Why it neither gives way to another answer nor takes another's place.
    """

    reply: Reply
    flaw: str | None


@dataclass
class Endpoint:
    """What has been learnt of one model at one provider."""

    throttle: Throttle
    takes_n: bool = False
    no_n_until: float = -math.inf


class Sampler:
    """The requests of one turn.

    Attributes:
        fault: Why the latest rivals did not all come.
        usages: The tokens of all the answers.
    """

    def __init__(
        self, endpoint: Endpoint, patience: int | None, timeout: float, longest: float
    ) -> None:
        self.fault: MarkingError | None = None
        self.usages: list[UsageMetadata | None] = []
        self._endpoint = endpoint
        self._throttle = endpoint.throttle
        self._patience = patience
        self._timeout = timeout
        self._longest = longest
        self._asked = 0

    def own(self, call: ModelCall, wanted: int) -> Plan[list[Answer]]:
        """The agent's own answer, and with it as many of `wanted` as come in the same request."""
        seeded = call.setting("seed") is not None
        if wanted > 1 and not seeded and not self._throttle.resting and self._may_try_n(call):
            try:
                return (yield from self._several(call, wanted))
            except Exception as error:
                self._note_limit(error)
                # If the request is at fault and not `n`, this raises as it would without a mark.
                answer = yield from self.patiently(call, self.read)
                self._doubt_n()
                return [answer]
        return [(yield from self.patiently(call, self.read))]

    def rivals(self, call: ModelCall, wanted: int) -> Plan[list[Answer]]:
        """Up to `wanted` more answers. A failure only sets `fault`."""
        if wanted > 1 and self._may_try_n(call):
            [outcome] = (yield from self._wave(call, [wanted])) or [[]]
            if isinstance(outcome, Exception):
                self._doubt_n()
            elif self._endpoint.takes_n:
                return outcome
            else:
                return outcome + (yield from self._apart(call, wanted - len(outcome)))
        return (yield from self._apart(call, wanted))

    def _apart(self, call: ModelCall, wanted: int) -> Plan[list[Answer]]:
        answers: list[Answer] = []
        while wanted > 0:
            count = min(wanted, self._throttle.width)
            outcomes = yield from self._wave(call, [1] * count)
            answers += [answer for each in outcomes if isinstance(each, list) for answer in each]
            wanted = wanted - count if outcomes else 0
        return answers

    def _wave(self, call: ModelCall, sizes: list[int]) -> Plan[list[list[Answer] | Exception]]:
        """Requests for rivals, all at once. None is sent while the model is given a rest."""
        if fault := self._throttle.resting:
            self.fault = fault
            return []
        room = yield from spare_requests(call.model.rate_limiter, len(sizes))
        if room < len(sizes):
            self.fault = _limited("The model's `rate_limiter` has no requests to spare")
            self._throttle.back_off(self.fault)
        numbers = range(self._asked, self._asked + room)
        self._asked += room
        plans = [self._rival(call, n, size) for n, size in zip(numbers, sizes, strict=False)]
        found = (yield from within(self._timeout, plans)) if plans else []
        outcomes = [each for each in found if each is not None]
        errors = [each for each in outcomes if isinstance(each, Exception)]
        for error in errors:
            self.fault = as_fault(error, "Sampling a draft", "scoring_failed")
        for error in errors:
            self._note_limit(error, room)
        if len(outcomes) < room:
            self.fault = self._too_slow()
        if self.fault and self.fault.reason == "timeout":
            self._throttle.back_off(self.fault, _SLOW_REST)
        elif self.fault and any(map(is_overload, errors)):
            self._throttle.back_off(self.fault, max(map(retry_after, errors)))
        elif not self.fault:
            self._throttle.recover()
        return outcomes

    def _rival(self, call: ModelCall, number: int, size: int) -> Plan[list[Answer] | Exception]:
        try:
            model = internals.without_retries(call.model)
            call = replace(call, model=model, admitted=True).rival(number)
            with self._throttle.sending():
                if size > 1:
                    return (yield from self._several(call, size))
                return [(yield from self.read(Draft(call, self._patience)))]
        except Exception as error:
            return error

    def patiently(self, call: ModelCall, read: Callable[[Draft], Plan[T]]) -> Plan[T]:
        """Read the agent's own answer, waiting out a rate limit that rivals may have caused."""
        for wait in _OWN_WAITS:
            draft = Draft(call, self._patience)
            try:
                return (yield from read(draft))
            except Exception as error:
                self._note_limit(error)
                if draft.started or not is_rate_limit(error) or not self._throttle.was_busy:
                    raise
                self._throttle.back_off(_limited("The provider answered 429"), _LONGEST_WAIT)
                deadline = time.monotonic() + self._timeout
                while self._throttle.in_flight and time.monotonic() < deadline:
                    yield from sleep(_POLL)
                yield from sleep(min(max(retry_after(error), wait), _LONGEST_WAIT))
        return (yield from read(Draft(call, self._patience)))

    def read(self, draft: Draft) -> Plan[Answer]:
        """The answer that `draft` comes to."""
        start = time.monotonic()
        try:
            yield from draft.finish()
        finally:
            yield from draft.close()
        reply = draft.held()
        self.usages.append(reply.message.usage_metadata)
        flaw = "text_streamed" if draft.spoke else self._flaw(reply.message, draft.cut_short)
        # Rivals that take this long are given up, so a draft that does must stand.
        slow = time.monotonic() - start > self._timeout
        return Answer(reply, flaw or ("slow_draft" if slow else None))

    def _several(self, call: ModelCall, count: int) -> Plan[list[Answer]]:
        result = yield from call.with_setting("n", count).generate()
        self._endpoint.takes_n = len(result.generations) == count
        if not self._endpoint.takes_n:
            self._endpoint.no_n_until = time.monotonic() + _N_REST
        self._throttle.note_sent()
        singles = [single_out(result, index) for index in range(len(result.generations))]
        self.usages += [message_of(singles[0][0]).usage_metadata, singles[0][1]]
        replies = [Reply(single) for single, _ in singles]
        return [Answer(each, self._flaw(each.message, ran_out(each.message))) for each in replies]

    def _flaw(self, message: AIMessage, cut_short: bool) -> str | None:
        if not first_tool(message):
            return "invalid_call"
        size = sum(len(str(call["args"])) for call in message.tool_calls)
        return "cut_short" if cut_short else "long_call" if size > self._longest else None

    def _may_try_n(self, call: ModelCall) -> bool:
        return (
            "n" in type(call.model).model_fields
            and not call.streaming  # LangChain would run the answers' chunks together.
            and "response_format" not in call.kwargs  # One that fails to parse would fail them all.
            and time.monotonic() >= self._endpoint.no_n_until
        )

    def _doubt_n(self) -> None:
        """After any failure, a provider that has never taken `n` is spared it for a while."""
        if not self._endpoint.takes_n:
            self._endpoint.no_n_until = time.monotonic() + _N_REST

    def _note_limit(self, error: Exception, sent: int | None = None) -> None:
        if is_rate_limit(error):
            self.fault = _limited("The provider answered 429")
            self._throttle.back_off(self.fault, retry_after(error), sent=sent)

    def _too_slow(self) -> MarkingError:
        return MarkingError(
            f"A rival draft took more than {self._timeout:g} seconds, so rivals are paused. "
            "If the model needs longer, raise SampledBackbone's `timeout`.",
            "timeout",
        )


def _limited(cause: str) -> MarkingError:
    return MarkingError(
        f"{cause}, so rival drafts are paused. Raise the limit, or lower `samples`.", "rate_limited"
    )
