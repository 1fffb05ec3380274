"""Transcripts for an auditor."""

import json
import random

from seqwm_langchain import Watermark

BEACON = "5f3c9a0e7b1d4c28a6e0f9b37d2c81e4a95b60d3c7f1e28a4b09d6c35e7f1a82"
SOURCE = "drand round 9000000"


def chats(key, count=12, turns=6, seed=0, **settings):
    """OpenAI-style conversations of an agent that doubts its tool and its arguments."""
    rng, mark, made = random.Random(seed), Watermark(key, **settings), []
    for number in range(count):
        request = f"Report {seed}-{number}"
        episode, messages = mark.episode(request, rng=rng), [{"role": "user", "content": request}]
        for turn in range(turns):
            name = episode.choose({"sql": 0.6, "search": 0.3, "read": 0.1})
            samples = [{"query": f"q{rng.randrange(10**6)}"} for _ in range(4)]
            episode.record(name, arguments := episode.choose_arguments(name, samples))
            function = {"name": name, "arguments": json.dumps(arguments)}
            call = {"id": f"c{number}_{turn}", "type": "function", "function": function}
            messages.append({"role": "assistant", "content": "", "tool_calls": [call]})
            messages.append({"role": "tool", "content": "ok", "tool_call_id": call["id"]})
        made.append({"messages": messages})
    return made
