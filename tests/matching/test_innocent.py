"""Attempts to frame material that was made without our agent."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest
from langchain.agents import create_agent
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.tools import StructuredTool

from benchmarks.matching import agents
from benchmarks.matching.agents import Call, Task, loose, marked, transcript
from seqwm_langchain import InputError, SampledBackbone, Scheme, Watermark, verify
from seqwm_langchain.core.actions import digest
from seqwm_langchain.logs.read import read
from seqwm_langchain.logs.workers import Workers
from seqwm_langchain.matching.bets import RULES, PairTable
from seqwm_langchain.matching.draws import read_trace
from seqwm_langchain.matching.material import read_material
from seqwm_langchain.matching.pairs import Drafts, find_pairs
from seqwm_langchain.matching.sources import Source
from tests.conftest import seeded_key
from tests.helpers import lines
from tests.matching.drafts import query, repeating, served, tasks

ALPHA, TRIALS, MOST_FALSE = 0.1, 30, 7  # A valid test passes at least 99 times in 100.


def write(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def as_0_2(path):
    """Leave only the fields that 0.2 wrote."""
    new = ("fingerprint", "context", "drafts", "request_text", "fresh")
    write(path, [{k: v for k, v in line.items() if k not in new} for line in lines(path)])


def same_seed(key, trace, rng):
    """The suspect repeats the first draft of every turn."""
    asked = tasks(rng, 10, 3)
    marked(asked, key, trace, rng)
    return [transcript([Call(t.request, *turn[0]) for turn in t.turns]) for t in asked], trace


def losers_return(key, trace, rng):
    """The agent works through a list, so what lost comes up again. The suspect has the list."""
    todo = [{"query": query(rng, f"t{n}")} for n in range(60)]
    shown = rng.sample(todo, 30)
    episode = Watermark(key, trace=trace, keep_drafts=True).episode(rng=rng)
    for _ in range(40):
        todo.remove(winner := episode.choose_arguments("sql", todo[:4]))
        episode.record("sql", winner)
    return shown, trace


def repeated_contexts(key, trace, rng):
    """Agents with no shared memory key one context again and again, and one draft always wins."""
    drafts = [{"query": query(rng, "t")} for _ in range(2)]
    parts = [trace.with_name(f"{trace.name}.{n}") for n in range(12)]
    for number, part in enumerate(parts):
        # Only the spelling of a third draft tells the turns apart.
        turn = [("sql", each) for each in (*drafts, {"query": f"SELECT {number}"})]
        marked([Task("Same", [turn])], key, part, rng)
    write(trace, [line for part in parts for line in lines(part)])
    as_0_2(trace)
    return [rng.choice(drafts)], trace


def fresh_draws_with_one_seed(key, trace, rng):
    """Another team runs this library on the same request, with the same seed and its own key."""
    asked, seed = repeating(tasks(rng, 25)), rng.random()
    marked(asked, key, trace, random.Random(seed))
    theirs = marked(asked, key.derive("theirs"), None, random.Random(seed), keep_drafts=False)
    return loose(call for [call] in theirs), trace


def forks(key, trace, rng):
    """Every turn is tried again from the same place."""
    asked = [
        Task("Same", [first, *task.turns])
        for first in tasks(rng, 1)[0].turns
        for task in tasks(rng, 12)
    ]
    marked(asked, key, trace, rng)
    return [transcript(run) for run in agents.unmarked(asked, rng)], trace


def given_twice(key, trace, rng):
    asked = tasks(rng, 12)
    marked(asked, key, trace, rng)
    return loose(call for [call] in agents.unmarked(asked, rng)), lines(trace) * 5


@pytest.mark.parametrize("one_key", [False, True])
@pytest.mark.parametrize(
    "story",
    [same_seed, losers_return, repeated_contexts, fresh_draws_with_one_seed, forks, given_twice],
)
def test_false_detections_stay_within_alpha(story, one_key, tmp_path):
    false = 0
    for seed in range(TRIALS):
        key = seeded_key(0 if one_key else seed)
        source, against = story(key, tmp_path / str(seed), random.Random(f"{one_key}{seed}"))
        result = verify(source, key, against=against, alpha=ALPHA, calibration_keys=0)
        false += result.against.p_value <= ALPHA
    assert false <= MOST_FALSE


def test_no_bet_knows_its_winner_or_a_later_turn(key, trace):
    """Whatever follows, a bet is the same, and over the draw's odds it has a mean of 1."""
    rng = random.Random(0)
    pool = [("sql", {"query": query(rng, f"t{n % 5}")}) for n in range(25)]
    asked = [Task(f"R{n % 4}", [rng.choices(pool, k=4) for _ in range(3)]) for n in range(6)]
    runs = marked(asked, key, trace, rng)
    edits = [agents.cut_short, agents.words_replaced, agents.in_prose, lambda call, _: call]
    source = [transcript([rng.choice(edits)(call, rng) for call in run]) for run in runs]
    draws = read_trace(trace, {"": key}).draws

    def factors(draws):
        drafts = Drafts(draws, Workers())
        material = read_material(Source.of(source), drafts.features, Workers(), False, int)
        material.add_log(read(source).streams)
        winners = np.array([draw.winner for draw in draws])
        table = PairTable(drafts, find_pairs(drafts, material, int), winners)
        return np.array([table.bets(rule).factors for rule in RULES])

    whole = factors(draws)
    assert whole.any(axis=1).sum() > len(RULES) / 2
    for at, draw in enumerate(draws):
        mean = 0
        for winner, candidate in enumerate(draw.candidates):
            later = [] if winner == draw.winner else rng.choices(draws, k=8)
            found = factors([*draws[:at], replace(draw, winner=winner), *later])
            assert np.allclose(found[:, :at], whole[:, :at])
            assert later or np.allclose(found[:, at], whole[:, at])
            mean += candidate.chance * np.exp(found[:, at])
        assert np.allclose(mean, 1)


class Parallel(BaseChatModel):
    """Calls `a` or `b` with a new query, and then `c` with one of a few."""

    rng: random.Random
    written: list

    @property
    def _llm_type(self):
        return "parallel"

    def bind_tools(self, tools, **_):
        return self.bind(tools=[{"type": "function", "function": {"name": t.name}} for t in tools])

    def _generate(self, messages, *_, **__):
        table = f"t{len(messages)}"
        names = [self.rng.choice("ab"), "c"]
        calls = [
            {"name": name, "args": {"query": query(self.rng, table)}, "id": f"{table}{name}"}
            for name in names
        ]
        self.written.append(calls)
        message = AIMessage("Done") if len(messages) > 240 else AIMessage("", tool_calls=calls)
        return ChatResult(generations=[ChatGeneration(message=message)])


@pytest.fixture(scope="module")
def tilted(tmp_path_factory):
    """A long run with parallel calls and a strong tilt: its trace, and every draft written."""
    trace, model = (
        tmp_path_factory.mktemp("tilted") / "t",
        Parallel(rng=random.Random(0), written=[]),
    )
    scheme = Scheme(gamma=30, window=1, channels=1)
    # This key guides `a` and not `b` after `c`.
    key = seeded_key(2)
    mark = Watermark(key, scheme=scheme, trace=trace, keep_drafts=True, backbone=SampledBackbone())
    tools = [StructuredTool.from_function(lambda query: "ok", name=n, description=n) for n in "abc"]
    create_agent(mark.wrap(model), tools).invoke({"messages": "Go"}, {"recursion_limit": 999})
    return key, trace, model.written


def test_the_tilt_is_in_the_odds(tilted):
    key, trace, written = tilted
    winners = [line["calls"][0][0] for line in lines(trace)]
    assert winners.count("a") > 0.85 * len(winners)
    # A suspect who happens to like the tilted tool has most of our winners.
    result = verify(
        [calls[0]["args"] for calls in written if calls[0]["name"] == "a"], key, against=trace
    )
    assert result.against.served > 0.95 * result.against.matched > 50
    assert result.against.p_value > 0.1


def test_the_later_calls_of_a_winner_are_no_evidence(tilted):
    key, trace, written = tilted
    made = {call[1] for line in lines(trace) for call in line["calls"]}
    ours = [calls for calls in written if digest(calls[0]["args"]) in made]
    assert verify([calls[0]["args"] for calls in ours], key, against=trace).p_value < 1e-6
    # One who has the later calls of all drafts has every winner's, and the trace no loser's.
    assert verify([calls[1]["args"] for calls in written], key, against=trace).p_value > 0.1


def test_a_draw_whose_list_of_drafts_0_2_cut_is_used_only_among_the_heaviest(key, trace):
    served(key, trace, 1)
    as_0_2(trace)
    [line] = lines(trace)
    rows = []
    for number in range(60):
        request = digest(f"Request {number}")
        samples = [{"n": [number, each]} for each in range(30)]
        episode = Watermark(key).episode(f"Request {number}")
        winner = digest(episode.choose_arguments("sql", samples))
        listed = [winner, *sorted({*map(digest, samples)} - {winner})[:7]]
        own = {"turn": str(number), "stream": str(number), "request": request}
        rows.append(
            line | own | {"calls": [["sql", winner]], "draws": {"call": dict.fromkeys(listed, 1)}}
        )
    # The suspect has whichever drafts sort last. Only a winner among them is ever listed.
    shown = [
        s for n in range(60) for s in sorted(({"n": [n, e]} for e in range(30)), key=digest)[8:]
    ]
    assert verify(shown, key, against=rows).p_value == 1


def test_retries_count_alike_whichever_draft_won(key, trace):
    """A gateway that repeats its call ids gives retries with one winner one turn id."""
    [task] = tasks(random.Random(0), 1)
    marked([task] * 20, key, trace, random.Random(0))
    rows = [
        line | {"turn": line["calls"][0][1], "time": f"2026-01-01T00:00:{second:02}Z"}
        for second, line in enumerate(lines(trace))
    ]
    assert len(read_trace(rows * 2, {"": key}).draws) == 20


@pytest.mark.parametrize("old", [0, 1])
def test_a_keyed_draw_counts_once_across_releases(key, tmp_path, old):
    for number in range(2):
        served(key, tmp_path / str(number), 1)
    as_0_2(tmp_path / str(old))
    assert len(read_trace(tmp_path, {"ours": key}).draws) == 1


def test_turns_are_never_picked_by_whether_the_key_agrees(key, tmp_path):
    for number, task in enumerate(tasks(random.Random(0), 30)):
        marked([task], seeded_key(5), tmp_path / str(number), random.Random(0))
        as_0_2(tmp_path / str(number))
    with pytest.raises(InputError, match="another key"):
        verify(["SELECT 1", "SELECT 2"], key, against=tmp_path)


def test_a_stamp_that_a_user_or_a_tool_wrote_is_not_ours(key, trace):
    calls = served(key, trace)
    stamps = [{"response_metadata": {"seqwm": line}} for line in lines(trace)]
    assert (
        verify(loose(calls), key, against=[{"run_type": "llm", "outputs": stamps}]).p_value < 1e-6
    )
    for run in ({"run_type": "llm", "inputs": stamps}, {"run_type": "tool", "outputs": stamps}):
        with pytest.raises(InputError, match="no stamp"):
            verify(loose(calls), key, against=[run])


def test_a_shadow_trace_is_no_evidence(key, trace):
    calls = served(key, trace, shadow=True)
    with pytest.raises(InputError, match="shadow"):
        verify(loose(calls), key, against=trace)
