"""Listening in on a `ChatOpenAI` request for the tokens, which LangChain drops."""

from bisect import bisect_right
from dataclasses import replace
from inspect import isawaitable
from itertools import accumulate
from typing import Any, NamedTuple

from seqwm_langchain.backbones.vllm.families import Family, locate
from seqwm_langchain.backbones.vllm.sampling import TOP
from seqwm_langchain.backbones.vllm.server import token_id
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.core.errors import MarkingError


class Span(NamedTuple):
    """A call's name among the draft's tokens.

    Attributes:
        opening: The text from the start of token `first` up to the name.
        first: The token in which the opening starts.
        lead: The token in which it ends, which may hold the name's start too.
        closing: The token that holds the first character after the name.
    """

    family: Family
    opening: str
    first: int
    lead: int
    closing: int


class Tap:
    """A draft's prompt and tokens. The agent's answer shows no sign of them.

    Attributes:
        call: The call to make in place of the agent's.
        prompt: The prompt's tokens, if the server sent them.
        entries: An OpenAI logprobs entry for each token written so far.
    """

    def __init__(self, call: ModelCall, settings: dict[str, Any]) -> None:
        self.prompt: list[int] | None = None
        self.entries: list[dict[str, Any]] = []
        self._ids: list[int] = []
        self._span: tuple[tuple[str, int], Span | None] | None = None
        # An agent that asks for logprobs itself gets them as it asked.
        self._private = not settings.get("logprobs")
        extra: dict[str, Any] = {**(settings.get("extra_body") or {}), "return_token_ids": True}
        asked: dict[str, Any] = {"extra_body": extra}
        if self._private:
            asked |= {"logprobs": True, "top_logprobs": TOP}
            extra["return_tokens_as_token_ids"] = True

        # The wrapper applies the output version, once the calls are final.
        plain = call.model.model_copy(update={"output_version": None, "stream_usage": True})
        parsers = ("_convert_chunk_to_generation_chunk", "_create_chat_result")
        hooks = {name: self._listening(getattr(plain, name)) for name in parsers}
        for name in ("client", "async_client"):
            hooks[name] = (client := getattr(plain, name)) and _Unparsed(client)
        model = plain.model_copy(update=hooks)
        self.call = replace(call, model=model).but(**asked)

    def ids(self) -> list[int]:
        """The tokens written so far."""
        if len(self._ids) == len(self.entries):
            return self._ids
        if self._ids or not self._private:
            raise _incomplete()
        return [token_id(entry["token"]) for entry in self.entries]

    def top(self, index: int) -> dict[int, float] | None:
        """The top logprobs at a token, if they are the ones that a request of our own would get."""
        entry = self.entries[index]
        if not self._private or not entry.get("top_logprobs"):
            return None
        top = {token_id(each["token"]): each["logprob"] for each in entry["top_logprobs"]}
        # The sampled token is always listed, even if that pushes out a likelier one.
        return top if len(top) < TOP or entry["logprob"] > min(top.values()) else None

    def span(self, name: str) -> Span | None:
        """Where the draft wrote `name` in its first call."""
        state = name, len(self.entries)
        if self._span is None or self._span[0] != state:
            self._span = state, self._find(name)
        return self._span[1]

    def require_span(self, name: str) -> Span:
        """`span`, or the reason that there is none."""
        if span := self.span(name):
            return span
        if not self.entries:
            raise _incomplete()
        raise MarkingError(
            "The model writes tool calls in a format that seqwm does not know. "
            "Pass backbone=SampledBackbone(), which needs none.",
            "unknown_format",
        )

    def _find(self, name: str) -> Span | None:
        pieces = [
            bytes(entry.get("bytes") or ()).decode(errors="replace") for entry in self.entries
        ]
        text = "".join(pieces)
        if not (place := locate(text, name)):
            return None
        starts = [0, *accumulate(map(len, pieces))]
        first, lead, closing = (
            bisect_right(starts, offset) - 1
            for offset in (place.opening, place.start - 1, place.end)
        )
        return Span(place.family, text[starts[first] : place.start], first, lead, closing)

    def _listening(self, convert: Any) -> Any:
        def listen(answer: Any, *args: Any, **kwargs: Any) -> Any:
            self.prompt = _field(answer, "prompt_token_ids") or self.prompt
            for choice in (_field(answer, "choices") or [])[:1]:
                self._ids += _field(choice, "token_ids") or []
                if logprobs := _field(choice, "logprobs"):
                    fields = logprobs if isinstance(logprobs, dict) else logprobs.model_dump()
                    self.entries += fields.get("content") or []
                    if self._private:
                        (choice if isinstance(choice, dict) else vars(choice))["logprobs"] = None
                        if _says_nothing(answer):  # A call's opening tokens: no chunk is needed.
                            return None
            return convert(answer, *args, **kwargs)

        return listen


class _Unparsed:
    """An OpenAI client whose streams yield plain JSON, which `ChatOpenAI` takes as well.

    Building the SDK's objects for each token's logprobs would take longer than all else we do.
    """

    def __init__(self, client: Any) -> None:
        self._client = client

    def create(self, **payload: Any) -> Any:
        async def awaited() -> Any:
            return _unparsed(await answer)

        answer = self._client.create(**payload)
        return awaited() if isawaitable(answer) else _unparsed(answer)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._client, name)


def _unparsed(answer: Any) -> Any:
    if hasattr(answer, "_cast_to"):
        answer._cast_to = object
    return answer


def _says_nothing(answer: Any) -> bool:
    if not isinstance(answer, dict) or answer.get("usage"):
        return False
    choice = answer["choices"][0]
    return "delta" in choice and not (
        choice.get("finish_reason") or any((choice["delta"] or {}).values())
    )


def _field(holder: Any, name: str) -> Any:
    return holder.get(name) if isinstance(holder, dict) else getattr(holder, name, None)


def _incomplete() -> MarkingError:
    return MarkingError(
        "The draft came without a logprob for each of its tokens. "
        "Check that no proxy drops `logprobs` or `return_token_ids`, and run `seqwm doctor`.",
        "bad_logprobs",
    )
