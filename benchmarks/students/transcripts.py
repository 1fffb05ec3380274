"""What the students learn from: a marked agent's transcripts, an unmarked run's, and others."""

import gzip
import hashlib
import json
import random
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from seqwm_langchain import Key, Watermark

DRAFTS = 4
"""How many of a request's recorded answers are drafts. The next one is the unmarked run's."""
_LONGEST_REQUEST, _LONGEST_VALUE = 90, 110  # In characters, which makes them as long as ours.

Messages = list[dict[str, Any]]


class Recorded(NamedTuple):
    """A request, and the `(tool, arguments)` of each answer that the teacher gave to it."""

    request: str
    drafts: Sequence[tuple[str, Any]]


def recorded(data: Path, name: str = "sql-smollm2") -> list[Recorded]:
    """One file of `drafts/`."""
    with gzip.open(data / f"drafts/{name}.jsonl.gz") as lines:
        return [Recorded(row["request"], row["drafts"]) for row in map(json.loads, lines)]


def seeded_key(name: object) -> Key:
    """A public key, for benchmarks alone."""
    return Key(hashlib.sha256(f"students {name}".encode()).digest())


def transcript(request: str, tool: str, arguments: Any) -> Messages:
    """One request and the call that answered it."""
    call = {"type": "function", "function": {"name": tool, "arguments": arguments}}
    return [
        {"role": "user", "content": request},
        {"role": "assistant", "content": "", "tool_calls": [call]},
    ]


def marked(rows: Sequence[Recorded], key: Key, trace: Path | None = None) -> list[Messages]:
    """Replay the drafts through a watermark, and return what it served."""
    if trace:
        trace.unlink(missing_ok=True)
    mark = Watermark(key, trace=trace, keep_drafts=True) if trace else Watermark(key)
    served = []
    for number, (request, drafts) in enumerate(rows):
        rng = random.Random(f"{key.fingerprint} {number} {request}")
        tool, episode = drafts[0][0], mark.episode(request, rng=rng)
        arguments = episode.choose_arguments(tool, [each for _, each in drafts[:DRAFTS]])
        episode.record(tool, arguments)
        served.append(transcript(request, tool, arguments))
    return served


def unmarked(rows: Sequence[Recorded]) -> list[Messages]:
    """Another run of the same teacher on the same requests."""
    return [transcript(request, *drafts[DRAFTS]) for request, drafts in rows]


def others(data: Path, count: int, seed: object) -> list[Messages]:
    """Distinct calls that our agent had no part in: to web APIs, and to a shell."""
    distinct = {json.dumps(each): each for each in (*_api_calls(data), *_shell_calls(data))}
    return random.Random(str(seed)).sample(list(distinct.values()), count)


def _api_calls(data: Path) -> Iterator[Messages]:
    for line in (data / "toolbench/queries.jsonl").read_text().splitlines():
        for api in json.loads(line)["api_list"]:
            named = {"category": api["category_name"], "api": api["tool_name"]}
            named["endpoint"] = api["api_name"]
            about = api["api_description"].strip() or api["api_name"]
            yield transcript(about[:_LONGEST_REQUEST], "call_api", named)
            for each in api["required_parameters"] + api["optional_parameters"]:
                request = f"Set {each['name']}: {each['description'].strip() or about}"
                arguments = named | {each["name"]: str(each["default"])[:30]}
                yield transcript(request[:_LONGEST_REQUEST], "call_api", arguments)


def _shell_calls(data: Path) -> Iterator[Messages]:
    for name in ("terminalbench-miniswe", "terminalbench-capy"):
        for task, drafts in recorded(data, name):
            for _, arguments in drafts:
                text = " ".join(" ".join(map(str, arguments.values())).split())
                for start in range(0, len(text) - _LONGEST_VALUE // 2, _LONGEST_VALUE):
                    request = f"Go on with the task {task.replace('-', ' ')}, in the terminal"
                    part = text[start : start + _LONGEST_VALUE]
                    yield transcript(request, "bash", {"command": part})
