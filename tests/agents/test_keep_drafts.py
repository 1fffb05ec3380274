"""`keep_drafts=True`: the trace holds every candidate, and nothing else holds a loser."""

import itertools
import logging
import stat

import pytest
from langchain_core.tracers import LangChainTracer
from langgraph.checkpoint.sqlite import SqliteSaver

from seqwm_langchain import SampledBackbone, Scheme, Watermark
from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import digest
from seqwm_langchain.core.decision import Candidate, Decision
from seqwm_langchain.core.history import History
from tests.helpers import ask, fake, lines, marked_agent, thread
from tests.langsmith_server import LangSmithServer


@pytest.fixture
def keeping(key, trace):
    return Watermark(key, trace=trace, keep_drafts=True, on_error="raise")


def test_an_episode_keeps_each_candidate_once_with_its_count(keeping, key, trace):
    samples = [{"q": "b", "n": 1}, {"q": "a"}, {"q": "b", "n": 1}, {"q": float("nan")}]
    episode = keeping.episode("Find it")
    winner = episode.choose_arguments("search", samples)
    episode.record("search", winner)
    episode.record("search", episode.choose_arguments("search", [{"q": "sure"}] * 4))

    line, sure = lines(trace)
    counts = {digest(arguments): count for _, arguments, count in line["drafts"]}
    assert counts == line["draws"]["call"]
    assert list(counts) == sorted(counts)
    assert (line["request_text"], line["fingerprint"]) == ("Find it", key.fingerprint)
    context = bytes.fromhex(line["context"])
    u = dict(
        zip(
            counts,
            keyed.uniforms(key, [keyed.keyed_input(context, d) for d in counts]),
            strict=True,
        )
    )
    assert max(counts, key=lambda each: u[each] ** (1 / counts[each])) == digest(winner)
    assert "drafts" not in sure and "request_text" not in sure
    assert stat.S_IMODE(trace.stat().st_mode) == 0o600


def test_a_draft_is_kept_as_it_was_when_it_entered_the_draw(keeping, trace):
    episode = keeping.episode()
    winner = episode.choose_arguments("search", [{"q": "a"}, {"q": "b"}])
    winner["q"] = "changed"
    episode.record("search", winner)
    assert sorted(arguments["q"] for _, arguments, _ in lines(trace)[0]["drafts"]) == ["a", "b"]


def test_whole_drafts_of_every_tool_are_kept_and_no_repr_shows_them(key):
    drafts = [Candidate(name, {"q": f"private {n}"}) for n, name in enumerate("abab")]
    decision = Decision(key, Scheme(), History(""), ("a", "b"), keep_drafts=True)
    index, choice = decision.draw_drafts(drafts)
    assert choice.winner == drafts[index].digest
    assert sorted(each.digest for each, _ in choice.drafts) == sorted(d.digest for d in drafts)
    assert dict(choice.draws.tool) == {"a": 0.5, "b": 0.5}
    assert "private" not in repr((choice, decision, drafts))


@pytest.mark.parametrize("backbone", [None, SampledBackbone()], ids=["direct", "sampled"])
@pytest.mark.parametrize("streams", [False, True])
def test_no_loser_reaches_a_checkpoint_upload_log_or_caller(
    key, trace, tmp_path, caplog, backbone, streams
):
    caplog.set_level(logging.DEBUG)
    numbers = itertools.count()
    mark = Watermark(key, backbone=backbone, trace=trace, keep_drafts=True, on_error="raise")
    model = fake(arguments=lambda name: {"query": f"draft-{next(numbers)}-end"})
    with (
        LangSmithServer() as server,
        SqliteSaver.from_conn_string(str(tmp_path / "state.db")) as saver,
    ):
        config = thread() | {
            "callbacks": [LangChainTracer(client=server.client(), project_name="p")]
        }
        modes = ["values", "debug", *["messages"] * streams]
        agent = marked_agent(mark, model, checkpointer=saver)
        seen = repr([*agent.stream(ask(), config, stream_mode=modes), mark, mark.stats])
    checkpoints = b"".join(path.read_bytes() for path in tmp_path.glob("state.db*"))
    served = {line["calls"][0][1] for line in lines(trace)}
    kept = [arguments for line in lines(trace) for _, arguments, _ in line["drafts"]]
    assert len(kept) == 16
    for arguments in kept:
        text, won = arguments["query"].encode(), digest(arguments) in served
        assert [text in each for each in (checkpoints, server.uploads, seen.encode())] == [won] * 3
        assert won or text not in caplog.text.encode()
    assert b"request_text" not in checkpoints + server.uploads
