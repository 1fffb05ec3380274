"""The model's own answer. Its text goes out at once, and its tool calls wait for the decision."""

import json
import time
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from typing import Any, cast

from langchain_core.language_models.chat_models import generate_from_stream
from langchain_core.messages import AIMessage, AIMessageChunk, ToolCall
from langchain_core.messages.tool import tool_call_chunk
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult

from seqwm_langchain.calls import internals
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.plan import Plan, perform
from seqwm_langchain.calls.reply import Reply, first_tool, message_of, ran_out

_CALL_BLOCKS = ("tool_call", "tool_call_chunk", "tool_use", "invalid_tool_call")


class Draft:
    """An answer that is read only as far as needed.

    Args:
        call: What to ask.
        patience: How many characters of text may be held back, with all that comes before them.
            With `None`, only empty chunks wait.

    Attributes:
        result: The whole answer, once it has been read to its end.
        failed: Whether the model has raised an error.
        seconds: How long the model has been waited for.
    """

    def __init__(self, call: ModelCall, patience: int | None = None) -> None:
        self.result: ChatResult | None = None
        self.patience = patience
        self.failed = False
        self.seconds = self._start = 0.0
        self._call = call
        # Only if the caller streams: servers parse, fail and retry differently when they do.
        self._source = _Chunks(call) if call.streaming else None
        self._sent: list[ChatGenerationChunk] = []
        self._held: list[ChatGenerationChunk] = []
        self._holding = True
        self._room = patience or 0
        self._calling = False

    @property
    def started(self) -> bool:
        """Whether any of the answer has come."""
        return bool(self.result or self._sent or self._held)

    @property
    def spoke(self) -> bool:
        """Whether some of the answer has gone out, so that no other can take its place."""
        return bool(self._sent)

    @property
    def shown(self) -> list[ChatGenerationChunk]:
        """The chunks that have gone out with content or a part of a call."""
        return [c for c in self._sent if c.message.content or _parts(c)]

    @property
    def cut_short(self) -> bool:
        """Whether the answer, read to its end, ran out of tokens or broke off inside a call."""
        assert self.result is not None
        return ran_out(message_of(self.result)) or bool(broken_calls(self._sent + self._held))

    def first_name(self) -> Plan[str | None]:
        """Read until the first call's tool is known. `None` if there is no valid call."""
        while self.result is None:
            yield from self.advance()
            parts = [part for chunk in self._held for part in _parts(chunk)]
            parts = [part for part in parts if part["index"] == parts[0]["index"]]
            name = "".join(part["name"] or "" for part in parts)
            unmistakable = [n for n in self._call.offered if name and n.startswith(name)] == [name]
            if self.result is None and name and (unmistakable or any(p["args"] for p in parts)):
                return name
        return first_tool(message_of(self.result))

    def finish(self) -> Plan[ChatResult]:
        """Read to the end."""
        while self.result is None:
            yield from self.advance()
        return self.result

    def keep(self) -> Plan[Reply]:
        """Let the draft through as it is."""
        self._holding = False
        yield from self._send()
        yield from self.finish()
        return self.held()

    def held(self) -> Reply:
        """The finished draft as it is, with whatever has not gone out yet."""
        assert self.result is not None
        return Reply(self.result, self._held if self._source else None, sent=self._sent)

    def unsteered(self) -> Plan[Reply]:
        """Let the whole answer through without a look at it."""
        try:
            return (yield from self.keep())
        finally:
            yield from self.close()

    def replace(self, calls: list[ToolCall]) -> Reply:
        """The finished draft with `calls` in place of its own. All else about it stays."""
        assert self.result is not None
        whole = self._source is None
        draft = message_of(self.result) if whole else _message(self._held[0] + self._held[1:])
        message = AIMessage(
            _without_calls(draft.content),
            id=draft.id,
            name=draft.name,
            tool_calls=calls,
            usage_metadata=draft.usage_metadata,
            additional_kwargs=_without(draft.additional_kwargs, "tool_calls"),
            response_metadata=_without(draft.response_metadata, "logprobs"),
        )
        if whole:
            info = _without(self.result.generations[0].generation_info or {}, "logprobs")
            generations = [ChatGeneration(message=message, generation_info=info or None)]
            return Reply(ChatResult(generations=generations, llm_output=self.result.llm_output))
        chunk = as_chunk(message)
        return Reply(generate_from_stream(iter([*self._sent, chunk])), [chunk], sent=self._sent)

    def close(self) -> Plan[None]:
        """Hang up on an unfinished draft, which stops the server from writing more."""
        if self._source and self.result is None:
            yield from perform(self._source.close, self._source.aclose)

    def advance(self) -> Plan[None]:
        """Read one more chunk, or the whole answer if it is not streamed."""
        if not self.started:
            yield from self._call.admit()
            self._start = time.monotonic()
        try:
            yield from self._read()
        except Exception:
            self.failed = True
            raise
        finally:
            self.seconds = time.monotonic() - self._start
        if self.result and self._call.on_drafted:
            self._call.on_drafted()

    def _read(self) -> Plan[None]:
        if self._source is None:
            self.result = yield from replace(self._call, admitted=True).generate()
            return
        try:
            if not (chunk := (yield from perform(self._source.next, self._source.anext))):
                internals.check_complete(self._call.model, self._sent + self._held)
                self.result = generate_from_stream(iter(self._sent + self._held))
                return
        except Exception:
            self._room = -1  # The text that came before the failure is still the agent's.
            yield from self._send()
            raise
        metadata = (chunk.generation_info or {}) | chunk.message.response_metadata
        chunk.message.response_metadata = metadata
        self._held.append(chunk)
        self._calling = self._calling or bool(_parts(chunk))
        if not self._calling:
            shows = bool(chunk.message.content or chunk.message.additional_kwargs)
            self._room -= shows if self.patience is None else len(chunk.text)
        yield from self._send()

    def _send(self) -> Plan[None]:
        while self._held and (self._room < 0 or not self._holding):
            chunk = self._held[0]
            is_last = getattr(chunk.message, "chunk_position", None) == "last"
            # The chunk that calls itself last waits, so that it can carry the stamp.
            if is_last or (self._holding and _parts(chunk)):
                return
            self._sent.append(self._held.pop(0))
            yield self._sent[-1]


def broken_calls(chunks: list[ChatGenerationChunk]) -> set[str | None]:
    """The ids of the streamed calls whose arguments are not whole. LangChain may yet parse them."""
    calling = [_message(chunk) for chunk in chunks if _parts(chunk)]
    broken = set()
    for part in (calling[0] + calling[1:]).tool_call_chunks if calling else ():
        try:
            json.loads(part["args"] or "{}", strict=False)
        except ValueError:
            broken.add(part["id"])
    return broken


def as_chunk(message: AIMessage) -> ChatGenerationChunk:
    """A whole answer, as the one chunk of a stream."""
    fields = {name: getattr(message, name) for name in ("id", "name", "usage_metadata")}
    chunk = AIMessageChunk(
        content=message.content,
        additional_kwargs=message.additional_kwargs,
        response_metadata=dict(message.response_metadata),
        tool_call_chunks=_as_parts([*message.tool_calls, *message.invalid_tool_calls]),
        chunk_position="last",
        **fields,
    )
    return ChatGenerationChunk(message=chunk)


class _Chunks:
    """A model's stream, opened in whichever form is asked for first."""

    def __init__(self, call: ModelCall) -> None:
        self._inputs = call.model, call.messages, call.stop, call.kwargs
        self._hidden = call.hidden
        self._chunks: Iterator[ChatGenerationChunk] | None = None
        self._achunks: AsyncIterator[ChatGenerationChunk] | None = None

    def next(self) -> ChatGenerationChunk | None:
        with self._hidden():
            self._chunks = self._chunks or iter(internals.stream(*self._inputs))
            return next(self._chunks, None)

    async def anext(self) -> ChatGenerationChunk | None:
        with self._hidden():
            self._achunks = self._achunks or aiter(internals.astream(*self._inputs))
            return await anext(self._achunks, None)

    def close(self) -> None:
        if close := getattr(self._chunks, "close", None):
            close()

    async def aclose(self) -> None:
        if close := getattr(self._achunks, "aclose", None):
            await close()


def _message(chunk: ChatGenerationChunk) -> AIMessageChunk:
    return cast(AIMessageChunk, chunk.message)


def _parts(chunk: ChatGenerationChunk) -> list[Any]:
    return getattr(chunk.message, "tool_call_chunks", [])


def _as_parts(calls: list[Any]) -> list[Any]:
    def text(args: Any) -> str | None:
        return json.dumps(args, ensure_ascii=False) if isinstance(args, dict) else args

    return [
        tool_call_chunk(name=call["name"], args=text(call["args"]), id=call["id"], index=index)
        for index, call in enumerate(calls)
    ]


def _without(fields: dict[str, Any], name: str) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if key != name}


def _without_calls(content: str | list[Any]) -> str | list[Any]:
    if isinstance(content, str):
        return content
    return [b for b in content if not isinstance(b, dict) or b.get("type") not in _CALL_BLOCKS]
