"""A shadow run: the agent has its own answer, and marking is tried on the same request afterwards.

The trial starts from a draft of its own, so that its requests, and so its tokens, are exactly those
that marking would make.
"""

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

from seqwm_langchain.agents.answers import STRUCTURED, TEXT
from seqwm_langchain.agents.attempt import Attempt, bug
from seqwm_langchain.agents.record import Line, Record, samples_of
from seqwm_langchain.agents.stats import Tokens, token_fields
from seqwm_langchain.backbones.sampled.throttle import spare_requests
from seqwm_langchain.calls import plan
from seqwm_langchain.calls.breaker import Breaker
from seqwm_langchain.calls.faults import as_silent_fault, is_outage, retry_after
from seqwm_langchain.calls.retries import one_attempt
from seqwm_langchain.core.decision import Candidate, Choice
from seqwm_langchain.core.errors import MarkingError
from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.logs.trace.line import present, shadow_fields

# A trial whose draft answers in text, where the agent's made a call, says nothing of that call.
_TRIES = 3
_TIMEOUT = 120.0
# A trial's first draft is an extra request too, so it pauses when the provider is in trouble.
_BREAKERS: WeakKeyDictionary[object, Breaker] = WeakKeyDictionary()
_TROUBLE = (Reason.RATE_LIMITED, Reason.TIMEOUT, Reason.CACHED_DRAFTS)


def follow(attempt: Attempt, record: Record) -> tuple[Line, list[Line]]:
    """Count the agent's reply and start its trial. Returns the stamp, and any line due now."""
    mark, node, choice = attempt.mark, attempt.run.node, record.choice
    tokens = mark.recorder.spend(record.own, Tokens(), node)
    answer = None if record.is_turn else record.answer or _as_answer(record)
    blank = Choice(
        answer.name if answer else record.message.tool_calls[0]["name"],
        unmarked=Reason.SHADOW,
        kind=answer.kind if answer else None,
    )
    own, line = record.described(blank, present(tokens=tokens), answer)
    own = record.carrying() if answer else own
    if choice is None:
        mark.recorder.pass_over(record.why_passed_over, node, None)
        skipped = record.why_passed_over
    else:
        mark.recorder.count(blank, node=node)
        is_output = choice.unmarked == Reason.STRUCTURED_OUTPUT
        skipped = Reason.STRUCTURED_OUTPUT if is_output else attempt.skipped or ""
        if skipped:
            record.announce(choice)
    if not skipped and (fault := attempt.why_not_twice()):
        mark.recorder.fault(fault, may_raise=False)
        skipped = fault.reason
    if not skipped:
        # The agent goes on, and may change its list of messages.
        call = replace(attempt.call, messages=list(attempt.call.messages))
        trial = replace(attempt, call=replace(call, run_manager=None, may_be_discarded=True))
        assert mark.shadow is not None
        if mark.shadow.submit(partial(_finish, trial, record, line)):
            return own, []
        skipped = Reason.SHADOW_BUSY
    attempt.settle(None, record.reply)
    return own, [line | {"shadow_skip": str(skipped)}]


def _as_answer(record: Record) -> Candidate:
    """What stands in the line of a reply that marking would pass over."""
    form = record.attempt.form
    kind = STRUCTURED if form.schema else TEXT
    return form.read(record.message) or Candidate(form.schema or TEXT, record.message.text, kind)


def _finish(trial: Attempt, served: Record, line: Line) -> None:
    recorder = trial.mark.recorder
    try:
        line = line | _tried(trial, served)
    except Exception as error:
        fault = _fault(error)
        recorder.fault(fault, may_raise=False)
        line = line | {"shadow_skip": str(fault.reason)}
    try:
        recorder.write(line)
    except Exception as error:
        recorder.fault(error if isinstance(error, MarkingError) else bug(error), may_raise=False)


def _tried(trial: Attempt, served: Record) -> Line:
    """The fields that say what marking would have done."""
    if fault := plan.run(trial.why_no_backbone()):  # A hosted API is never sampled unasked.
        raise fault
    if fault := _BREAKERS.setdefault(trial.mark, Breaker()).resting:
        raise fault
    grant, record = trial.granted(), None
    try:
        record = None if trial.skipped else _marked(trial, served)
    finally:
        trial.settle(grant, record.reply if record else served.reply)
    if record is None or (choice := record.choice) is None:
        return {"shadow_skip": str(trial.skipped or Reason.SHADOW_BUSY)}
    record.announce(choice)
    tokens = token_fields(served.own, Tokens.of(record.reply.spent))
    return shadow_fields(choice) | present(tokens=tokens, samples=samples_of(record.reply))


def _marked(trial: Attempt, served: Record) -> Record | None:
    recorder, limiter = trial.mark.recorder, trial.call.model.rate_limiter
    breaker = _BREAKERS[trial.mark]
    trial.call = one_attempt(replace(trial.call, admitted=True), _TIMEOUT)
    for _ in range(_TRIES):
        if not plan.run(spare_requests(limiter, 1)):
            break
        try:
            reply = plan.run(trial.steered())
        except Exception as error:
            if is_outage(error):
                breaker.back_off(_fault(error), retry_after(error))
            raise
        if reply.fault and reply.fault.reason in _TROUBLE:
            breaker.back_off(reply.fault)
        else:
            breaker.recover()
        record = Record(trial, reply, reply.message)
        recorder.spend(Tokens(), record.own.plus(Tokens.of(reply.spent)), trial.run.node)
        if reply.fallback:
            recorder.fall_back(reply.fallback)
        if record.choice and bool(record.answer) == bool(served.answer):
            return record
    return None


def _fault(error: Exception) -> MarkingError:
    return as_silent_fault(error, "A shadow's draft", "Later steps are tried again.")
