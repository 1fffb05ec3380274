"""`VLLMBackbone`: works out the server and the sampling settings from a `ChatOpenAI`."""

import math
from dataclasses import fields, replace
from typing import Any

from seqwm_langchain.backbones.base import Backbone
from seqwm_langchain.backbones.steering import steer
from seqwm_langchain.backbones.vllm.sampling import Sampling
from seqwm_langchain.backbones.vllm.scorer import Scorer
from seqwm_langchain.backbones.vllm.server import Knowledge, Server, no_backbone
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.faults import as_fault, is_refusal
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.calls.reply import Reply
from seqwm_langchain.core.decision import Decision
from seqwm_langchain.core.errors import InputError, MarkingError

_NEGLIGIBLE = 1e-3
_HOSTED = ("api.openai.com", ".openai.azure.com")


class VLLMBackbone(Backbone):
    """Exact tool probabilities from a vLLM server, at the agent's own sampling settings.

    A `ChatOpenAI` that points at vLLM gets one by default. Make your own to set the timeout, or
    when the agent reaches the server through a gateway that does not pass scoring requests on.

    Args:
        base_url: Where to score, with the `/v1`. By default, the chat model's own address.
        model: The model's name there. By default, the chat model's.
        api_key: The key for `base_url`.
        timeout: The seconds to wait for a scoring request, unless the chat model allows fewer.
    """

    stateless = True

    def __init__(
        self,
        base_url: str | None = None,
        model: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float = 30.0,
    ) -> None:
        if not isinstance(timeout, int | float) or not 0 < timeout < math.inf:
            raise InputError(f"`timeout` must be a number of seconds above 0, not {timeout!r}.")
        if base_url is not None and not str(base_url).startswith(("http://", "https://")):
            raise InputError("`base_url` must be an address such as http://localhost:8000/v1.")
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
            scorer = yield from self.scorer(call)
        except Exception as error:
            fault = as_fault(error, "Reaching the scorer", "scoring_failed")
        else:
            try:
                return (yield from steer(scorer.draft, scorer, decision))
            except Exception as error:
                if scorer.draft.started or not is_refusal(error):
                    raise
                # If the agent's own request is at fault, the plain draft below raises as it would.
                fault = as_fault(error, "Asking for the draft's logprobs", "refused")
        return replace((yield from Draft(call).unsteered()), fault=fault)

    def probabilities(self, call: ModelCall, least: float = _NEGLIGIBLE) -> Plan[dict[str, float]]:
        """Each tool's probability. Tools proven under `least` times the top one get 0."""
        # Nobody gets this answer, so it is read only as far as the tool's name.
        call = replace(call, streaming=not call.model._streaming_disabled(**call.kwargs))
        for attempt in (call, call.but(tool_choice="required")):
            scorer = yield from self.scorer(attempt)
            try:
                name = yield from scorer.draft.first_name()
                if name and scorer.needs_whole_draft(name, to_rewrite=False):
                    yield from scorer.draft.finish()
            finally:
                yield from scorer.draft.close()
            if name:
                return (yield from scorer.probabilities(name, least))
        raise MarkingError("The model wrote no tool call to score. Run `seqwm doctor`.")

    def scorer(self, call: ModelCall) -> Plan[Scorer]:
        """Get ready to score `call`, or raise the reason that it cannot be."""
        settings = _settings(call)
        server = self.server(call, settings)
        yield from server.greet(must_be_vllm=self._clients is None)
        values = {f.name: settings[f.name] for f in fields(Sampling) if f.name in settings}
        if not values.keys() >= {"temperature", "top_p"}:
            values = (yield from server.defaults()) | values
        if values.get("temperature") == 0:  # vLLM does not truncate a greedy request.
            values |= {"top_p": 1.0, "top_k": 0, "min_p": 0.0}
        if call.choice_temperature:
            values["temperature"] = call.choice_temperature
        if values.get("temperature") == 0:
            raise MarkingError("The server samples at temperature 0.", "temperature_0")
        return Scorer(call, settings, Sampling(**values), server)

    def server(self, call: ModelCall, settings: dict[str, Any]) -> Server:
        """The server that scores `call`."""
        model: Any = call.model
        clients = model.root_client, model.root_async_client
        if self._clients and (self._has_key or self._clients[0].base_url != clients[1].base_url):
            clients = self._clients
        elif clients[1].base_url.host.endswith(_HOSTED):
            raise no_backbone(f"{clients[1].base_url.host} is not a vLLM server")
        # A model whose API key comes from a coroutine has no sync client.
        clients = clients[0] or clients[1], clients[1]
        common = {"model": self._model or settings["model"]}
        common |= {name: settings[name] for name in ("cache_salt", "priority") if name in settings}
        identity = str(clients[0].base_url), common["model"]
        known = self._known.get(identity) or self._known.setdefault(identity, Knowledge())
        own = model.request_timeout if isinstance(model.request_timeout, int | float) else math.inf
        return Server(
            clients, common, min(self._timeout, own), known, settings.get("extra_headers")
        )


def _settings(call: ModelCall) -> dict[str, Any]:
    """The fields of the request that the agent's model would send, but for the messages."""
    model: Any = call.model
    if not hasattr(model, "root_async_client") or not hasattr(model, "_use_responses_api"):
        raise no_backbone(f"{type(model).__name__} is not a ChatOpenAI")
    settings = {
        **model._default_params,
        **call.kwargs,
        **({"stop": call.stop} if call.stop else {}),
    }
    if model._use_responses_api(settings):
        raise no_backbone("the model uses the Responses API, not chat completions")
    for message in call.messages:
        blocks = [] if isinstance(message.content, str) else message.content_blocks
        if any(block["type"] in ("image", "audio", "video", "file") for block in blocks):
            raise MarkingError(
                "A prompt with images or other media cannot be scored by its tokens. "
                "Pass backbone=SampledBackbone() to mark such steps.",
                "multimodal",
            )
    settings |= settings.get("extra_body") or {}
    return {name: value for name, value in settings.items() if value is not None}
