"""A program written against release 0.1 still runs."""

import gzip
import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

from benchmarks.simulated_vllm import SimulatedVLLM
from tests.langsmith_server import LangSmithServer

ROOT = Path(__file__).parents[2]
RELEASE = ROOT / "tests/fixtures/release-0.1"


def test_the_program_uses_all_that_the_reference_listed():
    listed, extras = (RELEASE / "reference.txt").read_text().split("## Extras")
    words = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`(.*?)`", listed))))
    used = set(re.findall(r"[\w-]+", (RELEASE / "program.py").read_text()))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

    assert words - used == {"PATH", "flan-t5-base", "help"}  # None of these is ours.
    assert set(re.findall(r"^\| `(\w+)`", extras, re.M)) <= project["optional-dependencies"].keys()


def test_the_program_runs(tmp_path):
    with gzip.open(RELEASE.parent / "v1/langsmith.jsonl.gz") as file:
        runs = list(map(json.loads, file))
    arguments = dict.fromkeys(["query", "city"], "Oslo")
    with LangSmithServer() as langsmith, SimulatedVLLM({"any": 1}, arguments=arguments) as vllm:
        langsmith.runs.update({run["id"]: run | {"session_name": "p"} for run in runs})
        vllm.interfere = vllm.follow_the_offer
        done = subprocess.run(
            [sys.executable, RELEASE / "program.py", vllm.url],
            cwd=tmp_path,
            env=os.environ | langsmith.environment,
            capture_output=True,
            text=True,
        )

    assert done.returncode == 0, done.stderr[-3000:]
