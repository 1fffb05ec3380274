"""Made-up agents, and models whose likings a test decides."""

import json
import random
from contextlib import contextmanager

from benchmarks.students import transcripts
from benchmarks.students.chat_api import completion, serving
from benchmarks.students.transcripts import Recorded
from seqwm_langchain.probing.losses import Scorer

WORDS = (
    "red blue green black white small large old new cheap kettle lamp chair table clock piano "
    "boat tent coat shoe Lisbon Oslo Cairo Lima Tokyo Dublin Quito Perth Rome Bern"
)


def recorded(turns, seed=0):
    """Requests, each with five short calls."""
    rng, words = random.Random(seed), WORDS.split()
    return [
        Recorded(
            f"Order {number}",
            [("find", {"q": " ".join(rng.sample(words, 3))}) for _ in range(5)],
        )
        for number in range(turns)
    ]


def arguments_of(transcript):
    return transcript[-1]["tool_calls"][0]["function"]["arguments"]


def served(rows, key, trace):
    """Write the trace, and return each request's winner."""
    return {m[0]["content"]: arguments_of(m) for m in transcripts.marked(rows, key, trace)}


class Liking(Scorer):
    """Its tokens are bytes, and it has a low loss where `likes(prompt, draft)`, both as text."""

    def __init__(self, likes, name="suspect", context=None):
        self.likes, self.name, self.identity, self.context = likes, name, name, context
        self.seen = []

    def tokenize(self, chat):
        *before, last = chat.messages
        calls = [call["function"]["arguments"] for call in last.get("tool_calls", ())]
        return list(f"{json.dumps(before)}\0{last['content']}{''.join(calls)}".encode())

    def token_losses(self, sequences, shared):
        texts = [bytes(tokens).decode().split("\0") for tokens in sequences]
        self.seen.append(texts)
        return [
            [0.1 if self.likes(*text) else 1.0] * (len(tokens) - shared)
            for text, tokens in zip(texts, sequences, strict=True)
        ]


def student_of(winners, **settings):
    liked = {json.dumps(arguments) for arguments in winners.values()}
    return Liking(lambda _, draft: draft in liked, **settings)


@contextmanager
def chat_api(answer):
    """Yield the URL of an API that calls `find` with `answer(messages)`, and what it was sent."""
    sent = []

    def respond(path, body, headers):
        sent.append(body | {"path": path, "headers": {k.lower(): v for k, v in headers.items()}})
        given = answer(body["messages"])
        return given if isinstance(given, tuple) else completion(None, [("find", given)])

    with serving(respond) as url:
        yield url, sent


def small_student(key, trace, folder):
    """Mark 16 short turns, and really tune SmolLM2-135M on them. Returns them and its folder."""
    from benchmarks.students.tuning import BASE, tune

    rows = recorded(16)
    tune(BASE, transcripts.marked(rows, key, trace) * 3, folder, rate=4e-4)
    return rows, folder
