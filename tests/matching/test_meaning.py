"""Paraphrased calls, with a real embedding model."""

import random

import pytest

from benchmarks.matching.agents import Task, marked, unmarked
from seqwm_langchain import InputError, verify
from tests.matching.drafts import served

pytest.importorskip("transformers")

_PAIRS = """
cheap flights/low-cost airfare, car rental/automobile hire, kids movies/films for children,
doctor appointment/physician visit, buy sofa/purchase a couch, fix bike/repair a bicycle,
dog food/meals for puppies, big ocean waves/large sea swell, lawyer fees/attorney costs,
quick dinner/fast evening meal, job openings/employment vacancies, sick cat/ill kitten,
old coins/ancient currency, cold weather/chilly climate, house prices/cost of homes,
running shoes/jogging sneakers, learn guitar/acoustic instrument lessons, sleep problems/insomnia,
mountain hikes/alpine treks, phone battery/smartphone charge, wedding dress/bridal gown,
garden flowers/backyard blossoms, train times/railway schedule, tooth pain/dental ache,
stock market/share trading, baby clothes/infant garments, lose weight/get slimmer,
scary books/horror novels, soccer scores/football results, trash pickup/garbage collection,
cheap hotels/budget lodging, coffee shops/espresso cafes"""
PARAPHRASES = dict(pair.strip().split("/") for pair in _PAIRS.split(","))


def test_paraphrases_are_found_by_meaning_alone_and_an_innocent_run_is_not(key, trace):
    rng, queries = random.Random(0), [("search", {"query": text}) for text in PARAPHRASES]
    asked = [Task(str(at), [queries[at : at + 4]]) for at in range(0, len(queries), 4)]

    def p_value(runs, **options):
        shown = [{"text": PARAPHRASES[call.arguments["query"]]} for [call] in runs]
        return verify(shown, key, against=trace, **options).p_value

    ours = marked(asked, key, trace, rng)
    assert p_value(ours, embeddings=True) < 0.01 and p_value(ours) > 0.5
    assert sum(p_value(unmarked(asked, rng), embeddings=True) <= 0.1 for _ in range(20)) <= 4


def test_embeddings_need_kept_drafts_and_a_model(key, tmp_path):
    for keep_drafts, cause in ((False, "keep_drafts"), (True, "Cannot load")):
        served(key, trace := tmp_path / cause, 2, keep_drafts=keep_drafts)
        with pytest.raises(InputError, match=cause):
            verify([{"q": "x"}], key, against=trace, embeddings=str(tmp_path))
