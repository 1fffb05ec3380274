"""Models behind an OpenAI-style API: losses from our own vLLM server, answers from anyone's."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import openai

from seqwm_langchain.core.actions import Prompt, message_text
from seqwm_langchain.core.errors import InputError, SeqWMError
from seqwm_langchain.probing import chats
from seqwm_langchain.probing.chats import UnusableError
from seqwm_langchain.probing.losses import Scorer, Tokens

Json = dict[str, Any]
_RETRIES = 6  # The SDK waits as long as Retry-After asks, or else 0.5 s to 8 s.
_TIMEOUT = 600
_TOO_LONG = re.compile(r"context.(length|window|size)|too (long|large)|maximum model length", re.I)
_NOT_VLLM = "Losses need a vLLM server. Without --own-server, only the chat API is used."


class NoRouteError(InputError):
    """The server does not know a path, or the model."""


class Server:
    """One server's routes. Its errors name the cause and the next step.

    Args:
        base_url: Its address, with the `/v1`.
        variable: The environment variable with its API key. No other credential is sent.
    """

    def __init__(self, base_url: str, variable: str) -> None:
        try:
            parts = urlsplit(base_url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except (ValueError, AttributeError):
            valid = False
        if not valid:
            raise InputError("The base URL must be an address such as http://localhost:8000/v1.")
        self.url = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}".rstrip("/")
        self.root = base_url.rstrip("/").removesuffix("/v1")
        self._variable = variable
        self._key = os.environ.get(variable, "").strip()
        self._client = openai.OpenAI(
            base_url=base_url, api_key=self._key or "none", timeout=_TIMEOUT, max_retries=_RETRIES
        )
        # The SDK takes these from the environment, where they are meant for OpenAI alone.
        own = os.environ.get("OPENAI_CUSTOM_HEADERS", "").splitlines()
        names = ["OpenAI-Organization", "OpenAI-Project", *(h.partition(":")[0] for h in own)]
        self._headers: Json = {name.strip(): openai.Omit() for name in names if name.strip()}
        self._headers = {k: v for k, v in self._headers.items() if k.lower() != "authorization"}
        self._headers["Authorization"] = f"Bearer {self._key or 'none'}"

    def close(self) -> None:
        """Close its connections."""
        self._client.close()

    def request(self, path: str, body: Json | None = None, retries: int = _RETRIES) -> Any:
        """Post `body`, or get `path` if there is none."""
        options: Any = {"headers": self._headers, "max_retries": retries}
        try:
            if body is None:
                return self._client.get(path, cast_to=object, options=options)
            body = chats.encodable(body)
            return self._client.post(path, cast_to=object, body=body, options=options)
        except openai.APIStatusError as error:
            raise self._refusal(error) from None
        except (openai.OpenAIError, ValueError) as error:
            raise SeqWMError(
                f"No usable answer came from {self.url} ({type(error).__name__}). "
                "Check the address, which should end in /v1, and that the server runs."
            ) from None

    def _refusal(self, error: openai.APIStatusError) -> SeqWMError:
        status, body = error.status_code, error.body
        said = str(body.get("message", body) if isinstance(body, dict) else body or "")
        said = " ".join((said.replace(self._key, "<key>") if self._key else said).split())[:300]
        answered = f"{self.url} answered {status}: {said.rstrip('.')}."
        if status in (401, 403):
            return InputError(f"{self.url} answered {status}. Put its API key in {self._variable}.")
        if status in (404, 405):
            return NoRouteError(f"{answered} Check the model's name, and the /v1 of the address.")
        if status in (400, 413, 422):
            too_long = status == 413 or _TOO_LONG.search(said)
            return UnusableError(answered, chats.TOO_LONG if too_long else chats.REFUSED)
        advice = "Its rate limit or quota is used up. " if status == 429 else ""
        return SeqWMError(f"{answered} {advice}Try again later.")


class ServedScorer(Scorer):
    """A model on a vLLM server of our own, which is sent the losing drafts too."""

    def __init__(self, server: Server, model: str) -> None:
        self._server, self.name = server, model
        with self._reading("a list of models"):
            served = {each["id"]: each for each in server.request("/models", retries=1)["data"]}
        if model not in served:
            raise InputError(f"{server.url} does not serve {model!r}. Choose from {[*served]}.")
        card = served[model]
        self.identity = f"{server.url} {model} {card.get('root')}"
        # A LoRA adapter has the context of its parent.
        self.context = served.get(card.get("parent"), card).get("max_model_len")
        # A server that turns out to have no logprobs must not have seen a draft by then.
        try:
            hello = self.tokenize(Prompt([{"role": "user", "content": "Hello"}], None))
            self.token_losses([hello], 1)
        except (UnusableError, NoRouteError) as error:
            said = f"{server.url} gives no prompt logprobs. {error}\n{_NOT_VLLM}"
            raise InputError(said) from error

    def tokenize(self, chat: Prompt) -> Tokens:
        body = {"model": self.name, "messages": chat.messages, "add_generation_prompt": False}
        body |= {"tools": chat.tools} if chat.tools else {}
        answer = self._server.request(f"{self._server.root}/tokenize", body)
        with self._reading("tokens"):
            return [int(token) for token in answer["tokens"]]

    def token_losses(self, sequences: Sequence[Tokens], shared: int) -> list[list[float]]:
        body = {"model": self.name, "prompt": sequences, "max_tokens": 1, "prompt_logprobs": 0}
        answer = self._server.request("/completions", body | {"temperature": 0})
        with self._reading("prompt logprobs"):
            choices = sorted(answer["choices"], key=lambda choice: choice["index"])
            return [
                [
                    -float(entry[str(token)]["logprob"])
                    for token, entry in zip(
                        tokens[shared:], choice["prompt_logprobs"][shared:], strict=True
                    )
                ]
                for tokens, choice in zip(sequences, choices, strict=True)
            ]

    @contextmanager
    def _reading(self, what: str) -> Iterator[None]:
        try:
            yield
        except SeqWMError:
            raise
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"{self._server.url} answered without {what}.\n{_NOT_VLLM}") from error


class ChatAPI:
    """A model that we can only ask. It is sent prompts, and has no way to be sent a draft."""

    def __init__(self, server: Server, model: str, max_tokens: int) -> None:
        self._server, self.name = server, model
        self.identity = f"{server.url} {model} {max_tokens}"
        # APIs differ in which of these they take. One that an error names is left out from then on.
        self._settings: Json = {"temperature": 0, "max_tokens": max_tokens}

    def answer(self, prompt: Prompt) -> Json:
        """The model's likeliest answer: its `text`, and its `calls` as `[name, JSON text]`."""
        body: Json = {"model": self.name, "messages": chats.with_short_ids(prompt.messages)}
        body |= {"tools": prompt.tools} if prompt.tools else {}
        try:
            answer = self._server.request("/chat/completions", body | self._settings)
        except UnusableError as error:
            if error.reason == chats.TOO_LONG or not self._gives_way(str(error)):
                raise
            return self.answer(prompt)
        try:
            message = answer["choices"][0]["message"]
            functions = [call["function"] for call in message.get("tool_calls") or ()]
            calls = [[str(each["name"]), each.get("arguments")] for each in functions]
            return {"text": message_text(message.get("content")), "calls": calls}
        except (LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self._server.url} did not answer as OpenAI's chat API does. "
                "Give the address of a compatible API, with its /v1."
            ) from error

    def _gives_way(self, refusal: str) -> bool:
        if "temperature" in refusal and "temperature" in self._settings:
            del self._settings["temperature"]
        elif "max_completion_tokens" in refusal and "max_tokens" in self._settings:
            self._settings["max_completion_tokens"] = self._settings.pop("max_tokens")
        else:
            return False
        return True
