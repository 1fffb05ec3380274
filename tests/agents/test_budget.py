"""`budget=`: extra tokens stay within their share, and go where they buy the most evidence."""

import asyncio
import itertools
import os
import random

import pytest
from langchain.agents import create_agent
from langchain_core.messages import AIMessage, HumanMessage, ToolMessage

from seqwm_langchain import SampledBackbone, Watermark, verify
from seqwm_langchain.agents.budget import Budget, Offer
from seqwm_langchain.agents.stats import Tokens
from tests.agents.scripted import Scripted, results
from tests.helpers import TOOLS, ask, fake, lines, marked_agent, warnings_in


def search(query: str) -> str:
    """Search."""
    return "word" * 700


def searching(turns, **settings):
    numbers = itertools.count()

    def policy(messages, kwargs):
        return "Done." if results(messages) == turns else ("search", {"query": f"q{next(numbers)}"})

    return Scripted(policy=policy, **settings)


def play(budget, sizes, *, node="model", differs=lambda position: True, shared=False):
    """One conversation with prompts of these many tokens. Returns each turn's drafts."""
    bought = []
    for position, size in enumerate(sizes):
        grant = budget.grant(Offer(node, position, 4 * size, 4, shared))
        extra = grant.drafts - 1
        cost = size * (min(extra, 1) if shared else extra) + 20 * extra
        budget.settle(grant, Tokens(size, 0, 20), cost, differed=bool(extra) and differs(position))
        bought.append(grant.drafts)
    return bought


def test_three_long_episodes_at_a_tenth_more_tokens_are_found(key, trace):
    mark = Watermark(key, backbone=SampledBackbone(), trace=trace, budget=0.1, on_error="raise")
    agent, log = create_agent(mark.wrap(searching(50)), [search]), []
    for number in range(3):
        log.append(agent.invoke(ask(number), {"recursion_limit": 200}))
        assert mark.stats.extra_share <= 0.1
    assert verify(log, key, against=trace).p_value < 1e-6
    marked = [line for line in lines(trace) if not line["unmarked"]]
    assert {line["samples"] for line in marked if line["position"] > 9} == {2}
    assert max(line["position"] for line in marked[1:]) < 25


@pytest.mark.parametrize("backbone", [None, SampledBackbone()], ids=["direct", "sampled"])
async def test_conversations_at_once_stay_within_the_budget(key, backbone):
    mark = Watermark(key, backbone=backbone, budget=0.2, on_error="raise")
    agent = marked_agent(mark, fake(turns=3), TOOLS[:1])
    for wave in range(4):
        await asyncio.gather(*(agent.ainvoke(ask((wave, number))) for number in range(15)))
        assert mark.stats.extra_share <= 0.2
    assert mark.stats.extra_share > 0.1


def test_credit_that_is_set_aside_is_not_granted_twice_and_comes_back_after_a_failure():
    budget, offer = Budget(0.1), Offer("model", 0, 4000, 2, False)
    budget.settle(budget.grant(offer), Tokens(1000), 0, differed=False)
    budget.settle(None, Tokens(30_000), 0, differed=False)
    grants = [budget.grant(offer) for _ in range(10)]
    assert sum(not grant.skipped for grant in grants) == 2
    budget.settle(grants[0], Tokens(), 0, differed=False)
    assert not budget.grant(offer).skipped


def test_a_forked_child_does_not_spend_its_parents_credit(monkeypatch):
    budget = Budget(0.5)
    play(budget, [1000])
    budget.settle(None, Tokens(30_000), 0, differed=False)
    monkeypatch.setattr(os, "getpid", lambda: -1)
    assert play(budget, [1000]) == [1]


@pytest.mark.parametrize("share", [0.02, 0.3, 1.5])
@pytest.mark.parametrize("shared", [False, True])
def test_the_share_holds_at_every_step_and_little_of_it_is_left_unused(share, shared):
    budget, rng, own, extra = Budget(share), random.Random(0), 0, 0
    for _ in range(150):
        sizes = list(
            itertools.accumulate(rng.randrange(100, 900) for _ in range(rng.randint(1, 12)))
        )
        for size, drafts in zip(sizes, play(budget, sizes, shared=shared), strict=True):
            own += size + 20
            extra += size * (drafts > 1 if shared else drafts - 1) + 20 * (drafts - 1)
            assert extra <= share * own
    assert extra > 0.8 * min(share, 1 if shared else 3) * own


@pytest.mark.parametrize(
    ("share", "shared", "drafts"), [(0.1, False, 2), (0.1, True, 4), (9, False, 4)]
)
def test_it_takes_more_than_two_drafts_only_where_they_are_cheap_or_it_is_rich(
    share, shared, drafts
):
    bought = [n for n in play(Budget(share), [1000] * 100, shared=shared) if n > 1]
    assert set(bought) == {drafts}


def test_a_node_whose_drafts_never_differ_rests_and_is_looked_at_again():
    budget = Budget(5)
    bought = play(budget, [100] * 1000, differs=lambda position: False)
    assert sum(n > 1 for n in bought) < 20
    assert any(n > 1 for n in bought[500:])
    assert all(n > 1 for n in play(budget, [100] * 20, node="other")[1:])
    assert all(n > 1 for n in play(budget, [100] * 600)[-50:])


def test_a_fixed_opening_is_not_bought_though_it_is_the_cheapest():
    budget, sizes = Budget(0.1), range(500, 5500, 500)
    runs = [play(budget, sizes, differs=lambda position: position > 1) for _ in range(100)]
    sure, useful = (
        sum(n > 1 for run in runs[50:] for n in run[part]) for part in (slice(2), slice(2, None))
    )
    assert 10 * sure < useful


def test_cached_input_counts_at_a_tenth(key):
    mark = Watermark(key, backbone=SampledBackbone(2))
    mark.wrap(searching(1, cached_share=0.5)).bind_tools([search]).invoke("x" * 3999)
    assert (mark.stats.cached_tokens, mark.stats.extra_cached_tokens) == (500, 500)
    assert Tokens(1000, 500, 10).cost == 560


def test_a_model_that_reports_no_usage_is_held_to_the_budget_by_its_text(key):
    asked, model = [], searching(1, counts_tokens=False)
    counting = model.model_copy(update={"policy": lambda *a: asked.append(1) or model.policy(*a)})
    bound = (
        Watermark(key, backbone=SampledBackbone(), budget=0.1).wrap(counting).bind_tools([search])
    )
    for number in range(100):
        bound.invoke(f"Request {number:03}")
    assert 105 < len(asked) <= 110


def test_a_budget_that_is_too_small_is_named_at_once_or_when_that_shows(key, caplog):
    Watermark(key, budget=1e-5)
    assert "`budget` is 1e-05" in warnings_in(caplog)[0]
    model = Watermark(key, budget=0.003).wrap(fake(turns=9)).bind_tools(TOOLS)
    history = [HumanMessage("Hi"), AIMessage("Hello"), ToolMessage("", tool_call_id="1")]
    for _ in range(200):
        model.invoke(history)
    assert "`budget` is too small" in warnings_in(caplog)[1]
