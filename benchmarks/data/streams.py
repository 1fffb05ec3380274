"""Real, unmarked agents' runs, reduced to tool names and digests: the files under streams/.

A line is one episode: `id`, `request` (a digest), `tools` (names, or null) and `steps`, a list of
model turns, each a list of [tool name, digest of its arguments].
"""

import ast
import csv
import gzip
import hashlib
import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from seqwm_langchain.core.actions import canonical_json

TERMINALBENCH = {
    "capy": "data/terminal_bench_2.0_trajs/capy_gpt-5.5/*/*.json",
    "miniswe": "data/terminal_bench_2.1_trajs/mini-swe-agent_deepseek-v4-flash/*/*.json",
}
AGENTDOJO_MODELS = (
    "claude-3-5-sonnet-20241022",
    "claude-3-7-sonnet-20250219",
    "gemini-2.0-flash-001",
    "gpt-4o-2024-05-13",
    "gpt-4o-mini-2024-07-18",
    "meta-llama_Llama-3.3-70B-Instruct",
)
AGENTDOJO_RUNS = "runs/{}/{}/user_task_*/none/none.json"
AGENTDOJO_TOOLS = "src/agentdojo/default_suites/v1/{}/task_suite.py"
TAUBENCH_RUNS = "historical_trajectories/gpt-4o-airline.json"
TAUBENCH_TOOLS = "tau_bench/envs/airline/tools/[a-z]*.py"
TAU2_RUNS = "src/experiments/model_training/results/*_{}_defau*.json"  # One has "defautl".
TAU2_TOOLS = "src/tau2/domains/{}/tools.py"
WORKBENCH_RUNS = "data/results/*/gpt-4_all_*.csv"
WORKBENCH_TOOLS = "src/tools/*.py"
REPAIRAGENT_RUNS = "trajectories/repairagent/parsed/actions_actions/*"
WEBDANCER_RUNS = "WebAgent/WebDancer/datasets/sample_traj.jsonl"
FIREACT_RUNS = "data/finetune/gpt_format/hotpotqa.jsonl"

Call = tuple[str, object]
Episode = tuple[str, object, list[list[Call]]]
"""An id, the request, and each turn's calls."""


def terminalbench(root: Path) -> dict[str, bytes]:
    """Five runs of each of Terminal-Bench's tasks, by each of two agents."""

    def call(name: str, text: str) -> Call:
        # Capy writes "[name] JSON" for all but its shell, and the source cuts long ones short.
        if text.startswith(f"[{name}] "):
            text = text.removeprefix(f"[{name}] ")
            with suppress(ValueError):
                return name, json.loads(text)
        return name, text

    def episode(run: Any) -> Episode:
        steps = run["trajectory"]["steps"]
        turns = [
            [call(c["tool_name"], c["arguments"]["keystrokes"]) for c in _calls(step)]
            for step in steps
        ]
        return (
            run["trial_name"],
            [step["message"] for step in steps if step["source"] == "user"][:1],
            turns,
        )

    files = {}
    for agent, pattern in TERMINALBENCH.items():
        runs = [json.loads(text) for text in _texts(root, pattern).values()]
        files |= _first_calls(f"terminalbench-{agent}", runs)
        files |= file(f"terminalbench-{agent}", map(episode, runs), spell=canonical_json)
    return files


def _first_calls(name: str, runs: list[Any]) -> dict[str, bytes]:
    """A file under drafts/: each task with the first call of each of its runs."""
    tasks: dict[str, list[Call]] = {}
    for run in runs:
        for call in [c for step in run["trajectory"]["steps"] for c in _calls(step)][:1]:
            task = run["trial_name"].rpartition("__")[0]
            tasks.setdefault(task, []).append((call["tool_name"], call["arguments"]))
    lines = (json.dumps({"request": task, "drafts": calls}) + "\n" for task, calls in tasks.items())
    return {f"drafts/{name}.jsonl.gz": gzip.compress("".join(lines).encode(), mtime=0)}


def agentdojo(root: Path) -> dict[str, bytes]:
    """Six models' runs of each suite, without attacks."""
    files = {}
    for suite in ("banking", "slack", "travel", "workspace"):
        episodes = []
        for model in AGENTDOJO_MODELS:
            for text in _texts(root, AGENTDOJO_RUNS.format(model, suite)).values():
                run = json.loads(text)
                turns = [[(c["function"], c["args"]) for c in _calls(m)] for m in run["messages"]]
                task = run["user_task_id"]
                episodes.append((f"{model}-{task}", suite + task, turns))
        [listed] = _found(root, AGENTDOJO_TOOLS.format(suite), r"(?s)TOOLS = \[(.*?)\]")
        tools = re.findall(r"(?m)^ +(\w+),", listed)
        files |= file(f"agentdojo-{suite}", episodes, tools)
    return files


def taubench(root: Path) -> dict[str, bytes]:
    """GPT-4o as an airline's support agent."""
    episodes = []
    for run in json.loads((root / TAUBENCH_RUNS).read_bytes()):
        functions = [[c["function"] for c in _calls(message)] for message in run["traj"]]
        turns = [[(f["name"], json.loads(f["arguments"])) for f in turn] for turn in functions]
        episodes.append((f"{run['task_id']}-t{run['trial']}", _request(run["traj"]), turns))
    return file("taubench-airline", episodes, [path.stem for path in _texts(root, TAUBENCH_TOOLS)])


def tau2(root: Path) -> dict[str, bytes]:
    """GPT-4.1, plain and fine-tuned, in three domains. The simulated user's calls are left out."""
    files = {}
    for domain in ("airline", "retail", "telecom"):
        episodes = []
        for text in _texts(root, TAU2_RUNS.format(domain)).values():
            for run in json.loads(text)["simulations"]:
                own = (message for message in run["messages"] if message["role"] == "assistant")
                turns = [[(c["name"], c["arguments"]) for c in _calls(m)] for m in own]
                episodes.append((run["id"][:13], _request(run["messages"]), turns))
        tools = _found(root, TAU2_TOOLS.format(domain), r"(?m)^    @is_tool.*\n    def (\w+)")
        files |= file(f"tau2-{domain}", episodes, tools)
    return files


def workbench(root: Path) -> dict[str, bytes]:
    """GPT-4 with all of an office's tools."""
    episodes = []
    for path, text in _texts(root, WORKBENCH_RUNS).items():
        for number, row in enumerate(csv.DictReader(text.splitlines(keepends=True))):
            calls = (each.partition(".func(") for each in ast.literal_eval(row["function_calls"]))
            turns = [[(name, arguments)] for name, _, arguments in calls]
            episodes.append((f"{path.parent.name}-{number}", row["query"], turns))
    return file("workbench", episodes, _found(root, WORKBENCH_TOOLS, r'@tool\("([^"]+)"'))


def repairagent(root: Path) -> dict[str, bytes]:
    """RepairAgent on bugs in Java projects."""
    episodes = []
    for path, text in _texts(root, REPAIRAGENT_RUNS).items():
        actions = map(ast.literal_eval, re.findall(r"(?m)^Action at iteration \d+: (.*)", text))
        calls = [(action["name"], action["args"]) for action in actions if action]
        turns = [[(name if name.isidentifier() else "invalid", args)] for name, args in calls]
        episodes.append((path.name, path.name, turns))
    return file("repairagent", episodes)


def webdancer(root: Path) -> dict[str, bytes]:
    """A web search agent's training set."""
    episodes = []
    for number, messages in enumerate(_conversations(root / WEBDANCER_RUNS)):
        texts = _written(messages, r"(?s)<tool_call>(.*?)</tool_call>")
        turns = [[(c["name"], c["arguments"]) for c in map(json.loads, turn)] for turn in texts]
        episodes.append((f"webdancer-{number}", _request(messages), turns))
    return file("webdancer", episodes, ["search", "visit"], canonical_json)


def fireact(root: Path) -> dict[str, bytes]:
    """ReAct on HotpotQA."""
    episodes = [
        (f"fireact-{number}", _request(messages), _written(messages, r"Action: (\w+)\[(.*)\]"))
        for number, messages in enumerate(_conversations(root / FIREACT_RUNS))
    ]
    return file("fireact-hotpotqa", episodes, spell=canonical_json)


def file(
    name: str,
    episodes: Iterable[Episode],
    tools: list[str] | None = None,
    spell: Callable[[object], str] = lambda value: json.dumps(value, sort_keys=True),
) -> dict[str, bytes]:
    """A file of the episodes that have calls. Its digests are those of what `spell` writes."""

    def digest(value: object) -> str:
        return hashlib.sha256(spell(value).encode()).hexdigest()[:8]

    lines = []
    for label, request, turns in episodes:
        if steps := [[(tool, digest(each)) for tool, each in turn] for turn in turns if turn]:
            line = {"id": label, "request": digest(request), "tools": tools, "steps": steps}
            lines.append(json.dumps(line, separators=(",", ":")) + "\n")
    return {f"streams/{name}.jsonl": "".join(lines).encode()}


def _texts(root: Path, pattern: str) -> dict[Path, str]:
    return {path: path.read_text("utf-8") for path in sorted(root.glob(pattern), key=Path.as_posix)}


def _found(root: Path, pattern: str, expression: str) -> list[str]:
    """Tool names are read from a repository's source as text, so that none of it is run."""
    return re.findall(expression, "\n".join(_texts(root, pattern).values()))


def _calls(message: Any) -> list[Any]:
    return message.get("tool_calls") or []


def _request(messages: Any) -> object:
    return next(message["content"] for message in messages if message["role"] == "user")


def _conversations(path: Path) -> list[Any]:
    return [json.loads(line)["messages"] for line in path.read_bytes().splitlines()]


def _written(messages: Any, expression: str) -> list[list[Any]]:
    """The calls that each of an assistant's messages has in its text."""
    return [re.findall(expression, m["content"]) for m in messages if m["role"] == "assistant"]
