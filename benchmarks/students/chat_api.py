"""A chat API on loopback, which stands in for a suspect's."""

import json
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any

Json = dict[str, Any]
Respond = Callable[[str, Json, Any], tuple[int, Any]]
"""From a request's path, body and headers to a status and a body."""
_BATCH, _LONGEST_ANSWER = 50, 56


@contextmanager
def serving(respond: Respond) -> Iterator[str]:
    """Yield the base URL of a server that answers with `respond`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            sent = self.rfile.read(int(self.headers.get("Content-Length") or 0))
            status, body = respond(self.path, json.loads(sent or "{}"), self.headers)
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Retry-After-Ms", "1")
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        do_GET = do_POST

        def log_message(self, *_: object) -> None:
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/v1"
        finally:
            server.shutdown()


def completion(text: str | None, calls: Sequence[tuple[str, Any]] = ()) -> tuple[int, Json]:
    """A successful answer."""
    functions = [{"name": name, "arguments": json.dumps(arguments)} for name, arguments in calls]
    tool_calls = [{"id": "call", "type": "function", "function": each} for each in functions]
    message = {"role": "assistant", "content": text, "tool_calls": tool_calls or None}
    return 200, {"choices": [{"index": 0, "message": message}]}


def likeliest_answers(student: Path, requests: Sequence[str]) -> dict[str, str]:
    """What a student answers at temperature 0. They are written in batches, once, to save time."""
    saved = student / "answers.json"
    if saved.exists():
        return json.loads(saved.read_text())
    import transformers

    tokenizer = transformers.AutoTokenizer.from_pretrained(student, padding_side="left")
    model = transformers.AutoModelForCausalLM.from_pretrained(student, dtype="auto")
    answers, ordered = {}, sorted(requests, key=len)
    for start in range(0, len(ordered), _BATCH):
        batch = ordered[start : start + _BATCH]
        prompts = tokenizer.apply_chat_template(
            [[{"role": "user", "content": request}] for request in batch],
            add_generation_prompt=True,
            padding=True,
            return_tensors="pt",
        )
        written = model.generate(**prompts, max_new_tokens=_LONGEST_ANSWER, do_sample=False)
        texts = tokenizer.batch_decode(
            written[:, prompts["input_ids"].shape[1] :], skip_special_tokens=True
        )
        answers |= zip(batch, texts, strict=True)
    saved.write_text(json.dumps(answers))
    return answers
