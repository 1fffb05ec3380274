"""Finding out what a server is, and what it does to a request that leaves settings open.

vLLM takes defaults from the model's generation config, and tells only some of them. The others show
in what it samples, beside the raw logprobs.
"""

import math
import os
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from seqwm_langchain.backbones.vllm.families import Family
from seqwm_langchain.backbones.vllm.server.client import TOP, Json, Link, Server, Token
from seqwm_langchain.backbones.vllm.server.request import NEUTRAL
from seqwm_langchain.backbones.vllm.server.sampling import Node, Sampling
from seqwm_langchain.calls.breaker import Breaker
from seqwm_langchain.calls.faults import as_fault, is_overload, is_rate_limit, status_of
from seqwm_langchain.calls.plan import Plan, sleep, together
from seqwm_langchain.core.errors import MarkingError

_LIFETIME = 600.0
_NAP = 0.02
# No seed: one can stop a busy CPU server, if it reads the prompt in chunks.
_HOT = {"temperature": 2.0, "top_p": 1.0, **NEUTRAL}
_HOT_SAMPLES, _FEW = 32, 4
_REPETITIVE = [f"It is a, and the\n{word}" for word in ("So", "He", "But", "I")]
_PASSING = (408, 409, 425, 429)


class Defaults(NamedTuple):
    """What a server applies where a request says nothing.

    Attributes:
        settings: Its sampling settings and penalties. `None` stands for an unknown value.
        length: Its limit on new tokens.
        longest: Its limit on new tokens whatever the request says.
        context: The most tokens in a prompt and its answer.
    """

    settings: Json
    length: int
    longest: int
    context: int


@dataclass
class Knowledge:
    """What has been learnt of a server. It expires, because a server can be started anew.

    Attributes:
        is_vllm: `None` until its list of models has told.
        skip_reason: Why no step on it can be scored.
        failed_drafts: How many drafts have failed for being asked for their logprobs.
        odd_drafts: How many drafts in a row only the server's parser could read.
        family: How the model writes a call.
        adds_grammar: Whether it holds the model to a grammar unasked.
        writes_long_calls: Whether a call has been too long to sample again, such as a whole file.
        sure_calls: For how many calls in a row, of those that only whole drafts could vary, the
            arguments were not in doubt and the turn had no other call.
    """

    link: Link = field(default_factory=Link)
    is_vllm: bool | None = None
    skip_reason: MarkingError | None = None
    failed_drafts: int = 0
    odd_drafts: int = 0
    family: Family | None = None
    adds_grammar: bool = False
    writes_long_calls: bool = False
    sure_calls: int = 0
    _defaults: Defaults | None = None
    _watermarks: bool | None = None
    _busy_until: float = 0.0
    _prober: int = 0
    _probes: Breaker | None = None
    _born: float = field(default_factory=lambda: time.monotonic())

    @property
    def expired(self) -> bool:
        """Whether it is time to ask again."""
        return time.monotonic() > self._born + _LIFETIME

    def note_arguments(self, *, in_doubt: bool) -> None:
        """Count one more such call."""
        self.sure_calls = 0 if in_doubt else self.sure_calls + 1

    def identify(self, server: Server, model: str) -> Plan[None]:
        """See whether the server says that vLLM serves `model`.

        No chat answer shows that: hosted APIs pass on the ids of the vLLM behind them.
        """
        try:
            models = (yield from server.request("/models", None))["data"]
            own = [each for each in models if each.get("id") == model] or models
            self.is_vllm = bool(own) and all(each["owned_by"] == "vllm" for each in own)
        except MarkingError as fault:
            if not _lasts(fault):
                server.link.breaker.back_off(fault)
                raise
            self.is_vllm = False
        except (LookupError, TypeError, AttributeError):
            self.is_vllm = False

    def defaults(self, server: Server) -> Plan[Defaults]:
        """The server's defaults. A failure that comes twice is tried again at growing intervals."""
        # Conversations that start together wait for the first one's probes.
        while self._prober == os.getpid() and time.monotonic() < self._busy_until:
            yield from sleep(_NAP)
        if self.skip_reason:
            raise MarkingError(str(self.skip_reason), self.skip_reason.reason)
        if self._defaults is None:
            if resting := self._probes and self._probes.resting:
                raise resting
            self._prober = os.getpid()
            self._busy_until = time.monotonic() + server.options["timeout"]
            try:
                self._defaults = yield from _survey(server)
            except Exception as error:
                fault = as_fault(error, "Asking for the server's defaults", "bad_logprobs")
                self.skip_reason = fault if _lasts(fault) else None
                if self._probes:
                    self._probes.back_off(fault)
                self._probes = self._probes or Breaker()
                raise fault from fault.__cause__
            finally:
                self._busy_until = 0.0
        return self._defaults

    def watermarks(self, server: Server) -> Plan[bool]:
        """Whether vLLM's own token watermark is on, which makes the answers of `n` all alike."""
        if self._watermarks is None:
            body = {"messages": [{"role": "user", "content": "Any word?"}], "logprobs": True}
            body_settings = {"temperature": 2.0, "top_p": 1.0, "top_k": -1, "min_p": 0.0}
            try:
                answer = yield from server.request(
                    "/chat/completions", body | body_settings | {"n": 3, "max_tokens": 6}
                )
                paths = [choice["logprobs"]["content"] for choice in answer["choices"]]
                alike = len({tuple(each["token"] for each in path) for path in paths}) == 1
                self._watermarks = alike and sum(each["logprob"] for each in paths[1]) < -3
            except MarkingError as fault:
                self._watermarks = False if _lasts(fault) else None
            except (LookupError, TypeError):
                self._watermarks = False
        return bool(self._watermarks)


def _lasts(fault: MarkingError) -> bool:
    status = status_of(fault) or 0
    return fault.reason == "bad_logprobs" or (400 <= status < 500 and status not in _PASSING)


def _survey(server: Server) -> Plan[Defaults]:
    # It goes alone, so that a gateway or a dead server is sent one request.
    context = (yield from server.at_root("/tokenize", {"prompt": "Hello"}))["max_model_len"]
    try:
        found = yield from together(_probes(server, context, _HOT_SAMPLES))
    except MarkingError as fault:
        if not is_overload(fault) and not is_rate_limit(fault):
            raise
        # A server with a short queue never admits that many sequences at once.
        found = []
        for probe in _probes(server, context, _FEW):
            found.append((yield from probe))
    told, [[masked]], by_rank, by_ratio, greedy = found
    if masked.logprob > -1e-6:
        message = "The server was started with a --logprobs-mode other than raw_logprobs."
        raise MarkingError(message, "bad_logprobs")
    rank, ratio = _cut(by_rank), _cut(by_ratio)
    penalised = any(each.logprob < max(each.top.values()) for path in greedy for each in path)
    shown = {
        "top_k": rank[0] if rank and rank[0] <= TOP else 0,
        "min_p": None if ratio and ratio[1] > 0.01 else 0.0,
        "repetition_penalty": None if penalised else 1,
    }
    return Defaults(told.settings | shown, told.length, told.longest, context)


def _probes(server: Server, context: int, at_once: int) -> list[Plan[Any]]:
    def hot(prompt: str, **settings: Any) -> Plan[list[list[Token]]]:
        samples: list[list[Token]] = []
        while len(samples) < _HOT_SAMPLES:
            samples += yield from server.peek([prompt], **_HOT, n=at_once, **settings)
        return samples

    return [
        _told(server, context),
        server.peek(["Hello"], allowed_token_ids=[100]),
        hot("The man had a", min_p=0.0),
        hot("Hello", top_k=-1),
        server.peek(_REPETITIVE, max_tokens=6, presence_penalty=0, frequency_penalty=0),
    ]


def _told(server: Server, context: int) -> Plan[Defaults]:
    """The defaults that the Responses API repeats in its answer."""
    body = {"input": "Hello", "store": False, "stop": [" ", "\n", "e", "."]}
    answer = yield from server.request("/responses", body)
    settings = {name: answer[name] for name in ("temperature", "top_p")}
    settings |= {name: answer.get(name) or 0 for name in ("presence_penalty", "frequency_penalty")}
    length, longest = answer["max_output_tokens"], context
    if length + answer["usage"]["input_tokens"] >= context:
        length = context
    else:
        answer = yield from server.request("/responses", body | {"max_output_tokens": length + 1})
        longest = length if answer["max_output_tokens"] == length else context
    return Defaults(settings, length, longest, context)


def _cut(samples: list[list[Token]]) -> tuple[int, float] | None:
    """The rank and relative weight of the rarest sample, if rarer ones should have come up too."""
    rarest = min((path[0] for path in samples), key=lambda each: each.logprob)
    masses = Node(rarest.top, Sampling(_HOT["temperature"])).masses
    above = [masses[token] for token, logprob in rarest.top.items() if logprob >= rarest.logprob]
    if sum(above) > 0.8:
        return None
    ratio = math.exp((rarest.logprob - max(rarest.top.values())) / _HOT["temperature"])
    return len(above) + (rarest.id not in rarest.top), ratio
