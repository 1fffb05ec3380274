"""Small logs to read."""

import io
import json
import random
import runpy
import sys
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

from hypothesis import strategies as st

from seqwm_langchain import InputError, Watermark
from seqwm_langchain.logs.read import read

TOOLS = ("search", "lookup", "book", "cancel")
_WORDS = st.sampled_from(
    "seqwm messages role type content tool_calls function name args arguments kwargs id data user "  # noqa: SIM905
    "assistant ai llm tool run_type inputs outputs generations message extra metadata child_runs "
    "calls tools choices output parts response request function_call start_time dotted_order "
    "response_metadata additional_kwargs invocation_params steps input attributes spans".split()
)
_JSON = st.recursive(
    _WORDS | st.sampled_from([None, True, 1, -1.5, "", "{", "\ud800"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_WORDS, inner, max_size=5),
    max_leaves=12,
)


def places(value):
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(inner, dict | list):
            yield from places(inner)


def assert_survives_mangling(records, data):
    """With any three values replaced, the records give streams or an error that names the file."""
    records = json.loads(json.dumps(records))
    for _ in range(3):
        holder, key = data.draw(st.sampled_from(list(places(records))))
        holder[key] = data.draw(_JSON)
    try:
        log = read(io.StringIO("\n".join(map(json.dumps, records))), prompts=True)
    except InputError as error:
        assert "<file>" in str(error)
    else:
        assert log.streams and all(stream.turns for stream in log.streams)


def names(source, **options):
    return [stream.names for stream in read(source, **options).streams]


def write_lines(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def read_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def marked_trace(key, path, episodes=12, calls=5, seed=0, **options):
    """Write a trace, and return its episodes. The nth call of each has the arguments {"n": n}."""
    mark, rng = Watermark(key, trace=path, **options), random.Random(seed)
    played = [mark.episode(f"request {seed} {index}", rng=rng) for index in range(episodes)]
    for episode in played:
        for n in range(calls):
            episode.record(episode.choose({tool: rng.random() for tool in TOOLS}), {"n": n})
    return played


def run_recipe(script, *arguments):
    """What a script under integrations/ prints."""
    path = Path(__file__).parents[2] / "integrations" / script
    with (
        patch.object(sys, "argv", ["", *map(str, arguments)]),
        redirect_stdout(io.StringIO()) as out,
    ):
        runpy.run_path(str(path), run_name="__main__")
    return out.getvalue()


def summary(result):
    return f"{result.verdict}: p = {result.p_value:.2g} from {result.calls:,} calls\n"


def human(text):
    return {"type": "human", "content": text}


def ai(*calls, id=None, stamp=None):
    """A LangChain message. A call is `name` or `name:id`, or a whole dict."""
    tool_calls = [
        {"name": call.split(":")[0], "args": {"x": 1}, "id": call}
        if isinstance(call, str)
        else call
        for call in calls
    ]
    metadata = {"seqwm": stamp} if stamp else {"model_name": "fake"}
    fields = {"content": "", "id": id, "tool_calls": tool_calls, "response_metadata": metadata}
    return {"type": "ai", **fields}


def run(kind, second, inputs, outputs, *, trace="trace", name="run", **metadata):
    return {
        "id": f"{trace}-{kind}-{second}",
        "name": name,
        "run_type": kind,
        "trace_id": trace,
        "start_time": f"2026-01-01T00:{second // 60:02}:{second % 60:02}Z",
        "inputs": inputs,
        "outputs": outputs,
        "extra": {"metadata": metadata},
    }


def llm(second, messages, output, **options):
    outputs = {"generations": [[{"message": output}]]}
    return run("llm", second, {"messages": [messages]}, outputs, **options)


def llm_runs(messages, **options):
    """The model runs that made a conversation."""
    replies = [index for index, message in enumerate(messages) if message["type"] == "ai"]
    return [llm(index, messages[:index], messages[index], **options) for index in replies]


def conversations(trace, stamped=True):
    """The messages that go with a trace from `marked_trace` at seed 0."""
    streams = {}
    for line in read_lines(trace):
        messages = streams.setdefault(line["stream"], [human(f"request 0 {len(streams)}")])
        call = {"name": line["calls"][0][0], "args": {"n": line["position"]}, "id": line["turn"]}
        stamp = line | {"offered": None, "state": "ignored"}
        messages.append(ai(call, stamp=stamp if stamped else None))
    return list(streams.values())
