"""Time and memory of reading and of verifying large logs, beside merely parsing them.

    python -m benchmarks.scale --data DATA

Each figure comes from a fresh process, and counts its workers. Each stage uses every core that it
may, so `taskset -c 0` before the command compares them on one. Reading is all that comes before the
evidence: parsing, digests, and joining. `--release DIR` also verifies with the checkout in DIR.

The calls are simulated. The LangSmith exports put the support workload in runs copied from a real
tracer's output, and the OTLP exports repeat what real instrumentations wrote, with new ids.
"""

import argparse
import gzip
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import orjson
import psutil

from benchmarks.workloads import Workload
from seqwm_langchain import Key, Watermark

RUNS = ("all", "unstamped", "llm", "document")
SPANS = ("openinference", "openllmetry", "langfuse", "langsmith-otel")
FIXTURES = Path(__file__).parents[1] / "tests/fixtures"
KEY_FILE = FIXTURES / "logs/exporters/public-test.key"
KEY = Key.from_file(KEY_FILE)
_SPANS_A_LINE = 512  # The SDK's batch size.
_ID = re.compile(rb"(?<![0-9a-f])(?:[0-9a-f]{32}|thread-[a-z])(?![0-9a-f])")
_TIMED = """
import os, sys, time, loky, orjson
from seqwm_langchain import Key, verify
from seqwm_langchain.logs.read import scan
from seqwm_langchain.logs.workers import MOST_PROCESSES, Workers
path, key, cores = sys.argv[1], Key.from_file(sys.argv[2]), min(loky.cpu_count(), MOST_PROCESSES)
start, cpu = time.perf_counter(), sum(os.times()[:4])
{}
print(time.perf_counter() - start, sum(os.times()[:4]) - cpu)
"""
PARSE = _TIMED.format("""
share = os.path.getsize(path) // cores + 1
for core in range(cores):
    if not os.fork():
        file = open(path, "rb", 1 << 20)
        at = core and file.seek(core * share - 1) + len(file.readline())
        while at < (core + 1) * share and (line := file.readline()):
            orjson.loads(line)
            at += len(line)
        os._exit(0)
assert not any(os.wait()[1] for _ in range(cores))
""")
READ = _TIMED.format("with Workers() as workers: assert scan(path, workers, hashes=False).buckets")
VERIFY = _TIMED.format("assert verify(path, key).verdict == 'detected' or 'transcript' in path")

Json = dict[str, Any]


class Cost(NamedTuple):
    """Seconds on the clock and of CPU, and the peak of memory, each for all processes together."""

    seconds: float
    cpu: float
    megabytes: float


def measure(script: str, path: Path, repeats: int, release: Path | None = None) -> Cost:
    """The least times and the highest memory of several runs."""
    costs = [_measure_once(script, path, release) for _ in range(repeats)]
    seconds, cpu, megabytes = zip(*costs, strict=True)
    return Cost(min(seconds), min(cpu), max(megabytes))


def _measure_once(script: str, path: Path, release: Path | None) -> Cost:
    command = [sys.executable, "-c", script, path.absolute(), KEY_FILE.absolute()]
    environment = os.environ | ({"PYTHONPATH": str(release.absolute())} if release else {})
    process = psutil.Popen(command, stdout=subprocess.PIPE, cwd=release, env=environment)
    peak = 0
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(each.memory_info().rss for each in family))
        time.sleep(0.1)
    if not (output := process.stdout.read()):
        sys.exit(f"Measuring {path} failed. See the traceback above.")
    seconds, cpu = map(float, output.split())
    return Cost(seconds, cpu, peak / 1e6)


def write_trace(workload: Workload, path: Path, calls: int) -> None:
    """A trace of `calls` marked calls."""
    mark, rng = Watermark(KEY, trace=path), random.Random(calls)
    for done in range(0, calls, 10_000):
        workload.run(mark, min(10_000, calls - done), rng)


def write_transcript(workload: Workload, path: Path, calls: int) -> None:
    """Conversations with about `calls` unmarked calls, in OpenAI's chat format."""
    rng = random.Random(calls)
    with path.open("wb") as file:
        for script in workload.scripts(calls, rng):
            messages: list[Json] = [{"role": "user", "content": script.request}]
            for probabilities, arguments in script.steps:
                own, name = (
                    f"call_{rng.getrandbits(96):024x}",
                    max(probabilities, key=probabilities.get),
                )
                function = {"name": name, "arguments": json.dumps(arguments)}
                call = {"id": own, "type": "function", "function": function}
                messages.append({"role": "assistant", "content": None, "tool_calls": [call]})
                messages.append({"role": "tool", "tool_call_id": own, "content": "A result."})
            file.write(orjson.dumps({"messages": messages}) + b"\n")


def write_runs(workload: Workload, path: Path, size: int, kind: str) -> None:
    """About `size` bytes of runs: `all`, only `llm`, `unstamped`, or all in one `document`."""
    sample = gzip.decompress((FIXTURES / "v1/langsmith.jsonl.gz").read_bytes()).splitlines()
    templates = {
        run["run_type"].lower(): run | {"thread_id": None, "metadata": None, "parent_run_ids": None}
        for run in map(orjson.loads, sample)
    }
    trace, rng = path.with_suffix(".trace"), random.Random(0)
    mark = Watermark(KEY, trace=trace)
    with path.open("wb") as file:
        is_document = kind == "document"
        file.write(b'{"runs":[' * is_document)
        gap = b""
        for script in workload.scripts(size, rng):
            episode = mark.episode(script.request, rng=rng)
            for probabilities, arguments in script.steps:
                episode.record(episode.choose(probabilities), arguments)
            lines = [json.loads(line) for line in trace.read_text().splitlines()]
            trace.unlink()
            turns = list(zip(lines, [arguments for _, arguments in script.steps], strict=True))
            for run in _runs(templates, script.request, turns, stamped=kind != "unstamped"):
                if kind != "llm" or run["run_type"] == "LLM":
                    file.write(gap + orjson.dumps(run))
                    gap = b"," if is_document else b"\n"
            if file.tell() >= size:
                break
        file.write(b"]}\n" if is_document else b"\n")


def _runs(
    templates: dict[str, Json], request: str, turns: list[tuple[Json, Json]], stamped: bool
) -> Iterator[Json]:
    """The runs of one conversation: four for each turn, and the root."""
    root = str(uuid.uuid4())
    generation = templates["llm"]["outputs"]["generations"][0][0]
    unmarked = generation["message"]["kwargs"] | {"response_metadata": {}}

    def run(kind: str, step: int, inputs: Json, outputs: Json, **more: Any) -> Json:
        own, extra = str(uuid.uuid4()), templates[kind]["extra"]
        metadata = extra["metadata"] | {"thread_id": root, "langgraph_step": step}
        order = f"20260101T000000000000Z{root}.20260101T000001{step:06}Z{own}"
        ids = {"id": own, "trace_id": root, "parent_run_id": root, "dotted_order": order}
        body = {"inputs": inputs, "outputs": outputs, "extra": extra | {"metadata": metadata}}
        return templates[kind] | ids | body | more

    def dumped(message: Json) -> Json:
        return generation["message"] | {"kwargs": message}

    messages = [{"type": "human", "content": request, "id": root}]
    for step, (line, arguments) in enumerate(turns):
        name = line["calls"][0][0]
        call = {"name": name, "args": arguments, "id": f"call_{line['turn']}", "type": "tool_call"}
        reply = unmarked | {"id": line["turn"], "tool_calls": [call]}
        if stamped:
            reply["response_metadata"] = {"seqwm": line | {"offered": None}}
        result = {"type": "tool", "content": "A tool's result. " * 30, "tool_call_id": call["id"]}
        outputs = {"generations": [[generation | {"message": dumped(reply)}]]}
        yield run("chain", step, {"messages": messages}, {"messages": [reply]})
        yield run("llm", step, {"messages": [list(map(dumped, messages))]}, outputs)
        yield run("chain", step, {"input": [call]}, {"messages": [result]})
        yield run("tool", step, arguments, {"output": result}, name=name)
        messages = [*messages, reply, result]
    state = {"messages": messages}
    yield run("chain", 0, {"messages": messages[:1]}, state, id=root, parent_run_id=None)


def write_spans(path: Path, size: int, kind: str) -> None:
    """About `size` bytes of OTLP, in which each copy of the sample has ids of its own."""
    stored = FIXTURES / f"logs/exporters/{kind}.otlp.jsonl.gz"
    [resource] = orjson.loads(gzip.decompress(stored.read_bytes()))["resourceSpans"]
    spans = [span for scope in resource["scopeSpans"] for span in scope["spans"]]
    sample, copies = orjson.dumps(spans)[1:-1], _SPANS_A_LINE // len(spans)
    trace = stored.with_name(f"{kind}.trace.jsonl").read_bytes().splitlines()
    ids = {*_ID.findall(sample), *(orjson.loads(line)["turn"].encode() for line in trace)}
    pieces = re.split(b"(" + b"|".join(ids) + b")", sample)

    def copy() -> bytes:
        fresh = {each: os.urandom(len(each) // 2).hex().encode() for each in ids}
        return b"".join(fresh[piece] if at % 2 else piece for at, piece in enumerate(pieces))

    with path.open("wb") as file:
        while file.tell() < size:
            batch = b",".join(copy() for _ in range(copies))
            file.write(b'{"resourceSpans":[{"scopeSpans":[{"spans":[%b]}]}]}\n' % batch)


BY_CALLS = {"transcript": write_transcript, "trace": write_trace}


def row(name: str, path: Path, repeats: int, release: Path | None) -> str:
    """One log's line of the table."""
    read, verified = measure(READ, path, repeats), measure(VERIFY, path, repeats)
    parsed = speed = ""
    if "document" not in name:  # Parsing it at once would take many gigabytes.
        seconds = measure(PARSE, path, repeats).seconds
        parsed, speed = f"{seconds:.1f}", f"{seconds / read.seconds:.2f}"
    cells = [name, parsed, f"{read.seconds:.1f}", speed, f"{verified.seconds:.1f}"]
    cells += [f"{verified.megabytes:.0f}", f"{psutil.getloadavg()[0]:.1f}"]
    if release:
        before = measure(VERIFY, path, 1, release).seconds
        cells.append(f"{verified.seconds / before:.2f} of {before:.1f} s")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder with streams/")
    parser.add_argument("--megabytes", type=int, default=1000, help="the size of each export")
    parser.add_argument(
        "--calls", type=int, default=1_000_000, help="the calls in the trace and the transcript"
    )
    parser.add_argument("--exports", nargs="*", choices=RUNS + SPANS, default=RUNS + SPANS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="keep the logs in this folder, and reuse them")
    parser.add_argument("--release", type=Path, help="a checkout of a release to compare with")
    options = parser.parse_args()
    workload = Workload(options.data, "support")
    titles = ["Log", "Parsing, s", "Reading, s", "Speed beside parsing", "Verifying, s", "Peak MB"]
    titles += ["Load", "Time beside the release"] if options.release else ["Load"]
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        for kind in (*(BY_CALLS if options.calls else ()), *options.exports):
            if kind in BY_CALLS:
                size, name = options.calls, f"A {kind} of {options.calls:,} calls"
                write = partial(BY_CALLS[kind], workload, calls=size)
            else:
                size, what = options.megabytes, "runs" if kind in RUNS else "spans"
                name = f"{size:,} MB of {what}, {kind}"
                writer = partial(write_runs, workload) if kind in RUNS else write_spans
                write = partial(writer, size=size * 10**6, kind=kind)
            if not (path := folder / f"{kind}-{size}.jsonl").exists():
                write(path)
            print(row(name, path, options.repeats, options.release), flush=True)


if __name__ == "__main__":
    main()
