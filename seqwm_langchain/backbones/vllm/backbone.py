"""`VLLMBackbone`: exact probabilities where we understand the request, sampled drafts elsewhere."""

import math
from dataclasses import replace
from typing import Any

from seqwm_langchain.backbones.base import Backbone
from seqwm_langchain.backbones.sampled import SampledBackbone
from seqwm_langchain.backbones.vllm.route import Route, exact_step, no_backbone, unknown_format
from seqwm_langchain.backbones.vllm.server.client import Server
from seqwm_langchain.backbones.vllm.server.request import ROUTING, Request
from seqwm_langchain.backbones.vllm.server.survey import Knowledge
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.faults import as_fault
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.calls.reply import Reply
from seqwm_langchain.calls.retries import own_timeout
from seqwm_langchain.core.decision import Decision
from seqwm_langchain.core.errors import InputError, MarkingError

_NEGLIGIBLE = 1e-3
_LONG_CALL = 1000  # Characters of arguments: about as much as `writer.LONGEST_DRAFT`.
_HOSTED = ("api.openai.com", ".openai.azure.com")


class VLLMBackbone(Backbone):
    """Marks a model on a vLLM server, at the agent's own sampling settings.

    A `ChatOpenAI` that points at vLLM gets one by default. Make your own to set `samples` or the
    timeout, or to score on the server itself when the agent reaches it through a gateway.

    Args:
        base_url: Where to score, with the `/v1`. By default, the chat model's own address.
        model: The model's name there. By default, the chat model's.
        api_key: The key for `base_url`.
        timeout: The seconds that a step may wait for all of our requests together.
        samples: How many of the model's calls the key picks from where the arguments are in doubt,
            and how many drafts where probabilities cannot be had. At 1 only names are marked.
    """

    stateless = True
    # Whoever makes one says that the server is vLLM, and agrees to its being sampled.
    vouched = True

    def __init__(
        self,
        base_url: str | None = None,
        model: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float = 120.0,
        samples: int = 4,
    ) -> None:
        if not isinstance(timeout, int | float) or not 0 < timeout < math.inf:
            raise InputError(f"`timeout` must be a number of seconds above 0, not {timeout!r}.")
        if base_url is not None and not str(base_url).startswith(("http://", "https://")):
            raise InputError("`base_url` must be an address such as http://localhost:8000/v1.")
        if isinstance(samples, bool) or not isinstance(samples, int) or not 1 <= samples <= 128:
            raise InputError(f"`samples` must be a whole number from 1 to 128, not {samples!r}.")
        self.samples = samples
        self._sampled = SampledBackbone(samples, timeout=timeout) if samples > 1 else None
        if self._sampled:
            self._sampled.longest, self._sampled.eager = _LONG_CALL, True
        self._model = model
        self._timeout = timeout
        self._known: dict[tuple[str, str], Knowledge] = {}
        self._clients: tuple[Any, Any] | None = None
        self._has_key = api_key is not None
        if base_url:
            import openai

            options: dict[str, Any] = {"base_url": base_url, "api_key": api_key or "none"}
            self._clients = openai.OpenAI(**options), openai.AsyncOpenAI(**options)

    def steer(self, call: ModelCall, decision: Decision) -> Plan[Reply]:
        try:
            request, server, known = yield from self._reach(call)
        except Exception as error:
            fault = _out_of_reach(error)
        else:
            reply = yield from Route(request, server, known, decision, self._sampled).run()
            reply.spend(server.usage)
            return reply
        return replace((yield from Draft(call).unsteered()), fault=fault)

    def why_not(self, call: ModelCall) -> Plan[MarkingError | None]:
        try:
            yield from self._reach(call)
        except Exception as error:
            return _out_of_reach(error)
        return None

    def drafts(self, call: ModelCall) -> tuple[int, bool]:
        return self.samples, True

    def probabilities(self, call: ModelCall, least: float = _NEGLIGIBLE) -> Plan[dict[str, float]]:
        """Each tool's probability. Tools proven under `least` times the top one get 0."""
        # Nobody gets this answer, so it is read only as far as the tool's name.
        brief = replace(call, streaming=not call.model.disable_streaming)
        for attempt in (brief, brief.but(tool_choice="required")):
            request, server, known = yield from self._reach(attempt)
            try:
                step = yield from exact_step(request, server, known)
                try:
                    name = yield from step.draft.first_name()
                    span = (yield from step.locate(name)) if name else None
                finally:
                    yield from step.draft.close()
                if name and not span:
                    raise unknown_format()
            except MarkingError as skip_reason:
                if not self._sampled or skip_reason.reason == "temperature_0":
                    raise
                return (yield from self._sampled.probabilities(call))
            if span:
                return (yield from step.scorer(span).probabilities(least))
        raise MarkingError("The model wrote no tool call to score. Run `seqwm doctor`.")

    def _reach(self, call: ModelCall) -> Plan[tuple[Request, Server, Knowledge]]:
        """The request, the way to its server, and what is known of that. Only vLLM may be one."""
        model: Any = call.model
        if not hasattr(model, "root_async_client"):
            raise no_backbone(f"{type(model).__name__} is not a ChatOpenAI")
        clients = model.root_client, model.root_async_client
        if self._clients and (self._has_key or self._clients[0].base_url != clients[1].base_url):
            clients = self._clients
        elif clients[1].base_url.host.endswith(_HOSTED):
            raise no_backbone(f"{clients[1].base_url.host} is not a vLLM server")
        # A model whose API key comes from a coroutine has no sync client.
        clients = clients[0] or clients[1], clients[1]

        request = Request(call)
        common = {"model": self._model or request.fields["model"], **request.only(ROUTING)}
        identity = str(clients[0].base_url), common["model"]
        if (known := self._known.get(identity)) is None or known.expired:
            known = self._known[identity] = Knowledge(is_vllm=self.vouched or None)
        options = {
            "timeout": self._timeout,
            "max_retries": 0,
            "headers": request.fields.get("extra_headers") or {},
            "params": request.fields.get("extra_query") or {},
        }
        # A stream's timeout is for each chunk, and says nothing of how long a whole call may take.
        most = None if call.streaming else own_timeout(call)
        server = Server(clients, common, options, known.link, most)
        if known.is_vllm is None:
            yield from known.identify(server, common["model"])
        if not known.is_vllm:
            raise no_backbone(f"{server.url} does not say that it is a vLLM server")
        return request, server, known


def _out_of_reach(error: Exception) -> MarkingError:
    return as_fault(error, "Reading the model's settings", "no_backbone")
