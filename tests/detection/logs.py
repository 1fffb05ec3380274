"""Synthetic logs that need no data folder."""

import random

from seqwm_langchain import Scheme, Watermark
from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Action, Stream, Turn, digest
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.verdict import judge

TOOLS = [f"tool_{letter}" for letter in "abcdefghij"]


def uniform(rng):
    return dict.fromkeys(TOOLS, 1.0)


def confident(rng):
    """Sure of two calls in three."""
    first, second, third = rng.sample(TOOLS[:5], 3)
    own = rng.uniform(0.4, 0.9) if rng.random() < 0.35 else 0.998
    rest = (1 - own) / 2
    return dict.fromkeys(TOOLS, 0.0) | {first: own, second: rest, third: rest}


def varying(rng):
    """Uniform over a tool list that changes at every step."""
    return dict.fromkeys(rng.sample(TOOLS[:6], 5), 1.0)


def play(key, streams, calls=6, *, agent=confident, scheme=None, seed=0, trace=None):
    """Run a marked agent for `streams` episodes of `calls` calls."""
    rng, mark, played = random.Random(seed), Watermark(key, scheme=scheme, trace=trace), []
    for index in range(streams):
        request = f"request {seed}-{index}"
        episode = mark.episode(request, rng=rng)
        for _ in range(calls):
            episode.record(episode.choose(agent(rng)), {"id": rng.getrandbits(40)})
        played.append(Stream(request, digest(request), episode.turns))
    return played


def winner(key, context, digests):
    return digests[keyed.uniforms(key, [keyed.keyed_input(context, d) for d in digests]).argmax()]


def bare_log(key, requests, turns, is_keyed):
    """One tool, with four different drafts at each turn that `is_keyed(conversation, turn)`."""
    rng, streams = random.Random(0), []
    for number, request in enumerate(requests):
        actions = []
        for turn in range(turns):
            drafts = [rng.randbytes(8).hex() for _ in range(4)]
            context = keyed.call_context(keyed.draw_context(Scheme(), request, actions), "sql")
            won = winner(key, context, drafts) if is_keyed(number, turn) else drafts[0]
            actions.append(Action("sql", won))
        streams.append(
            Stream(str(number), request, [Turn((a,)) for a in actions], 0, f"{number:05}")
        )
    return streams


def judged(streams, key, scheme=None, **options):
    return judge(Evidence.of(streams, scheme), {key.fingerprint: key}, **options)
