"""The requests made to one model on one vLLM server."""

import logging
import math
import threading
from collections import OrderedDict
from collections.abc import Sequence
from functools import partial
from typing import Any

from seqwm_langchain.backbones.vllm.sampling import TOP
from seqwm_langchain.calls.breaker import Breaker
from seqwm_langchain.calls.faults import as_fault
from seqwm_langchain.calls.plan import Plan, perform, together
from seqwm_langchain.core.errors import MarkingError

logger = logging.getLogger("seqwm_langchain")

_CACHED_TEXTS = 8192
_BATCH = 512
_BIAS = 60.0
# With these, processed logprobs equal raw ones, whatever defaults the model ships.
_NEUTRAL = {"temperature": 1.0, "top_p": 1.0, "top_k": -1, "min_p": 0.0, "repetition_penalty": 1.0}


class Knowledge:
    """What has been learnt of a server, shared by all steps.

    Attributes:
        processed: Whether its logprobs come after the sampling settings. `None` until asked.
        defaults: The temperature and top_p that it applies to a request without any.
        context_size: The most tokens in a prompt and its answer.
    """

    def __init__(self) -> None:
        self.processed: bool | None = None
        self.defaults: dict[str, float] | None = None
        self.context_size: int | None = None
        self.breaker = Breaker()
        self.greeting = Breaker()
        self._lock = threading.Lock()
        self._tokens: OrderedDict[str, tuple[int, ...]] = OrderedDict()

    def recall(self, texts: Sequence[str]) -> dict[str, tuple[int, ...]]:
        """The tokens of those `texts` that are in the cache."""
        with self._lock:
            found = {text: self._tokens[text] for text in texts if text in self._tokens}
            for text in found:
                self._tokens.move_to_end(text)
        return found

    def remember(self, tokens: dict[str, tuple[int, ...]]) -> None:
        """Cache tokens, dropping those unused for longest."""
        with self._lock:
            self._tokens.update(tokens)
            while len(self._tokens) > _CACHED_TEXTS:
                self._tokens.popitem(last=False)


class Server:
    """One step's requests. They go through the agent's own clients, so its pool and key apply.

    `logprob_token_ids` is never sent: old servers ignore it, and on some it corrupts the logprobs
    of other clients' requests.
    """

    def __init__(
        self,
        clients: tuple[Any, Any],
        common: dict[str, Any],
        timeout: float,
        known: Knowledge,
        headers: dict[str, str] | None = None,
    ) -> None:
        self.known = known
        self._headers = headers or {}
        self.timeout = timeout
        self._clients = clients
        self._common = common

    @property
    def url(self) -> str:
        """The base URL, without any credentials."""
        return str(self._clients[0].base_url.copy_with(userinfo=b"")).rstrip("/")

    def greet(self, *, must_be_vllm: bool) -> Plan[None]:
        """Check once that the server can be scored, and learn its logprobs mode."""
        if self.known.processed is not None:
            return
        with self.known.greeting.guard(any_failure=True):
            if must_be_vllm:
                listing = yield from self._request("/models", None)
                if not any(each.get("owned_by") == "vllm" for each in listing.get("data") or ()):
                    raise no_backbone(f"{self.url} is not a vLLM server")
            [only] = yield from self._complete(["Hello"], allowed_token_ids=[100])
            self.known.processed = only.get(100, -math.inf) > -1e-6

    def defaults(self) -> Plan[dict[str, float]]:
        """The model's own temperature and top_p. Only the Responses API tells them."""
        if self.known.defaults is None:
            body = {"input": "Hello", "max_output_tokens": 1, "store": False}
            try:
                answer = yield from self._request("/responses", body)
            except MarkingError as error:
                if error.reason != "refused":
                    raise
                logger.info("%s does not tell its default temperature and top_p.", self.url)
                answer = {}
            names = [name for name in ("temperature", "top_p") if answer.get(name) is not None]
            self.known.defaults = {name: answer[name] for name in names}
        return self.known.defaults

    def tokenize(self, texts: Sequence[str]) -> Plan[list[tuple[int, ...]]]:
        """The tokens of each text."""
        found = self.known.recall(texts)
        if missing := [text for text in dict.fromkeys(texts) if text not in found]:
            plans = [self.tokens({"prompt": text, "add_special_tokens": False}) for text in missing]
            new = dict(zip(missing, (yield from together(plans)), strict=True))
            self.known.remember(new)
            found |= new
        return [found[text] for text in texts]

    def tokens(self, body: dict[str, Any]) -> Plan[tuple[int, ...]]:
        """The tokens of a text or a chat."""
        url = str(self._clients[0].base_url).rstrip("/").removesuffix("/v1") + "/tokenize"
        answer = yield from self._request(url, body)
        self.known.context_size = answer.get("max_model_len")
        return tuple(map(int, answer["tokens"]))

    def top_logprobs(self, prompts: list[list[int]]) -> Plan[list[dict[int, float]]]:
        """The raw top logprobs of the token after each prompt."""
        batches = [prompts[start : start + _BATCH] for start in range(0, len(prompts), _BATCH)]
        answers = yield from together([self._complete(batch) for batch in batches])
        return [top for answer in answers for top in answer]

    def logprob(self, prompt: list[int], token: int, top: dict[int, float]) -> Plan[float]:
        """The raw logprob of a `token` that is not among the `top` ones after `prompt`."""
        if not self.known.processed:
            [answer] = yield from self._complete([prompt], allowed_token_ids=[token])
            return answer[token]
        # A mask would show in processed logprobs. A bias shows too, but can be taken off again.
        [answer] = yield from self._complete([prompt], logit_bias={token: _BIAS})
        anchor = max(top, key=top.__getitem__)
        return top[anchor] + answer.get(token, -math.inf) - answer[anchor] - _BIAS

    def write(
        self, prompt: list[int], settings: dict[str, Any], timeout: float
    ) -> Plan[dict[str, Any]]:
        """Let the model go on from `prompt`."""
        body = {"prompt": prompt, "skip_special_tokens": False, **settings}
        return self._request("/completions", body, timeout)

    def _complete(self, prompts: Sequence[Any], **settings: Any) -> Plan[list[dict[int, float]]]:
        body = {
            "prompt": prompts,
            "max_tokens": 1,
            "logprobs": TOP,
            "return_tokens_as_token_ids": True,
        }
        answer = yield from self._request("/completions", body | _NEUTRAL | settings)
        try:
            choices = {choice["index"]: choice["logprobs"] for choice in answer["choices"]}
            tops = [choices[index]["top_logprobs"][0] for index in range(len(prompts))]
            return [{token_id(token): float(value) for token, value in top.items()} for top in tops]
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise MarkingError(
                f"{self.url} answered without logprobs by token id. Run `seqwm doctor`.",
                "bad_logprobs",
            ) from error

    def _request(
        self, path: str, body: dict[str, Any] | None, timeout: float | None = None
    ) -> Plan[dict[str, Any]]:
        options = {"timeout": timeout or self.timeout, "max_retries": 0, "headers": self._headers}
        run, arun = (
            partial(client.get, path, cast_to=object, options=options)
            if body is None
            else partial(
                client.post, path, cast_to=object, options=options, body=self._common | body
            )
            for client in self._clients
        )
        with self.known.breaker.guard():
            try:
                try:
                    answer = yield from perform(run, arun)
                except Exception as error:
                    if type(error).__name__ not in ("APIConnectionError", "RuntimeError"):
                        raise
                    # A pooled connection may have been closed, or belong to a loop that has ended.
                    answer = yield from perform(run, arun)
            except Exception as error:
                reason = "refused" if hasattr(error, "status_code") else "unreachable"
                doing = f"A request to {self.url} ({path.rpartition('/')[2]})"
                raise as_fault(error, doing, reason) from error
        if not isinstance(answer, dict):
            raise MarkingError(
                f"{self.url} did not answer in JSON. Run `seqwm doctor`.", "bad_logprobs"
            )
        return answer


def token_id(token: str) -> int:
    """The number in `token_id:123`."""
    label, _, number = token.partition(":")
    if label != "token_id":
        raise ValueError(f"{token!r} is no token id")
    return int(number)


def no_backbone(cause: str) -> MarkingError:
    """The fault for a model that gives no probabilities."""
    return MarkingError(
        f"No tool probabilities: {cause}. Use a ChatOpenAI whose base_url is a vLLM server, "
        "or pass backbone=SampledBackbone(), which marks any model at the price of more drafts.",
        "no_backbone",
    )
