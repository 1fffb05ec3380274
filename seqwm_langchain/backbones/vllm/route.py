"""Which way a step takes: exact probabilities, or the server's own sampler where we lack them."""

from dataclasses import replace

from langchain_core.language_models.chat_models import generate_from_stream
from langchain_core.messages import AIMessage

from seqwm_langchain.backbones.sampled import SampledBackbone
from seqwm_langchain.backbones.sampled.backbone import patience_for
from seqwm_langchain.backbones.sampled.endpoint import Endpoint
from seqwm_langchain.backbones.sampled.sampler import Sampler
from seqwm_langchain.backbones.vllm.server.client import Server
from seqwm_langchain.backbones.vllm.server.request import (
    NEUTRAL,
    SAMPLING,
    Request,
    unknown_settings,
)
from seqwm_langchain.backbones.vllm.server.sampling import Sampling
from seqwm_langchain.backbones.vllm.server.survey import Knowledge
from seqwm_langchain.backbones.vllm.step import ExactStep
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.faults import as_fault, is_outage, is_refusal
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.calls.reply import Reply, first_tool
from seqwm_langchain.calls.retries import one_attempt
from seqwm_langchain.core.decision import Choice, Decision
from seqwm_langchain.core.errors import MarkingError

# After so many calls with sure arguments, whole drafts are not sampled for the arguments' sake.
_SURE_RUN = 8
# After so many drafts in a row that we cannot read as the server does, whole drafts are sampled.
_ODD_RUN = 4


class Route:
    """One step. It falls back on `sampled`, and without one leaves the step unmarked."""

    def __init__(
        self,
        request: Request,
        server: Server,
        known: Knowledge,
        decision: Decision,
        sampled: SampledBackbone | None,
    ) -> None:
        self._request, self._server, self._known = request, server, known
        self._call, self._decision, self._sampled = request.call, decision, sampled
        keyed = self._call.temperature != 0 and any(map(decision.keys_calls_of, self._call.allowed))
        self._others = decision.drafts(sampled.samples) - 1 if sampled and keyed else 0
        # Only earlier steps have a say in this, so it favours no draft.
        self._expects_doubt = decision.forced or known.sure_calls < _SURE_RUN

    def run(self) -> Plan[Reply]:
        """Answer the call."""
        call, decision = self._call, self._decision
        heated = call.temperature == 0 and any(map(decision.argument_temperature, call.allowed))
        if self._sampled and (decision.only_answers or heated):
            return (yield from self._from_drafts())
        if decision.skip_reason and not self._others:
            if self._sampled and decision.kinds:
                return (yield from self._from_drafts())
            return (yield from self._serve_draft(Draft(call)))
        patience = patience_for(call, decision) if decision.kinds and self._sampled else None
        step = skip_reason = failure = None
        try:
            self._check_arguments()
            step = yield from exact_step(self._request, self._server, self._known, patience)
        except MarkingError as error:
            skip_reason = error
        if step is None:
            assert skip_reason is not None
            return (yield from self._fall_back(skip_reason))
        if fault := self._server.link.breaker.resting:
            return replace((yield from Draft(call).unsteered()), fault=fault)
        try:
            return (yield from self._exactly(step))
        except Exception as error:
            if not step.draft.failed:
                fault = as_fault(error, "Marking the step", "scoring_failed")
                return replace((yield from step.draft.keep()), fault=fault)
            failure = error
        finally:
            yield from step.draft.close()
        return (yield from self._ask_again(step.draft, failure))

    def _exactly(self, step: ExactStep) -> Plan[Reply]:
        decision, known, draft = self._decision, self._known, step.draft
        name = yield from draft.first_name()
        if self._sampled and decision.kinds and (name is None or name in decision.exclude):
            yield from draft.finish()
            if decision.answer(draft.held().message):
                return (yield from self._from_drafts(draft))
        if name is None or (decision.skip_reason_for(name) and not decision.keys_calls_of(name)):
            return (yield from self._serve_draft(draft))
        try:
            if span := (yield from step.locate(name)):
                known.family = span.family
                if not self._request.asks_for_grammar:
                    known.adds_grammar = step.capture.under_grammar(span)
                self._check_arguments()
            elif known.family:
                return (yield from self._serve_draft(draft, "odd_spelling"))
            else:
                raise unknown_format()
        except MarkingError as skip_reason:
            if skip_reason.reason in ("unknown_format", "bad_logprobs"):
                self._remember(skip_reason)
            return (yield from self._fall_back(skip_reason, draft))
        others = self._others * step.samples_arguments
        reply = yield from step.run(decision, name, span, others)
        if reply.fault:
            self._server.link.breaker.back_off(reply.fault)
        else:
            self._server.link.breaker.recover()
        is_odd = reply.choice and reply.choice.unmarked == "odd_spelling"
        known.odd_drafts = known.odd_drafts + 1 if is_odd else 0
        if known.odd_drafts >= _ODD_RUN:
            self._remember(unknown_format())
        if others and not step.goes_on_freely:
            in_doubt = step.saw_several_calls or (yield from step.first_doubt()) is not None
            known.note_arguments(in_doubt=in_doubt)
        return reply

    def _ask_again(self, draft: Draft, error: Exception) -> Plan[Reply]:
        """Answer without the fields that we added, which may be what the draft failed for.

        If the agent's own request is at fault, this raises as it would without a mark.
        """
        call, breaker, shown = self._call, self._server.link.breaker, draft.shown
        fault = as_fault(error, "Asking for the draft's logprobs", "refused")
        if breaker.caused(error) and not shown:
            breaker.back_off(fault)
            sampler = Sampler(Endpoint(breaker), None, self._server.options["timeout"])
            reply = yield from sampler.patiently(one_attempt(call), Draft.unsteered)
            return replace(reply, fault=fault)
        # ChatOpenAI raises a ValueError for arguments that are no object, with or without a mark.
        calling = any(getattr(each.message, "tool_call_chunks", None) for each in shown)
        if is_outage(error) or isinstance(error, ValueError) or calling:
            raise error
        if is_refusal(error) and not draft.started:
            reply = yield from self._fall_back(fault)
            self._remember(fault)
            return reply
        if shown:  # That text has reached the agent, so the model goes on from it.
            said = AIMessage("".join(chunk.text for chunk in shown))
            going_on = {"continue_final_message": True, "add_generation_prompt": False}
            call = replace(call, messages=[*call.messages, said])
            call = call.but(extra_body=self._request.extra_body | going_on)
        # The SDK has had its retries, so a server that fails everything is not waited for twice.
        reply = yield from Draft(one_attempt(call)).unsteered()
        if shown:
            reply.sent = [*shown, *reply.sent]
            reply.result = generate_from_stream(iter([*reply.sent, *(reply.unsent or ())]))
        self._known.failed_drafts += 1
        if self._known.failed_drafts > 1:
            self._remember(fault)
        return replace(reply, fault=fault)

    def _check_arguments(self) -> None:
        """Raise why the model cannot go on from inside its arguments, if the call draw needs it."""
        family = self._known.family
        if not self._others or not self._expects_doubt:
            return
        if self._request.asks_for_grammar or self._known.adds_grammar:
            raise MarkingError("The server holds this model's calls to a grammar.", "grammar")
        if family and family.bridge is None:
            message = f"Only the server can read the arguments of the {family.name} format."
            raise MarkingError(message, "argument_format")

    def _fall_back(self, skip_reason: MarkingError, draft: Draft | None = None) -> Plan[Reply]:
        sampled, known = self._sampled, self._known
        cause = str(skip_reason).removesuffix(" Run `seqwm doctor`.")
        if not sampled or skip_reason.reason == "temperature_0":
            advice = "" if sampled else " With `samples` above 1, VLLMBackbone marks such steps."
            fault = MarkingError(cause + advice, skip_reason.reason)
            return replace((yield from (draft or Draft(self._call)).unsteered()), fault=fault)
        reply = yield from self._from_drafts(draft)
        choice, count = reply.choice, self._decision.drafts(sampled.samples)
        if choice and choice.unmarked == "long_call":
            known.writes_long_calls = True
        if choice and choice.drawn and not choice.kind:
            if calls := next((d.call for d in (choice.draws, choice.fresh) if d and d.call), None):
                known.note_arguments(in_doubt=max(len(calls), len(reply.message.tool_calls)) > 1)
            reply.fallback = MarkingError(
                f"{cause} Such steps are marked from {count} sampled drafts, at about "
                f"{count} times the output tokens. VLLMBackbone(samples=) sets how many.",
                skip_reason.reason,
            )
        return reply

    def _from_drafts(self, draft: Draft | None = None) -> Plan[Reply]:
        """Draw among whole drafts. The agent's own is `draft`, if it has been asked for."""
        call = extra = self._call
        assert self._sampled is not None
        if (yield from self._known.watermarks(self._server)):
            # The agent's own draft keeps vLLM's watermark. Under it, others would be its copies.
            extra = call.but(extra_body=self._request.extra_body | {"watermarking": False})
        if draft is None and self._known.writes_long_calls:
            draft = Draft(call, patience_for(call, self._decision))
        if draft:
            return (yield from self._sampled.against(draft, extra, self._decision))
        return (yield from self._sampled.steer(call, self._decision, extra))

    def _remember(self, skip_reason: MarkingError) -> None:
        """Spare later steps the attempt. Where that would leave them unmarked, they may try."""
        if self._sampled:
            self._known.skip_reason = skip_reason

    def _serve_draft(self, draft: Draft, reason: str | None = None) -> Plan[Reply]:
        reply = yield from draft.unsteered()
        if name := first_tool(reply.message):
            reply.choice = Choice(name, unmarked=reason or self._decision.skip_reason_for(name))
        return reply


def exact_step(
    request: Request, server: Server, known: Knowledge, patience: int | None = None
) -> Plan[ExactStep]:
    """Get ready to compute the probabilities for `request`, or raise the reason that we cannot."""
    if skip_reason := request.skip_reason():
        raise skip_reason
    defaults = yield from known.defaults(server)
    values = defaults.settings | request.only((*SAMPLING, *NEUTRAL))
    if values["temperature"] == 0:  # vLLM does not truncate a greedy request.
        if not request.call.choice_temperature:
            raise MarkingError("The server samples at temperature 0.", "temperature_0")
        values |= {"top_p": 1.0, "top_k": 0, "min_p": 0.0}
    if unknown := [name for name, v in values.items() if v is None or v != NEUTRAL.get(name, v)]:
        raise unknown_settings(unknown, "The model's generation config")
    sampling = Sampling(*(values[name] for name in SAMPLING))
    return ExactStep(request, server, defaults, sampling, patience)


def unknown_format() -> MarkingError:
    """The skip reason of a draft whose call cannot be found among its tokens."""
    message = "The model writes tool calls in a format that seqwm does not know."
    return MarkingError(message, "unknown_format")


def no_backbone(cause: str) -> MarkingError:
    """The fault for a model that is not on vLLM, and so is not sampled unasked."""
    return MarkingError(
        f"No tool probabilities: {cause}. Use a ChatOpenAI whose base_url is a vLLM server. "
        "If a gateway hides one, pass backbone=VLLMBackbone(). Otherwise pass "
        "backbone=SampledBackbone(), which marks any model at the price of more drafts.",
        "no_backbone",
    )
