"""Listening in on a `ChatOpenAI` request for the tokens, which LangChain drops."""

import math
from bisect import bisect_right
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import replace
from functools import partial
from inspect import isawaitable
from itertools import accumulate
from types import MethodType, SimpleNamespace
from typing import Any, NamedTuple

import orjson

from seqwm_langchain.backbones.vllm.families import Family, locate
from seqwm_langchain.backbones.vllm.server.client import Json, token_id
from seqwm_langchain.backbones.vllm.server.sampling import Node, Sampling
from seqwm_langchain.calls import internals
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.core.errors import MarkingError

# They come for every token of every answer, so few are asked for.
_LISTED = 8
_MASKED = -9999
_FIELDS = {
    "logprobs": True,
    "top_logprobs": _LISTED,
    "return_token_ids": True,
    "return_tokens_as_token_ids": True,
}


class NameSpan(NamedTuple):
    """A call's name among the draft's tokens.

    Attributes:
        opening: The text from the start of token `first` up to the name.
        first: The token in which the opening starts.
        lead: The token in which it ends, which may hold the name's start too.
        closing: The token that holds the first character after the name.
        end: Where the name ends in the draft's text.
    """

    family: Family
    opening: str
    first: int
    lead: int
    closing: int
    end: int


class TokenCapture:
    """A draft's prompt and tokens, as far as it has been read. The agent sees no sign of them.

    Attributes:
        call: The call to make in place of the agent's.
        prompt: The prompt's tokens.
        ids: The draft's tokens.
        pieces: The text of each.
    """

    def __init__(self, call: ModelCall) -> None:
        self.prompt: list[int] = []
        self.ids: list[int] = []
        self.pieces: list[str] = []
        self._entries: list[Json] = []
        # The wrapper applies the output version, once the calls are final.
        changes: Json = {"output_version": None}
        for name in ("client", "async_client"):
            changes[name] = (client := getattr(call.model, name)) and _Client(client, self._hear)
        self.call = replace(call, model=internals.variant(call.model, **changes))

    def span(self, name: str) -> NameSpan | None:
        """Where the draft wrote `name` in its first call."""
        if not self.prompt or not self.ids or len(self.ids) != len(self.pieces):
            raise MarkingError(
                "The draft came without its tokens: vLLM is too old, or a proxy drops "
                "`logprobs` or `return_token_ids`.",
                "bad_logprobs",
            )
        text = "".join(self.pieces)
        if not (place := locate(text, name)):
            return None
        starts = [0, *accumulate(map(len, self.pieces))]
        first, lead, closing = (
            bisect_right(starts, offset) - 1
            for offset in (place.opening, place.start - 1, place.end)
        )
        opening = text[starts[first] : place.start]
        return NameSpan(place.family, opening, first, lead, closing, place.end)

    def node(self, index: int, sampling: Sampling) -> Node:
        """The distribution that a token was sampled from."""
        listed = sorted(self._entries[index]["top_logprobs"], key=lambda each: -each["logprob"])
        # The sampled token is always listed, even if that pushes out a likelier one.
        top = {token_id(each["token"]): each["logprob"] for each in listed[: _LISTED - 1]}
        node = Node(top, sampling)
        node.add(self.ids[index], self._entries[index]["logprob"])
        return node

    def least_mass(self, index: int, sampling: Sampling) -> float:
        """A quick lower bound on a token's mass. Cooling only adds to the likeliest token's."""
        logprob: float = self._entries[index]["logprob"]
        return math.exp(logprob) if sampling.temperature <= 1 and -0.5 < logprob <= 0 else 0.0

    def under_grammar(self, span: NameSpan) -> bool:
        """Whether the server masked tokens around the name, which only a grammar does."""
        entries = self._entries[span.lead : span.closing + 1]
        listed = [top for entry in entries for top in entry.get("top_logprobs") or ()]
        return any(top["logprob"] <= _MASKED for top in listed)

    def _hear(self, answer: Json) -> bool:
        """Take the tokens out of an answer or a chunk. Returns whether anything is left in it."""
        self.prompt = answer.pop("prompt_token_ids", None) or self.prompt
        for choice in answer.get("choices") or ():
            self.ids += choice.pop("token_ids", None) or ()
            if entries := (choice.pop("logprobs", None) or {}).get("content"):
                self._entries += entries
                self.pieces += map(_piece, entries)
                said = any((choice.get("delta") or {}).values())
                return bool(said or choice.get("finish_reason") or answer.get("usage"))
        return True


def _piece(entry: Json) -> str:
    return bytes(entry.get("bytes") or ()).decode(errors="replace")


class _Proxy:
    """One of the SDK's objects, whose answers pass through `hear` before the SDK parses them.

    Building its objects for each token's logprobs would take longer than all else we do.
    """

    def __init__(self, inner: Any, hear: Callable[[Json], bool]) -> None:
        self._inner = inner
        self._hear = hear

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)


class _Client(_Proxy):
    @property
    def with_raw_response(self) -> SimpleNamespace:
        return SimpleNamespace(create=partial(self._create, self._inner.with_raw_response))

    def create(self, **payload: Any) -> Any:
        return self._create(self._inner, **payload)

    def _create(self, resource: Any, /, **payload: Any) -> Any:
        async def awaited() -> _Answer:
            return _Answer(await answer, self._hear)

        bulk = {}
        if not _is_instrumented(self._inner.create):
            # These are plain JSON. From `extra_body` the SDK sends them alike, but does not first
            # walk through them, and that pays for most of our own time.
            bulk = {name: payload[name] for name in ("messages", "tools") if name in payload}
        extra = {**bulk, **(payload.get("extra_body") or {}), **_FIELDS}
        answer = resource.create(**payload | dict.fromkeys(bulk, ()) | {"extra_body": extra})
        return awaited() if isawaitable(answer) else _Answer(answer, self._hear)


def _is_instrumented(create: Any) -> bool:
    """Whether a tracer has wrapped the SDK's method, and so reads its arguments."""
    home = getattr(create, "__globals__", {}).get("__name__", "")
    return type(create) is not MethodType or not home.startswith("openai.")


class _Answer(_Proxy):
    """A raw response, or a stream."""

    def parse(self) -> Any:
        from openai.types.chat import ChatCompletion

        if "event-stream" in self._inner.headers.get("content-type", ""):
            return _Answer(self._inner.parse(), self._hear)
        try:
            answer = orjson.loads(self._inner.content)
            self._hear(answer)
        except (ValueError, AttributeError, LookupError, TypeError):
            return self._inner.parse()
        try:
            return ChatCompletion.model_validate(answer)  # Far quicker than the SDK's lenient way.
        except ValueError:
            return ChatCompletion.model_construct(**answer)

    def __enter__(self) -> Iterator[Json]:
        chunks = internals.as_json(self._inner).__enter__()
        return filter(self._hear, map(_as_dict, chunks))

    async def __aenter__(self) -> AsyncIterator[Json]:
        chunks = await internals.as_json(self._inner).__aenter__()
        return (each async for chunk in chunks if self._hear(each := _as_dict(chunk)))

    def __exit__(self, *error: object) -> Any:
        return self._inner.__exit__(*error)

    def __aexit__(self, *error: object) -> Any:
        return self._inner.__aexit__(*error)


def _as_dict(chunk: Any) -> Json:
    return chunk if isinstance(chunk, dict) else dict(chunk.model_dump())
