"""Which way a step takes: exact probabilities, or the server's own sampler where we lack them."""

from dataclasses import replace

from seqwm_langchain.backbones.sampled import SampledBackbone
from seqwm_langchain.backbones.sampled.backbone import patience_for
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
from seqwm_langchain.calls.faults import as_fault, is_refusal
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.calls.reply import Reply, first_tool
from seqwm_langchain.core.decision import Choice, Decision
from seqwm_langchain.core.errors import MarkingError

# After so many calls with sure arguments, whole drafts are not sampled for the arguments' sake.
_SURE_RUN = 8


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
        self._rivals = decision.drafts(sampled.samples) - 1 if sampled and keyed else 0
        # Only earlier steps have a say in this, so it favours no draft.
        self._expects_doubt = decision.forced or known.sure_calls < _SURE_RUN

    def run(self) -> Plan[Reply]:
        """Answer the call."""
        if self._decision.obstacle and not self._rivals:
            return (yield from self._standing(Draft(self._call)))
        if not self._known.is_vllm:
            return (yield from self._through_gateway())
        try:
            self._check_arguments()
            step = yield from exact_step(self._request, self._server, self._known)
        except MarkingError as obstacle:
            return (yield from self._fall_back(obstacle))
        try:
            return (yield from self._exactly(step))
        except Exception as error:
            if step.draft.started or not is_refusal(error):
                raise
            fault = as_fault(error, "Asking for the draft's logprobs", "refused")
        finally:
            yield from step.draft.close()
        # If the agent's own request is at fault, this raises as it would without a mark.
        reply = yield from self._fall_back(fault)
        self._remember(fault)
        return reply

    def _exactly(self, step: ExactStep) -> Plan[Reply]:
        decision, known = self._decision, self._known
        name = yield from step.draft.first_name()
        if name is None or (decision.standing(name) and not decision.keys_calls_of(name)):
            return (yield from self._standing(step.draft))
        try:
            if span := (yield from step.locate(name)):
                known.family = span.family
                if not self._request.asks_for_grammar:
                    known.adds_grammar = step.tap.under_grammar(span)
                self._check_arguments()
            elif known.family:
                return (yield from self._standing(step.draft, "odd_spelling"))
            else:
                raise unknown_format()
        except MarkingError as obstacle:
            if obstacle.reason in ("unknown_format", "bad_logprobs"):
                self._remember(obstacle)
            return (yield from self._fall_back(obstacle, step.draft))
        rivals = self._rivals * step.samples_arguments
        reply = yield from step.run(decision, name, span, rivals)
        if rivals and not step.goes_on_freely:
            known.note_arguments(in_doubt=(yield from step.first_doubt()) is not None)
        return reply

    def _check_arguments(self) -> None:
        """Raise why the model cannot go on from inside its arguments, if the call draw needs it."""
        family = self._known.family
        if not self._rivals or not self._expects_doubt:
            return
        if self._request.asks_for_grammar or self._known.adds_grammar:
            raise MarkingError("The server holds this model's calls to a grammar.", "grammar")
        if family and family.bridge is None:
            message = f"Only the server can read the arguments of the {family.name} format."
            raise MarkingError(message, "argument_format")

    def _through_gateway(self) -> Plan[Reply]:
        """Nothing is sampled until an answer shows that it came from vLLM."""
        draft = Draft(self._call)
        try:
            if (yield from draft.first_name()):
                self._known.recognise((yield from draft.finish()))
            if self._known.is_vllm and self._known.obstacle:
                return (yield from self._fall_back(self._known.obstacle, draft))
            fault = no_backbone(f"{self._server.url} is not a vLLM server")
            return replace((yield from draft.keep()), fault=fault)
        finally:
            yield from draft.close()

    def _fall_back(self, obstacle: MarkingError, draft: Draft | None = None) -> Plan[Reply]:
        call, sampled = self._call, self._sampled
        cause = str(obstacle).removesuffix(" Run `seqwm doctor`.")
        if not sampled or obstacle.reason == "temperature_0":
            advice = "" if sampled else " With `samples` above 1, VLLMBackbone marks such steps."
            fault = MarkingError(cause + advice, obstacle.reason)
            return replace((yield from (draft or Draft(call)).unsteered()), fault=fault)
        known = self._known
        watermarks = yield from known.watermarks(self._server)
        if draft is None and (watermarks or known.writes_long_calls):
            draft = Draft(call, patience_for(call))
        if watermarks:  # The agent's own draft keeps it. Under it, rivals would be its copies.
            call = call.but(extra_body=self._request.extra_body | {"watermarking": False})
        if draft:
            reply = yield from sampled.against(draft, call, self._decision)
        else:
            reply = yield from sampled.steer(call, self._decision)
        if reply.choice and reply.choice.unmarked == "long_call":
            known.writes_long_calls = True
        if reply.choice and reply.choice.draws and (calls := reply.choice.draws.call):
            known.note_arguments(in_doubt=len(calls) > 1)
        if reply.choice and not reply.choice.unmarked:
            reply.fallback = MarkingError(
                f"{cause} Such steps are marked from {sampled.samples} sampled drafts, at about "
                f"{sampled.samples} times the output tokens. VLLMBackbone(samples=) sets how many.",
                obstacle.reason,
            )
        return reply

    def _remember(self, obstacle: MarkingError) -> None:
        """Spare later steps the attempt. Where that would leave them unmarked, they may try."""
        if self._sampled:
            self._known.obstacle = obstacle

    def _standing(self, draft: Draft, reason: str | None = None) -> Plan[Reply]:
        reply = yield from draft.unsteered()
        if name := first_tool(reply.message):
            reply.choice = Choice(name, unmarked=reason or self._decision.standing(name))
        return reply


def exact_step(request: Request, server: Server, known: Knowledge) -> Plan[ExactStep]:
    """Get ready to compute the probabilities for `request`, or raise the reason that we cannot."""
    if obstacle := request.obstacle():
        raise obstacle
    defaults = yield from known.defaults(server)
    values = defaults.settings | request.only((*SAMPLING, *NEUTRAL))
    if values["temperature"] == 0:  # vLLM does not truncate a greedy request.
        if not request.call.choice_temperature:
            raise MarkingError("The server samples at temperature 0.", "temperature_0")
        values |= {"top_p": 1.0, "top_k": 0, "min_p": 0.0}
    if unknown := [name for name, v in values.items() if v is None or v != NEUTRAL.get(name, v)]:
        raise unknown_settings(unknown, "The model's generation config")
    return ExactStep(request, server, defaults, Sampling(*(values[name] for name in SAMPLING)))


def unknown_format() -> MarkingError:
    """The obstacle of a draft whose call cannot be found among its tokens."""
    message = "The model writes tool calls in a format that seqwm does not know."
    return MarkingError(message, "unknown_format")


def no_backbone(cause: str) -> MarkingError:
    """The fault for a model that is not on vLLM, and so is not sampled unasked."""
    return MarkingError(
        f"No tool probabilities: {cause}. Use a ChatOpenAI whose base_url is a vLLM server, "
        "or pass backbone=SampledBackbone(), which marks any model at the price of more drafts.",
        "no_backbone",
    )
