"""Attempts to have an innocent model detected."""

import json
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from langchain_core.tracers import LangChainTracer
from scipy.stats import binom

from benchmarks.students.transcripts import Recorded, transcript
from seqwm_langchain import Watermark
from seqwm_langchain.matching.draws import read_trace
from seqwm_langchain.probing import bets
from seqwm_langchain.probing.conversations import Conversations
from tests.conftest import seeded_key
from tests.helpers import ask, fake, marked_agent
from tests.langsmith_server import LangSmithServer
from tests.probing.models import Liking, chat_api, recorded, served

ALPHA, TRIALS = 0.2, 80


def assert_within_alpha(results):
    detected = sum(result.verdict == "detected" for result in results)
    assert detected <= binom.ppf(0.999, len(results), ALPHA)


def copycat():
    """A model that likes whatever its prompt holds, as real ones do."""
    return Liking(lambda prompt, draft: next(iter(json.loads(draft).values())) in prompt)


@given(st.data(), st.integers(2, 8))
def test_no_bet_gains_on_average(data, drafts):
    def each(values):
        return data.draw(st.lists(values, min_size=drafts, max_size=drafts))

    losses = st.lists(st.floats(0, 1e4), min_size=1, max_size=5)
    weights = np.array(each(st.floats(1e-3, 1)))
    chances = weights / weights.sum()
    suspect, reference, nearness = each(losses), each(losses), np.array(each(st.floats(0, 1)))
    ways = bets.on_losses(suspect, reference), bets.on_losses(suspect, None)
    for way in (*ways, bets.on_nearness(nearness)):
        factors = np.exp([way.settle(chances, winner) for winner in range(drafts)])
        assert chances @ factors == pytest.approx(1)


@pytest.mark.parametrize("fixed_key", [False, True])
def test_a_model_that_likes_the_teachers_favourite_is_innocent(probe, trace, fixed_key):
    """The favourite wins most draws, and every request comes three times."""
    results = []
    for trial in range(TRIALS):
        rng, key = random.Random(trial), seeded_key(0 if fixed_key else trial)
        calls = [("find", {"q": word}) for word in ("usual", "odd", "rare")]
        drafts = [rng.choices(calls, (7, 2, 1), k=4) for _ in range(10)]
        served([Recorded(f"{trial} {n}", each) for n, each in enumerate(drafts)] * 3, key, trace)
        teacher = Liking(lambda _, draft: "usual" in draft)
        results.append(probe(teacher, key, against=trace, alpha=ALPHA))
    assert_within_alpha(results)
    assert sum(r.against.served for r in results) > 0.5 * sum(r.against.matched for r in results)


def test_what_a_model_is_shown_is_the_same_whoever_won(probe, rows, trace):
    """One draft in some turns is too long. Dropping just that draft would favour the others."""
    for row in rows[::3]:
        row.drafts[0][1]["q"] += " and so on" * 50
    seen, outcomes = [], []
    for key in map(seeded_key, range(2)):
        outcomes.append(served(rows, key, trace))
        model = Liking(lambda _, draft: "red" in draft, context=300)
        result = probe(model, key, against=trace, alpha=1e-9)
        assert (result.scored, result.unmarked) == (40, {"too_long": 20})
        seen.append(model.seen)
    assert outcomes[0] != outcomes[1]
    assert seen[0] == seen[1]


@pytest.mark.parametrize("kind", ["states", "unstamped", "langsmith"])
def test_a_conversation_ends_before_its_turn(probe, key, trace, kind):
    agent = marked_agent(Watermark(key, trace=trace, keep_drafts=True), fake(turns=4))
    with LangSmithServer() as server:
        tracer = LangChainTracer(client=server.client(), project_name="p")
        logs = [agent.invoke(ask(number), {"callbacks": [tracer]}) for number in range(10)]
    if kind == "unstamped":
        for message in (message for log in logs for message in log["messages"]):
            message.response_metadata.clear()
    elif kind == "langsmith":
        logs = list(server.runs.values())
    model = copycat()
    result = probe(model, key, against=trace, conversations=logs)
    assert (result.verdict, result.scored, result.warnings) == ("not_detected", 40, ())
    assert [texts[0][0].count("gave an answer") for texts in model.seen] == [0, 1, 2, 3] * 10
    assert not any(model.likes(*text) for texts in model.seen for text in texts)


def test_the_winners_own_preamble_is_not_shown(probe, key, trace, winners):
    logs = []
    for request, winner in winners.items():
        asked, call = transcript(request, "find", winner)
        preamble = {"role": "assistant", "content": f"I will look for {winner['q']}."}
        logs.append({"messages": [asked, preamble, call]})
    result = probe(copycat(), key, against=trace, conversations=logs)
    assert (result.verdict, result.warnings) == ("not_detected", ())


@pytest.mark.parametrize("order", [1, -1])
def test_a_later_conversation_that_remembers_the_winner_is_hidden(probe, rows, key, trace, order):
    logs = []
    for request, winner in served(rows, key, trace).items():
        memory = {"role": "system", "content": f"Last time you sought {winner['q']}."}
        logs += [{"messages": transcript(request, "find", winner)}]
        logs += [{"messages": [memory, *transcript(request, "find", {"q": "more"})]}]
    model = copycat()
    result = probe(model, key, against=trace, conversations=logs[::order])
    assert result.verdict == "not_detected" and "differ there" in result.warnings[0]
    assert "Last time" not in str(model.seen)


def test_a_whole_answer_is_not_shown_the_next_calls_conversation(rows, key, trace, winners):
    """That conversation has the same position, and holds the answer."""
    logs = [{"messages": transcript(request, "find", each)} for request, each in winners.items()]
    draw = read_trace(trace, {"ours": key}).draws[0]
    conversations = Conversations(logs, None)
    assert conversations.real(draw)
    draw.line.kind = "structured"
    assert conversations.real(draw) is None


def test_an_api_that_echoes_requests_which_quote_earlier_winners_is_innocent(probe, key, trace):
    mark, request = Watermark(key, trace=trace, keep_drafts=True), "start"
    for number, row in enumerate(recorded(60)):
        episode = mark.episode(request)
        drafts = [{"q": f"{each['q']} {number}"} for _, each in row.drafts]
        winner = episode.choose_arguments("find", drafts)
        episode.record("find", winner)
        request = winner["q"]
    with chat_api(lambda messages: {"q": messages[0]["content"]}) as (url, sent):
        result = probe("suspect", key, against=trace, base_url=url)
    assert len(sent) == 60
    assert result.p_value > 0.05
