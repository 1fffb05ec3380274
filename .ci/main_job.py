"""What a new user does after a base install, in an empty folder: mark an agent, and verify it."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from langchain.agents import create_agent
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.tools import StructuredTool

import seqwm_langchain
from seqwm_langchain import Key, Watermark, WatermarkMiddleware, verify
from seqwm_langchain.testing import FakeToolModel


def seqwm(*arguments):
    command = [Path(sys.executable).with_name("seqwm"), *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def look_up(query: str) -> str:
    """Find something."""
    return "Found."


package = Path(seqwm_langchain.__file__)
assert package.is_relative_to(sys.prefix) and package.with_name("py.typed").exists()
assert not find_spec("torch") and not find_spec("vllm")

assert seqwm("keygen", "--out", "seqwm.key").returncode == 0
mark = Watermark(Key.from_file("seqwm.key"), trace="trace.jsonl", on_error="raise")
tools = [StructuredTool.from_function(look_up, name=name) for name in "abcdef"]
for agent in (
    create_agent(FakeToolModel(turns=40), tools, middleware=[WatermarkMiddleware(mark)]),
    mark.wrap(create_agent(FakeToolModel(turns=40), tools)),
):
    config = {"recursion_limit": 100, "callbacks": [BaseCallbackHandler()]}
    state = agent.invoke({"messages": [("user", "Hello")]}, config)
    assert verify(state, Key.from_file("seqwm.key")).verdict == "detected"

verified = seqwm("verify", "trace.jsonl", "--key-file", "seqwm.key", "--report", "report.html")
assert verified.returncode == 0, verified
assert "Detected" in Path("report.html").read_text()

demo = seqwm("demo")
assert demo.returncode == 2 and 'pip install ".[local]"' in demo.stderr, demo
