"""A loopback server that speaks vLLM's API for a toy model, whose true probabilities are known.

It stands in where the real test server cannot: other model families, confident models, faults, and
thousands of requests.
"""

import json
import math
import random
import re
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

import httpx
from langchain_openai import ChatOpenAI

from benchmarks.toy_model import END, START, Json, Step, Tokenizer, ToyModel, Turn

BLOCK = 16
"""Tokens in a prefix-cache block, as on a GPU."""

_CONTEXT = 100_000
_TOLD = ("temperature", "top_p", "presence_penalty", "frequency_penalty")


def hermes(name: str, arguments: Json) -> str:
    """A call as Qwen writes it."""
    return f"<tool_call>\n{_json({'name': name, 'arguments': arguments})}\n</tool_call>"


class SimulatedVLLM:
    """Use it in a `with` block. Every attribute may be changed between requests.

    Attributes:
        probabilities: Each tool's probability at temperature 1.
        write: The text of a call, from the tool's name and arguments.
        arguments: What every tool is called with, or a list of choices, each with its probability.
        preamble: Text before the call.
        turns: How many calls the model makes before it answers in text.
        processed: Whether logprobs come after the sampling settings.
        grammar: Whether every call is held to a grammar, as under --tool-strict-level.
        watermark: Whether vLLM's own token watermark is on.
        tells_cached: Whether usage has cached tokens, as under --enable-prompt-tokens-details.
        defaults: The generation config.
        interfere: Sees each request's path and body, and may return a status and body instead.
        requests: The path and body of each request.
        computed: The tokens that a real server would have run, given its prefix cache.
    """

    def __init__(self, probabilities: dict[str, float], **changes: Any) -> None:
        self.probabilities = probabilities
        self.write: Callable[[str, Any], str] = hermes
        self.arguments: Json | list[tuple[Json, float]] = {"query": "Oslo"}
        self.preamble = ""
        self.turns = 10**9
        self.processed = self.grammar = self.watermark = self.tells_cached = False
        self.defaults: Json = {"temperature": 1.0, "top_p": 1.0}
        self.api_key = "none"
        self.prefix = ""
        self.interfere: Callable[[str, Json], tuple[int, Any] | None] = lambda path, body: None
        self.requests: list[tuple[str, Json]] = []
        self.computed = 0
        vars(self).update(changes)
        self.tokenizer = Tokenizer()
        self._rng = random.Random(0)
        self._models: dict[str, ToyModel] = {}
        self._cached: set[int] = set()
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        self._http = ThreadingHTTPServer(("127.0.0.1", 0), _Handler, bind_and_activate=False)
        self._http.request_queue_size = 128
        self._http.server_bind()
        self._http.server_activate()
        self._http.simulation = self
        self.url = f"http://127.0.0.1:{self._http.server_port}{self.prefix}/v1"
        threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._http.shutdown()
        self._http.server_close()

    def model(self, **settings: Any) -> ChatOpenAI:
        """A real `ChatOpenAI` that points here."""
        usual = {"base_url": self.url, "model": "toy", "api_key": self.api_key, "max_retries": 0}
        return ChatOpenAI(**usual | settings)

    def in_process(self) -> Json:
        """Settings for `model` that skip the socket, and so most of a request's time."""

        def respond(request: httpx.Request) -> httpx.Response:
            answer = self.answer(request.url.path, json.loads(request.content or "{}"))
            kind, content = self.encoded(answer)
            return httpx.Response(200, headers={"content-type": kind}, content=content)

        return {"http_client": httpx.Client(transport=httpx.MockTransport(respond))}

    def follow_the_offer(self, path: str, body: Json) -> None:
        """As `interfere`, makes the tools of each request equally likely."""
        if body.get("tools"):
            self.probabilities = {tool["function"]["name"]: 1.0 for tool in body["tools"]}

    def answer(self, path: str, body: Json) -> Json | list[Json]:
        """The response to a request: a list if it is a stream."""
        with self._lock:
            self._hits = _CONTEXT
            if path == "/v1/models":
                return {"data": [{"id": "toy", "object": "model", "owned_by": "vllm"}]}
            if path == "/v1/responses":
                length = body.get("max_output_tokens") or self.defaults.get("max_tokens", _CONTEXT)
                told = {name: v for name, v in self.defaults.items() if name in _TOLD}
                return told | {"max_output_tokens": length, "usage": {"input_tokens": 1}}
            if path == "/tokenize":
                return {"tokens": self.tokenizer.encode(body["prompt"]), "max_model_len": _CONTEXT}
            if path == "/detokenize":
                return {"prompt": self.tokenizer.decode(body["tokens"])}
            return self._complete(body) if path == "/v1/completions" else self._chat(body)

    @staticmethod
    def encoded(answer: Json | list[Json]) -> tuple[str, bytes]:
        """A response's content type and content."""
        if not isinstance(answer, list):
            return "application/json", json.dumps(answer).encode()
        events = [*map(json.dumps, answer), "[DONE]"]
        return "text/event-stream", "".join(f"data: {event}\n\n" for event in events).encode()

    def _render(self, body: Json) -> str:
        text = json.dumps(body.get("tools"))
        for message in body["messages"]:
            if calls := message.get("tool_calls"):
                function = calls[0]["function"]
                call = self.write(function["name"], json.loads(function["arguments"]))
                text += f"{START}{self.preamble}{call}{END}"
            else:
                text += f"<|{message['role']}|>{message['content']}"
        return text + START

    def _run(self, prompt: list[int], written: list[int]) -> None:
        chain, hits, tokens = 0, 0, prompt + written
        for end in range(BLOCK, len(tokens) + 1, BLOCK):
            chain = hash((chain, *tokens[end - BLOCK : end]))
            hits += chain in self._cached and end < len(prompt)
            self._cached.add(chain)
        self._hits = min(self._hits, BLOCK * hits)
        self.computed += len(tokens) - BLOCK * hits

    def _model(self, names: list[str] | None, *, masked: bool = False) -> ToyModel:
        """The model that calls these tools, or with `None` answers in text."""
        choices = self.arguments if isinstance(self.arguments, list) else [(self.arguments, 1.0)]
        turns = [
            Turn(
                self.preamble + self.write(name, arguments), chance * share, name, _json(arguments)
            )
            for name in names or ()
            for arguments, share in choices
            if (chance := self.probabilities.get(name, 1.0))
        ] or [Turn("All is done now.", 1.0)]
        if (key := repr((turns, masked))) not in self._models:
            self._models[key] = ToyModel(self.tokenizer, turns, masked=masked)
        return self._models[key]

    def _sample(self, model: ToyModel, prompt: list[int], body: Json) -> Iterator[list[Step]]:
        """Each of the `n` answers to a prompt."""
        settings = self.defaults | body
        limit = body.get("max_completion_tokens") or settings.get("max_tokens") or _CONTEXT
        for index in range(body.get("n") or 1):
            rng = self._rng if body.get("seed") is None else random.Random(body["seed"] + index)
            if self.watermark and body.get("watermarking") is not False:
                rng = random.Random(hash(tuple(prompt)))
            steps = model.write(prompt, settings, limit, rng, processed=self.processed)
            self._run(prompt, [step.token for step in steps[:-1]])
            yield steps

    def _complete(self, body: Json) -> Json:
        prompts = [body["prompt"]] if isinstance(body["prompt"][0], int) else body["prompt"]
        prompts = [self.tokenizer.encode(p) if isinstance(p, str) else p for p in prompts]
        grammar, names = body.get("structured_outputs") or {}, list(self.probabilities)
        if endings := grammar.get("choice"):
            written = self.tokenizer.decode(prompts[0])
            names = [n for n in names if any(n in written[-len(n) :] + end for end in endings)]
        model, choices = self._model(names, masked=bool(grammar)), []
        for steps in (each for prompt in prompts for each in self._sample(model, prompt, body)):
            ids = [step.token for step in steps]
            stopped = ids[-1] in (*self.tokenizer.encode(END), *body.get("stop_token_ids", ()))
            text = self.tokenizer.decode(ids[:-1] if stopped else ids)
            ending = "stop" if stopped else "length"
            if "structural_tag" in grammar:  # It ends the text at its last element.
                last = json.loads(grammar["structural_tag"])["format"]["elements"][-1]
                before = self.tokenizer.decode(prompts[0]).rpartition(START)[2]
                text = text[: json.JSONDecoder().raw_decode(text, text.index("{"))[1]]
                text += last.get("value", "")
                whole = self.tokenizer.encode(before + text + END)
                ids = whole[len(self.tokenizer.encode(before)) :]
            tops = [dict(step.listed) for step in steps]
            logprobs = {"tokens": [step.listed[0][0] for step in steps], "top_logprobs": tops}
            choice = {"text": text, "finish_reason": ending, "token_ids": ids, "logprobs": logprobs}
            choices.append({"index": len(choices), **choice})
        written = sum(len(choice["token_ids"]) for choice in choices)
        return {"choices": choices, "usage": self._usage(sum(map(len, prompts)), written)}

    def _chat(self, body: Json) -> Json | list[Json]:
        prompt, choice = self.tokenizer.encode(self._render(body)), body.get("tool_choice")
        functions = {
            f["name"]: f for tool in body.get("tools") or () if (f := tool.get("function"))
        }
        masked = self.grammar or choice not in (None, "auto")
        masked |= body.get("parallel_tool_calls") is False
        masked |= any(function.get("strict") for function in functions.values())
        names = [name for name in self.probabilities if name in functions or not masked]
        if isinstance(choice, dict):
            names = [choice["function"]["name"]]
        elif not functions or sum(m["role"] == "tool" for m in body["messages"]) >= self.turns:
            names = []
        model = self._model(names, masked=masked)
        if body["messages"][-1]["content"] == "Any word?":
            prompt = prompt[:-1]  # Without the start of a reply, the toy model babbles.
        answers = list(self._sample(model, prompt, body))

        head: Json = {"id": f"chatcmpl-{uuid.uuid4().hex}", "model": "toy"}
        kind = "chat.completion" + ".chunk" * bool(body.get("stream"))
        head |= {"object": kind, "created": 0, "system_fingerprint": "vllm-0.32.0-toy"}
        tail = head | {"choices": [], "usage": self._usage(len(prompt), sum(map(len, answers)))}
        told = body.get("include_reasoning", True)
        if body.get("return_token_ids"):
            head["prompt_token_ids"] = prompt

        def part(steps: list[Step], index: int = 0, **fields: Any) -> Json:
            wanted = told and body.get("logprobs")
            logprobs = {"content": [self._entry(step, body) for step in steps]} if wanted else None
            ids = [step.token for step in steps] if told and body.get("return_token_ids") else None
            return {"index": index, "logprobs": logprobs, "token_ids": ids, **fields}

        if not body.get("stream"):
            parts = []
            for index, steps in enumerate(answers):
                deltas, ending = self._parse(model, steps, streaming=False)
                parts.append(part(steps, index, message=_message(deltas), finish_reason=ending))
            return head | tail | {"choices": parts}
        deltas, ending = self._parse(model, answers[0], streaming=True)
        parts = [part([], delta={"role": "assistant"})]
        parts += [part([step], delta=delta) for step, delta in zip(answers[0], deltas, strict=True)]
        parts[-1]["finish_reason"] = ending
        wants_usage = (body.get("stream_options") or {}).get("include_usage")
        return [head | {"choices": [each]} for each in parts] + [tail] * bool(wants_usage)

    def _parse(
        self, model: ToyModel, steps: list[Step], *, streaming: bool
    ) -> tuple[list[Json], str]:
        """The parser's delta for each token, and the finish reason."""
        whole = self.tokenizer.decode([step.token for step in steps])
        turn = model.turns.get(whole)
        name = turn.name if turn and (streaming or _is_sound(whole)) else None
        named_at = whole.rfind(name) + len(name) if name else math.inf
        shown = len(self.preamble) if name else len(whole.removesuffix(END))
        deltas, length = [], 0
        for step in steps:
            piece = self.tokenizer.decode([step.token])
            delta: Json = {"content": piece[: max(0, shown - length)]}
            if length <= named_at < length + len(piece):
                call = {"id": f"chatcmpl-tool-{uuid.uuid4().hex[:16]}", "function": {"name": name}}
                delta["tool_calls"] = [{"index": 0, "type": "function", **call}]
            elif name and piece == END:
                delta["tool_calls"] = [{"index": 0, "function": {"arguments": turn.arguments}}]
                if not _is_sound(whole):
                    delta["tool_calls"][0]["function"]["arguments"] = "}"
            length += len(piece)
            deltas.append(delta)
        return deltas, "tool_calls" if name else "stop" if turn else "length"

    def _usage(self, read: int, written: int) -> Json:
        usage = {"prompt_tokens": read, "completion_tokens": written}
        cached = {"prompt_tokens_details": {"cached_tokens": self._hits}}
        return usage | {"total_tokens": read + written} | (cached if self.tells_cached else {})

    def _entry(self, step: Step, body: Json) -> Json:
        piece = self.tokenizer.decode([step.token])
        listed = [
            {"token": label, "logprob": logprob, "bytes": list(label.encode())}
            for label, logprob in step.listed[: max(1, body.get("top_logprobs") or 0)]
        ]
        own = listed[0] | ({} if body.get("return_tokens_as_token_ids") else {"token": piece})
        top = listed if body.get("top_logprobs") else []
        return own | {"bytes": list(piece.encode()), "top_logprobs": top}


def _json(arguments: Json) -> str:
    return json.dumps(arguments, ensure_ascii=False)


def _is_sound(text: str) -> bool:
    """Whether vLLM's parser would take a turn. The toy knows only unclosed strings as a fault."""
    return len(re.findall(r'(?<!\\)"', text)) % 2 == 0


def _message(deltas: list[Json]) -> Json:
    parts = [call for delta in deltas for call in delta.get("tool_calls", ())]
    message = {"role": "assistant", "content": "".join(delta["content"] for delta in deltas)}
    if parts:
        message["tool_calls"] = [
            parts[0] | {"function": parts[0]["function"] | parts[1]["function"]}
        ]
    return message


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        simulation = self.server.simulation
        body = json.loads(self.rfile.read(int(self.headers["content-length"] or 0)) or "{}")
        path = self.path.removeprefix(simulation.prefix)
        simulation.requests.append((path, body))
        if not self.path.startswith(simulation.prefix):
            status, answer = 404, {"detail": "Not Found"}
        elif self.headers["authorization"] != f"Bearer {simulation.api_key}":
            status, answer = 401, {"error": "Unauthorized"}
        else:
            status, answer = simulation.interfere(path, body) or (
                200,
                simulation.answer(path, body),
            )
        kind, content = simulation.encoded(answer)
        with suppress(ConnectionError):  # The client may hang up on a draft.
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.end_headers()
            self.wfile.write(content)

    do_GET = do_POST

    def log_message(self, *_: object) -> None:
        pass
