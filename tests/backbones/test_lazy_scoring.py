import math
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from seqwm_langchain import Scheme
from seqwm_langchain.backbones.vllm.names.trie import Trie
from seqwm_langchain.backbones.vllm.server.client import TOP
from seqwm_langchain.backbones.vllm.server.sampling import Node, Sampling
from seqwm_langchain.core.actions import Action
from seqwm_langchain.core.decision import Decision
from seqwm_langchain.core.history import History
from tests.conftest import seeded_key

END = 0


def logprobs(seed, path, sharpness, size=30):
    logits = np.random.default_rng([seed, len(path), *path]).normal(0, sharpness, size)
    return dict(enumerate((logits - np.logaddexp.reduce(logits)).tolist()))


def top(logprobs):
    return dict(sorted(logprobs.items(), key=lambda item: -item[1])[:TOP])


@settings(max_examples=400)
@given(
    seed=st.integers(0, 10**6),
    paths=st.sets(
        st.lists(st.integers(1, 8), min_size=1, max_size=3).map(tuple), min_size=2, max_size=25
    ),
    sharpness=st.sampled_from([0.3, 1.5, 4]),
    scheme=st.sampled_from(
        [
            Scheme(),
            Scheme(gamma=0),
            Scheme(min_p=0),
            Scheme(min_p=0.3),
            Scheme.paper(),
            Scheme(guided=2),
        ]
    ),
    sampling=st.sampled_from(
        [Sampling(), Sampling(0.7), Sampling(1.3), Sampling(0.7, top_p=0.9), Sampling(top_k=15)]
    ),
    excluded=st.integers(0, 2),
)
def test_lazy_and_full_scoring_pick_the_same_tool(
    seed, paths, sharpness, scheme, sampling, excluded
):
    paths = {str(path): path for path in sorted(paths)}
    history = History(str(seed), (Action("a", str(seed)),) * 3)
    exclude = list(paths)[:excluded]
    decision = Decision(seeded_key(0), scheme, history, tuple(paths), exclude, random.Random(seed))

    def score(open_tools):
        trie = Trie(paths, (END,))
        while tools := open_tools(masses := trie.masses()):
            nodes, tokens = trie.wanted(tools, eager=False)
            for path, token in tokens:
                trie.nodes[path].add(token, logprobs(seed, path, sharpness)[token])
            trie.nodes |= {
                path: Node(top(logprobs(seed, path, sharpness)), sampling) for path in nodes
            }
        return masses.known

    full = score(lambda masses: list(masses.bounds))
    for draft in [name for name in paths if full[name]][:6]:
        lazy = score(lambda masses, d=draft: decision.undecided(masses.known, masses.bounds, d))
        full_choice, lazy_choice = decision.choose(full, draft), decision.choose(lazy, draft)
        assert (lazy_choice.name, lazy_choice.unmarked) == (full_choice.name, full_choice.unmarked)


@pytest.mark.parametrize("temperature", [0.3, 0.7, 1.0, 1.2])
def test_the_top_logprobs_give_the_tempered_distribution_of_a_long_tail(temperature):
    masses = np.arange(1, 100_001) ** -2.0
    masses /= masses.sum()
    truth = masses ** (1 / temperature) / (masses ** (1 / temperature)).sum()
    node = Node({token: math.log(masses[token]) for token in range(TOP)}, Sampling(temperature))
    assert node.masses[0] == pytest.approx(truth[0], rel=5e-3)
    assert node.omitted >= truth[TOP]
