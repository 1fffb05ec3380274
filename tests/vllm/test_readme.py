"""The README's example, with nothing changed but the server's port."""

import subprocess
import sys

import pytest

from tests.helpers import lines
from tests.release.test_docs import ROOT, blocks, commands

pytestmark = pytest.mark.vllm
README = ROOT / "README.md"


def test_the_example_leaves_a_marked_trace_and_a_report(url, trace, monkeypatch):
    monkeypatch.chdir(trace.parent)
    trace.with_name("docs").symlink_to(ROOT / "docs")
    keygen, check = ([sys.executable, "-m", "seqwm_langchain", *each] for each in commands(README))
    [example] = blocks(README, "python")

    subprocess.run(keygen, check=True)
    exec(example.replace("http://localhost:8000/v1", url), {"__name__": "example"})
    done = subprocess.run(check, capture_output=True, text=True)

    print(done.stdout)
    assert sum("call" in (line["draws"] or ()) for line in lines(trace)) >= 4
    assert trace.with_name("report.html").exists(), done.stderr
