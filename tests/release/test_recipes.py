"""The recipes for deepagents and for a LangGraph server, against the simulated vLLM server."""

import os
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path

import httpx
import pytest

from benchmarks.cpu_server import ROOT, free_port
from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain import verify
from seqwm_langchain.logs.read import read
from tests.helpers import lines


@pytest.fixture
def server(key, tmp_path, monkeypatch):
    with SimulatedVLLM({}) as server:
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("SEQWM_KEY", key._secret.hex())
        monkeypatch.setenv("VLLM_URL", server.url)
        yield server


def test_a_deep_agents_subagent_is_marked(server, trace):
    def delegate_once(path, body):
        if path == "/v1/chat/completions":
            is_main = "task" in [tool["function"]["name"] for tool in body["tools"]]
            task = {"description": "Look.", "subagent_type": "general-purpose"}
            server.probabilities = {"task": 1} if is_main else {"search": 1, "ls": 1}
            server.arguments = task if is_main else {"query": "Oslo", "path": "/"}
            server.turns = 1 if is_main else 5

    server.interfere = delegate_once
    runpy.run_path(ROOT / "integrations/deepagents/agent.py", run_name="__main__")
    assert sorted(len(stream.names) for stream in read(trace).streams) == [1, 5]
    assert not any(line["unmarked"] for line in lines(trace))


def test_langgraph_dev_serves_a_marked_agent(server, key, trace, tmp_path):
    server.probabilities, server.turns = {"search": 0.5, "open_ticket": 0.5}, 2
    shutil.copytree(ROOT / "integrations/langgraph_server", tmp_path, dirs_exist_ok=True)
    port = free_port()
    offline = {"LANGGRAPH_CLI_NO_ANALYTICS": "1", "LANGGRAPH_NO_VERSION_CHECK": "true"}
    command = [Path(sys.executable).with_name("langgraph"), "dev", "--no-browser", "--no-reload"]
    with (log := tmp_path / "server.log").open("w") as output:
        process = subprocess.Popen(
            [*command, "--port", str(port)], env=os.environ | offline, stdout=output, stderr=output
        )
    try:
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120) as client:
            for _ in range(600):
                assert process.poll() is None, log.read_text()
                try:
                    client.get("/ok").raise_for_status()
                    break
                except httpx.HTTPError:
                    time.sleep(0.3)
            states = []
            for number in range(15):
                request = {"messages": [{"role": "user", "content": f"Question {number}"}]}
                run = {"assistant_id": "agent", "input": request}
                states.append(client.post("/runs/wait", json=run).json())
    finally:
        process.kill()
        process.wait()
    # The dev server raises on a blocking call, which would leave a step unmarked.
    assert [line["unmarked"] for line in lines(trace)] == [None] * 30, log.read_text()[-3000:]
    assert verify(trace, key).verdict == "detected"
    assert verify(states, key).p_value == verify(trace, key).p_value
