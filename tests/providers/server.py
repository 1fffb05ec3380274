"""A server on loopback for the real LangChain classes of five providers."""

import itertools
import json
import os
import random
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import patch

import pytest

from tests.helpers import NAMES
from tests.providers import wire
from tests.providers.wire import Answer

PROVIDERS = ["chat", "responses", "anthropic", "gemini", "ollama", "bedrock"]
_RESULTS = (
    '"role": "tool"',
    "function_call_output",
    '"tool_result"',
    "functionResponse",
    "toolResult",
)


class Refusal(Exception):
    """Raised by a hook, to answer with an HTTP error."""

    def __init__(self, status, headers=(), message="Refused."):
        self.status, self.headers, self.message = status, dict(headers), message


class Server(ThreadingHTTPServer):
    """Calls a random tool, and answers in text once it has a result.

    Attributes:
        requests: The body of each request.
        answers: Every answer given, by its number.
        write: From an answer's number and the request to the answer.
        before: Called with each request. It may wait, or raise `Refusal`.
        between: Called with the number of each piece of a response, before it is sent.
    """

    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self._boto = {}
        self.reset()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def reset(self):
        self.requests, self.answers, self.numbers = [], {}, itertools.count()
        self.write, self.before, self.between = usual, lambda body: None, lambda index: None

    def model(self, provider, **settings):
        """The provider's own class, pointed here."""
        if provider in ("chat", "responses"):
            from langchain_openai import ChatOpenAI as kind

            own = {"model": "gpt-4.1", "base_url": f"{self.url}/{provider}", "max_retries": 0}
            own |= {"api_key": "none", "use_responses_api": provider == "responses"}
        elif provider == "bedrock":
            kind = pytest.importorskip("langchain_aws").ChatBedrockConverse
            own = {"model": "us.anthropic.claude-sonnet-4-5-20250929-v1:0"}
            own |= {"client": self.bedrock(), "bedrock_client": self.bedrock()}
            own |= {"region_name": "us-east-1"}
        else:
            package, name, own = {
                "anthropic": ("anthropic", "ChatAnthropic", {"model": "claude-sonnet-4-5"}),
                "gemini": ("google_genai", "ChatGoogleGenerativeAI", {"model": "gemini-2.0-flash"}),
                "ollama": ("ollama", "ChatOllama", {"model": "qwen3", "reasoning": True}),
            }[provider]
            kind = getattr(pytest.importorskip(f"langchain_{package}"), name)
            own |= {"base_url": f"{self.url}/{provider}"}
            if provider != "ollama":
                own |= {"api_key": "none", "max_retries": int(provider == "gemini")}
            own |= {"vertexai": False} if provider == "gemini" else {}
        return kind(**own | settings)

    def bedrock(self, attempts=1):
        import boto3
        from botocore.config import Config

        # Without these, boto would read a developer's own files and look for a cloud machine.
        alone = {"AWS_CONFIG_FILE": os.devnull, "AWS_SHARED_CREDENTIALS_FILE": os.devnull}
        if attempts not in self._boto:
            with patch.dict(os.environ, alone | {"AWS_EC2_METADATA_DISABLED": "true"}):
                self._boto[attempts] = boto3.Session("none", "none").client(
                    "bedrock-runtime",
                    "us-east-1",
                    endpoint_url=f"{self.url}/bedrock",
                    config=Config(retries={"total_max_attempts": attempts}),
                )
        return self._boto[attempts]

    def handle_error(self, request, client_address):
        """A client may hang up at any time."""


def usual(number, body):
    if any(word in json.dumps(body) for word in _RESULTS):
        return Answer(number, f"That is all, says answer {number:06}.")
    tool = random.Random(number).choice(NAMES[:4])  # These four are of one length.
    return Answer(number, f"Trying {number:06}.", tool, json.dumps({"query": f"{number:06}"}))


def count_in(body):
    """How many answers a request asks for."""
    return body.get("n") or body.get("generationConfig", {}).get("candidateCount") or 1


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        models = {"object": "list", "data": [{"id": "gpt-4.1", "owned_by": "system"}]}
        self._send(200 if self.path.endswith("/models") else 404, *wire.whole(models))

    def do_POST(self):
        server = self.server
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        body["streamed"] = bool(body.get("stream")) or "stream" in self.path
        server.requests.append(body)
        try:
            server.before(body)
        except Refusal as refusal:
            error = {"code": refusal.status, "message": refusal.message}
            return self._send(refusal.status, *wire.whole({"error": error}), refusal.headers)
        answers = [server.write(next(server.numbers), body) for _ in range(count_in(body))]
        server.answers |= {answer.number: answer for answer in answers}
        return self._send(200, *getattr(wire, self.path.split("/")[1])(answers, body["streamed"]))

    def _send(self, status, kind, pieces, headers=()):
        with suppress(ConnectionError):
            self.send_response_only(status)
            for name, value in {"Content-Type": kind, **dict(headers)}.items():
                self.send_header(name, value)
            self.end_headers()
            for index, piece in enumerate(pieces):
                self.server.between(index)
                self.wfile.write(piece)
