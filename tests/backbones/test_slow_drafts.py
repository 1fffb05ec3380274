"""A timeout favours no draft. The clock is simulated, so the server's speed is exact."""

import random
from types import SimpleNamespace

import pytest
from langchain_core.messages import AIMessage
from scipy.stats import binomtest

from seqwm_langchain import SampledBackbone, Scheme, Watermark
from seqwm_langchain.backbones.sampled import endpoint, sampler
from seqwm_langchain.calls import breaker, draft, plan
from seqwm_langchain.testing import FakeToolModel
from tests.helpers import TOOLS

SHORT, LONG, SHARE = 0.2, 0.7, 0.3


@pytest.mark.parametrize("shares_speed", [False, True])
@pytest.mark.parametrize("timeout", [1.0, 2.4])
def test_long_calls_keep_their_frequency(key, monkeypatch, shares_speed, timeout):
    rng, world = random.Random(0), SimpleNamespace(now=0.0, running=[], extra=False, start=0.0)

    def ends():
        """When each of the drafts that started together is finished."""
        times = world.running
        return [sum(min(t, other) for other in times) if shares_speed else t for t in times]

    class Timed(FakeToolModel):
        def _answer(self, messages, kwargs):
            world.running.append(seconds := LONG if rng.random() < SHARE else SHORT)
            if not world.extra:
                world.now += ends()[-1]
            call = {"name": "search", "args": {"query": seconds}, "id": "1"}
            return AIMessage("", tool_calls=[call])

    class Batch:
        def __init__(self, plans):
            self.plans = plans

        def start(self, in_threads):
            world.running, world.extra, world.start = [], True, world.now
            self.found = [plan.run(each) for each in self.plans]
            world.extra = False
            yield from ()

        def results(self, seconds):
            late = [world.start + end > world.now + seconds for end in ends()]
            world.now = max(world.now, min(world.now + seconds, world.start + max(ends())))
            yield from ()
            return [None if late[index] else each for index, each in enumerate(self.found)]

        def cancel(self):
            pass

    for module in (sampler, endpoint, draft):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: world.now))
    monkeypatch.setattr(sampler, "Background", Batch)
    monkeypatch.setattr(breaker.Breaker, "resting", None)  # Pauses would only hide a bias.
    mark = Watermark(key, scheme=Scheme(gamma=0), backbone=SampledBackbone(timeout=timeout))
    model, long = mark.wrap(Timed()).bind_tools(TOOLS[:1]), 0
    for request in range(800):
        world.running = []
        long += model.invoke(str(request)).tool_calls[0]["args"]["query"] == LONG
    assert binomtest(long, 800, SHARE).pvalue > 0.001
    assert mark.stats.marked + mark.stats.sure > 150
