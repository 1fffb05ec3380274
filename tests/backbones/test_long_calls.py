"""Long calls on vLLM: a draw among their openings, of which only the winner is finished."""

import asyncio
import time
from collections import Counter
from contextlib import closing

import pytest
from scipy.stats import chisquare

from benchmarks.simulated_vllm import SimulatedVLLM, hermes
from seqwm_langchain import Watermark, verify
from seqwm_langchain.backbones.vllm import step, writer
from seqwm_langchain.backbones.vllm.families import read_opening
from seqwm_langchain.backbones.vllm.writer import LONGEST_DRAFT
from seqwm_langchain.core.actions import digest
from tests.backbones.test_vllm import resuming
from tests.backbones.test_vllm_calls import SEARCH, answer, query
from tests.helpers import lines, make_tools

FILES = [" ".join(f"w{file}x{word}" for word in range(300)) for file in range(40)]
ARGUMENTS = [({"query": text}, 1.0) for text in FILES]


@pytest.mark.parametrize("how", ["invoke", "astream"])
async def test_only_the_winner_is_finished_and_all_are_kept_alike(key, trace, how):
    mark, finished = Watermark(key, trace=trace, keep_drafts=True, on_error="raise"), 0
    with SimulatedVLLM({"search": 0.5, "lookup": 0.5}, arguments=ARGUMENTS[:8]) as server:
        model = mark.wrap(server.model()).bind_tools(make_tools(server.probabilities))
        for request in "012345":
            server.requests.clear()
            text = query(await answer(model, request, how))
            openings, *rest = [body for path, body in server.requests if resuming(path, body)]
            assert text in FILES and openings["max_tokens"] == LONGEST_DRAFT
            assert [body["n"] for body in rest] in ([], [1])
            finished += len(rest)
            line = lines(trace)[-1]
            kept = [arguments["query"] for _, arguments, _ in line["drafts"]]
            assert line["opening"] and line["winner"] in line["draws"]["call"]
            assert len({len(each.split()) for each in kept}) == 1 and text not in kept
            assert sum(map(text.startswith, kept)) == 1
    assert finished and mark.stats.swapped


def test_a_doubt_after_a_long_sure_beginning_is_found(mark, trace):
    arguments = [({"query": f"{FILES[0]} {number}"}, 1.0) for number in range(30)]
    with SimulatedVLLM({"search": 1.0}, arguments=arguments) as server:
        mark.wrap(server.model()).bind_tools(SEARCH).invoke("Hi")
    [line] = lines(trace)
    assert len(line["draws"]["call"]) > 1 and "opening" not in line


def test_the_files_are_found_and_an_unmarked_runs_are_not(key, trace):
    mark = Watermark(key, trace=trace, keep_drafts=True, on_error="raise")
    with SimulatedVLLM({"search": 1.0}) as server:
        plain = server.model(**server.in_process()).bind_tools(SEARCH)
        ours, others = [], []
        for task in range(16):
            server.arguments = [({"query": t.replace("w", f"t{task}w")}, 1.0) for t in FILES[:12]]
            ours.append({"file": query(mark.wrap(plain).invoke(str(task)))})
            others.append({"file": query(plain.invoke(str(task)))})
    assert verify(ours, key, against=trace).p_value < 1e-4
    assert verify(others, key, against=trace).verdict != "detected"


@pytest.mark.parametrize(
    ("text", "opening"),
    [
        (' {"path": "a.py", "text": "def f(', {"path": "a.py", "text": "def f("}),
        ('{"path": "a.py", "te', {"path": "a.py"}),
        ('{"text": "one\\ntwo\\', {"text": "one\ntwo"}),
        ('{"text": "Z\ufffd', {"text": "Z"}),
        ('{"text": "a raw\nline', None),
        (" ", None),
    ],
)
def test_an_opening_is_parsed_as_far_as_it_goes(text, opening):
    assert read_opening(text) == opening


def test_calls_that_go_wrong_after_their_opening_keep_their_frequency(key, monkeypatch):
    """The winner's fault shows only once it is finished. The draft then stands."""
    for module in (step, writer):
        monkeypatch.setattr(module, "LONGEST_DRAFT", 3)
    shares = {"a b c d e": 0.3, "a b c d broken": 0.3, "f g h i j": 0.1, "f": 0.3}
    mark, counts = Watermark(key, on_error="raise"), Counter()
    with SimulatedVLLM(
        {"search": 1.0},
        arguments=[({"query": text}, share) for text, share in shares.items()],
        write=lambda *call: hermes(*call).replace('broken"', "broken"),
    ) as server:
        model = mark.wrap(server.model(**server.in_process())).bind_tools(SEARCH)
        for said in map(model.invoke, map(str, range(500))):
            counts[query(said) if said.tool_calls else "a b c d broken"] += 1
    assert mark.stats.marked > 200
    expected = [500 * share for share in shares.values()]
    assert chisquare([counts[text] for text in shares], expected).pvalue > 0.001


@pytest.mark.parametrize("how", ["cancelled", "hung up on"])
async def test_a_draw_is_recorded_even_if_its_step_is_cut_off(key, trace, how):
    mark, loop, tasks = (
        Watermark(key, trace=trace, keep_drafts=True),
        asyncio.get_running_loop(),
        [],
    )

    def cancel_the_finish(path, body):
        if tasks and resuming(path, body) and body["n"] == 1:
            loop.call_soon_threadsafe(tasks[-1].cancel)
            time.sleep(0.3)

    with SimulatedVLLM(
        {"search": 1.0}, arguments=ARGUMENTS[:3], interfere=cancel_the_finish
    ) as server:
        model = mark.wrap(server.model()).bind_tools(SEARCH)
        for request in "012345":
            if how == "cancelled":
                tasks.append(asyncio.create_task(model.ainvoke(request)))
                await asyncio.wait(tasks)
            else:
                with closing(model.stream(request)) as chunks:
                    next(chunk for chunk in chunks if chunk.tool_call_chunks)
    found = lines(trace)
    assert len(found) == 6 and all(line["winner"] in line["draws"]["call"] for line in found)
    assert any(line["calls"][0][1] is None for line in found)
    winners = [
        arguments
        for line in found
        for _, arguments, _ in line.get("drafts", ())
        if digest(arguments) == line["winner"]
    ]
    assert verify(winners, key, against=trace).scored and not verify(trace, key).warnings


def test_a_streams_timeout_for_each_chunk_does_not_cut_a_winner_short(mark):
    def slow(path, body):
        time.sleep(2.2 if resuming(path, body) and body["n"] == 3 else 0)

    with SimulatedVLLM({"search": 1.0}, arguments=ARGUMENTS[:3], interfere=slow) as server:
        assert list(mark.wrap(server.model(timeout=2)).bind_tools(SEARCH).stream("Hi"))
    assert not mark.stats.unmarked
