"""Writing the trace: many writers, full disks, killed writers, and what it must never hold."""

import asyncio
import base64
import logging
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from langchain_core.tracers import LangChainTracer
from langgraph.checkpoint.sqlite import SqliteSaver

from seqwm_langchain import MarkingError, Watermark, WatermarkCallbackHandler, verify
from seqwm_langchain.logs.read import read
from tests.helpers import (
    agent_through,
    ask,
    called,
    fake,
    lines,
    marked_agent,
    thread,
    warnings_in,
)
from tests.langsmith_server import LangSmithServer

full_disk = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


@pytest.mark.parametrize("how", ["tasks", "threads"])
async def test_200_conversations_at_once_lose_and_mix_up_no_line(mark, trace, how):
    agent, inputs = marked_agent(mark, fake(turns=3)), [ask(number) for number in range(200)]
    if how == "tasks":
        states = await asyncio.gather(*map(agent.ainvoke, inputs))
    else:
        with ThreadPoolExecutor(200) as pool:
            states = list(pool.map(agent.invoke, inputs))
    expected = {
        state["messages"][1].response_metadata["seqwm"]["stream"]: called(state["messages"])
        for state in states
    }
    assert len(expected) == 200
    assert {stream.id: stream.names for stream in read(trace).streams} == expected
    assert mark.stats.marked == len(lines(trace)) == 600


def test_4_processes_on_one_file_lose_and_mix_up_no_line(trace):
    script = """
import sys
from seqwm_langchain import Key, Watermark
episode = Watermark(Key.generate(), trace=sys.argv[1], on_error="raise").episode()
# Each line is longer than any buffer.
tools = {sys.argv[2] * 5000 + end: 0.5 for end in "xy"}
print(flush=True)
input()
for number in range(200):
    episode.record(episode.choose(tools), number)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    writers = [subprocess.Popen([sys.executable, "-c", script, trace, n], **pipes) for n in "abcd"]
    for writer in writers:
        writer.stdout.readline()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda writer: writer.communicate(b"\n"), writers))
    owners = sorted("".join(name[0] for name in stream.names) for stream in read(trace).streams)
    assert owners == [owner * 200 for owner in "abcd"]


@pytest.mark.parametrize("lost", [1, 2, 50, 200])
def test_a_killed_writer_loses_at_most_its_last_line(mark, key, trace, lost):
    marked_agent(mark).invoke(ask())
    trace.write_bytes(trace.read_bytes()[:-lost])
    marked_agent(mark).invoke(ask(1))
    result = verify(trace, key)
    assert (result.calls, len(result.warnings)) == ((8, 0) if lost == 1 else (7, 1))


@full_disk
def test_a_full_disk_warns_once_and_the_agent_goes_on_marked(key, caplog):
    mark = Watermark(key, trace="/dev/full")
    state = marked_agent(mark, fake(turns=16)).invoke(ask())
    [warning] = warnings_in(caplog)
    assert "No space left" in warning
    assert mark.stats.unwritten == 16
    assert verify(state, key).verdict == "detected"


@full_disk
def test_a_full_disk_is_raised_on_request(key):
    with pytest.raises(MarkingError, match="No space left"):
        marked_agent(Watermark(key, trace="/dev/full", on_error="raise")).invoke(ask())


def test_a_trace_holds_no_arguments_or_text(mark, trace):
    model = fake(arguments=lambda name: {"query": "private"}, preamble="private")
    marked_agent(mark, model).invoke(ask("private"))
    assert lines(trace)
    assert "private" not in trace.read_text()


@pytest.mark.parametrize("way", ["middleware", "model", "graph", "callback"])
def test_the_key_is_in_no_trace_checkpoint_log_or_upload(mark, key, trace, tmp_path, caplog, way):
    caplog.set_level(logging.DEBUG)
    with (
        LangSmithServer() as server,
        SqliteSaver.from_conn_string(str(tmp_path / "state.db")) as saver,
    ):
        agent = agent_through(way, mark, fake(), checkpointer=saver)
        callbacks = [LangChainTracer(client=server.client(), project_name="p")]
        callbacks += [WatermarkCallbackHandler(mark)] if way == "callback" else []
        agent.invoke(ask(), thread() | {"callbacks": callbacks})
    checkpoints = b"".join(path.read_bytes() for path in tmp_path.glob("state.db*"))
    places = [trace.read_bytes(), checkpoints, caplog.text.encode(), server.uploads]
    assert all(b"seqwm" in place for place in places)
    secret = key._secret
    spellings = [secret, secret.hex().encode(), base64.b64encode(secret), repr(secret)[2:].encode()]
    assert not any(spelling[:12] in place for spelling in spellings for place in places)
    # A discarded draft is no run.
    assert sum(run["run_type"] == "llm" for run in server.runs.values()) == 5
    assert mark.stats.swapped
