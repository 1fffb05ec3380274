"""The requests made to one model on one vLLM server."""

import math
import re
import time
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

from langchain_core.messages import UsageMetadata

from seqwm_langchain.backbones.sampled.throttle import Throttle
from seqwm_langchain.calls.breaker import AFTER_TIMEOUT
from seqwm_langchain.calls.faults import as_fault
from seqwm_langchain.calls.plan import Plan, perform, together
from seqwm_langchain.calls.reply import usage_of
from seqwm_langchain.core.errors import MarkingError

TOP = 20
"""The most logprobs that vLLM gives for a token by default."""

Json = dict[str, Any]
_Key = TypeVar("_Key", bound=Hashable)
_BATCH = 512
_SLOW = 2.0
_BRIEF = 30.0  # Requests that write next to nothing may take this, or a quarter of the timeout.
_CONTROL = re.compile(r"(\[[A-Z_]+\])")
_MOST_CACHED = 50_000
_PEEK = {"max_tokens": 1, "temperature": 0, "logprobs": TOP, "watermarking": False}


class Token(NamedTuple):
    """A token that the server wrote, its raw logprob, and those of the likeliest tokens there."""

    id: int
    logprob: float
    top: dict[int, float]


@dataclass
class Link:
    """What all steps share of the way to a server.

    Attributes:
        controls: The tokens that the model writes for markers such as `[TOOL_CALLS]`.
    """

    breaker: Throttle = field(default_factory=Throttle)
    controls: dict[str, int] = field(default_factory=dict)
    tokens: dict[str, tuple[int, ...]] = field(default_factory=dict)
    texts: dict[int, str] = field(default_factory=dict)


class Server:
    """One step's requests. They go through the agent's own clients, so its pool and key apply.

    `logprob_token_ids` is never sent: old servers ignore it, and on some it corrupts the logprobs
    of other clients' requests.

    Args:
        clients: The sync and the async OpenAI client.
        common: The fields of every request.
        most: The seconds that the agent allows any one request.
        options: The SDK's options for every request, such as its headers. Its timeout is for all
            of them together.
    """

    def __init__(
        self,
        clients: tuple[Any, Any],
        common: Json,
        options: Json,
        link: Link,
        most: float | None = None,
    ) -> None:
        self._most = most or math.inf
        self.options = options
        self.link = link
        self._clients = clients
        self._common = common
        self._usages: list[Json] = []
        self._left: float = options["timeout"]
        self._counted_until = 0.0

    @property
    def url(self) -> str:
        """The base URL, without any credentials."""
        return str(self._clients[0].base_url.copy_with(userinfo=b"")).rstrip("/")

    @property
    def usage(self) -> UsageMetadata:
        """The tokens of this step's completions."""
        kinds = ("prompt_tokens", "completion_tokens")
        prompt, written = (sum(each.get(kind) or 0 for each in self._usages) for kind in kinds)
        details = [each.get("prompt_tokens_details") or {} for each in self._usages]
        return usage_of(prompt, written, sum(each.get("cached_tokens") or 0 for each in details))

    def allow(self, seconds: float) -> None:
        """Add to the time that this step's requests have left."""
        self._left += seconds

    def note_controls(self, pieces: Sequence[str], tokens: Sequence[int]) -> None:
        """Learn from a draft which markers are single tokens."""
        pairs = zip(pieces, tokens, strict=False)
        self.link.controls = self.link.controls | {p: t for p, t in pairs if _CONTROL.fullmatch(p)}

    def tokenize(self, texts: Sequence[str]) -> Plan[list[tuple[int, ...]]]:
        """The tokens that the model writes for each text."""
        controls = self.link.controls

        def plain(text: str) -> Plan[tuple[int, ...]]:
            body = {"prompt": text, "add_special_tokens": False}
            answer = yield from self.at_root("/tokenize", body)
            with self.reading():
                return tuple(map(int, answer["tokens"]))

        def tokens(text: str) -> Plan[tuple[int, ...]]:
            whole, parts = (yield from plain(text)), [*filter(None, _CONTROL.split(text))]
            if all(controls[part] in whole for part in parts if part in controls):
                return whole
            # Mistral's tokenizer spells a control token as plain text, so that no user can send it.
            whole = ()
            for part in parts:
                whole += (controls[part],) if part in controls else (yield from plain(part))
            return whole

        return _cached(self.link.tokens, texts, tokens)

    def spell(self, tokens: Sequence[int]) -> Plan[list[str]]:
        """The text of each token."""

        def text(token: int) -> Plan[str]:
            return str((yield from self.at_root("/detokenize", {"tokens": [token]}))["prompt"])

        return _cached(self.link.texts, tokens, text)

    def peek(self, prompts: Sequence[Any], **settings: Any) -> Plan[list[list[Token]]]:
        """What the model writes after each prompt: by default, its likeliest token alone."""
        if len(prompts) > _BATCH:
            parts = prompts[:_BATCH], prompts[_BATCH:]
            first, rest = yield from together([self.peek(part, **settings) for part in parts])
            return first + rest
        body = {"prompt": prompts, "return_tokens_as_token_ids": True, **_PEEK, **settings}
        choices = yield from self.complete(body)
        with self.reading():
            lists = [choices[index]["logprobs"] for index in range(len(prompts) * body.get("n", 1))]
            answers = [
                [
                    Token(token_id(token), top[token], _likeliest(top))
                    for token, top in zip(each["tokens"], each["top_logprobs"], strict=True)
                ]
                for each in lists
            ]
            if not all(answers):
                raise ValueError("no tokens")
            return answers

    def complete(self, body: Json, *, writing: bool = False) -> Plan[list[Json]]:
        """The choices of a completion, in order."""
        answer = yield from self.request("/completions", body, writing=writing)
        with self.reading():
            self._usages.append(answer.get("usage") or {})
            return sorted(answer["choices"], key=lambda choice: choice["index"])

    def at_root(self, path: str, body: Json) -> Plan[Json]:
        """A request to one of vLLM's own routes, which are not under `/v1`."""
        root = str(self._clients[0].base_url).rstrip("/").removesuffix("/v1")
        return self.request(root + path, body)

    def request(self, path: str, body: Json | None, *, writing: bool = False) -> Plan[Json]:
        """Post `body`, or get `path` if there is none."""
        doing = f"A request to {self.url} ({path.rpartition('/')[2]})"
        with self.waiting(doing, None, writing) as seconds:
            how: Json = {"cast_to": object, "options": self.options | {"timeout": seconds}}
            run, arun = (
                partial(client.get, path, **how)
                if body is None
                else partial(client.post, path, body=self._common | body, **how)
                for client in self._clients
            )
            start = time.monotonic()
            try:
                answer = yield from perform(run, arun)
            except Exception as error:
                stale = type(error).__name__ in ("APIConnectionError", "RuntimeError")
                if not stale or time.monotonic() - start > min(_SLOW, seconds / 4):
                    raise
                # A pooled connection may have been closed, or belong to a loop that has ended.
                answer = yield from perform(run, arun)
        with self.reading():
            return {**answer}

    @contextmanager
    def waiting(self, doing: str, reason: str | None, writing: bool) -> Iterator[float]:
        """Give a request its seconds. If it fails slowly, the server is given a rest."""
        breaker, start = self.link.breaker, time.monotonic()
        if fault := breaker.resting:
            raise fault
        longest = math.inf if writing else max(_BRIEF, self.options["timeout"] / 4)
        try:
            with breaker.sending():
                yield max(0.001, min(self._left, self._most, longest))
        except Exception as error:
            usual = "refused" if hasattr(error, "status_code") else "unreachable"
            fault = as_fault(error, doing, reason or usual)
            if fault.reason == "timeout" or time.monotonic() - start > _SLOW:
                breaker.back_off(fault, AFTER_TIMEOUT)
            raise fault from error
        finally:
            now = time.monotonic()  # Requests that overlap share their time.
            self._left -= max(0.0, now - max(start, self._counted_until))
            self._counted_until = now

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Blame the server for an answer of the wrong shape."""
        try:
            yield
        except (LookupError, TypeError, ValueError, AttributeError):
            message = f"{self.url} did not answer as vLLM does. Run `seqwm doctor`."
            raise MarkingError(message, "bad_logprobs") from None


def token_id(token: str) -> int:
    """The number in `token_id:123`."""
    return int(token.removeprefix("token_id:") if token.startswith("token_id:") else "")


def _likeliest(top: dict[str, float]) -> dict[int, float]:
    """The top logprobs, without the sampled token if it was only listed for being sampled."""
    ranked = sorted(top, key=top.__getitem__, reverse=True)[:TOP]
    return {token_id(token): float(top[token]) for token in ranked}


def _cached(cache: dict[_Key, Any], keys: Sequence[_Key], fetch: Any) -> Plan[list[Any]]:
    found = {key: value for key in keys if (value := cache.get(key)) is not None}
    if missing := [key for key in dict.fromkeys(keys) if key not in found]:
        found.update(zip(missing, (yield from together([*map(fetch, missing)])), strict=True))
        if len(cache) > _MOST_CACHED:
            cache.clear()
        cache.update(found)
    return [found[key] for key in keys]
