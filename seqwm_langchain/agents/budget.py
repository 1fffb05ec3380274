"""Spending a share of the agent's own tokens on the extra drafts that buy the most evidence.

Every model call earns credit. A step gets extra drafts only if the credit covers them, so nothing
is borrowed, and only if recent steps offered no better use for it. All of this is settled before
the model is asked, from earlier steps alone, so it cannot favour any draft.
"""

import math
import os
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from seqwm_langchain.agents.stats import Tokens
from seqwm_langchain.core.locks import Lock
from seqwm_langchain.core.reasons import Reason

CHARACTERS_A_TOKEN = 4
_WINDOW = 512  # The recent steps that a step's price is compared with.
_CLEARLY_CHEAPER = 0.85
_MARGIN = 1.25  # On what is set aside for a step, because its drafts may be longer than usual.
_SAVINGS = 8  # With credit for this many steps like it, a step is bought whatever its price.
_PATIENCE, _LONGEST_REST = 8, 256
_EARLY_TURNS = 4  # Each has a doubt of its own, because many agents open with fixed calls.
_MOST_NODES = 1024


class Offer(NamedTuple):
    """A step that could be marked.

    Attributes:
        node: What names the steps that are like it.
        position: How many actions came before it.
        size: The characters of its prompt.
        drafts: The most drafts that the backbone takes, the agent's own included.
        shared: Whether the extra drafts share one reading of the prompt.
    """

    node: Hashable
    position: int
    size: int
    drafts: int
    shared: bool


class Grant(NamedTuple):
    """What a step may spend: `drafts` in all, or nothing for the reason `skipped`."""

    offer: Offer
    drafts: int = 1
    held: float = 0.0
    skipped: str | None = None


@dataclass
class _Doubt:
    """How often paid drafts differed, and the rest that is taken while they never do."""

    tries: float = 0.0
    differed: float = 0.0
    alike: int = 0
    rest: int = 0

    def chance(self, prior: float) -> float:
        return (self.differed + 2 * prior) / (self.tries + 2)

    def rests(self) -> bool:
        self.rest = max(0, self.rest - 1)
        return self.rest > 0

    def note(self, differed: bool) -> None:
        self.tries, self.differed = 0.98 * self.tries + 1, 0.98 * self.differed + differed
        self.alike = 0 if differed else self.alike + 1
        over = min(self.alike - _PATIENCE, 8)
        self.rest = min(16 << over, _LONGEST_REST) if over >= 0 else 0


@dataclass
class _Node:
    """What earlier steps of one node cost.

    Attributes:
        per_character: The cost of reading one character of the prompt.
        output: The usual length of an answer.
        overruns: What its latest paid steps cost, as multiples of the plain estimate.
    """

    per_character: float = 1 / CHARACTERS_A_TOKEN
    output: float | None = None
    overruns: deque[float] = field(default_factory=lambda: deque(maxlen=16))
    doubt: _Doubt = field(default_factory=_Doubt)
    early: dict[int, _Doubt] = field(default_factory=dict)

    def doubt_at(self, position: int) -> _Doubt:
        return self.early.setdefault(min(position, _EARLY_TURNS), _Doubt())

    def estimate(self, offer: Offer, drafts: int) -> float:
        prompts = 1 if offer.shared else drafts - 1
        return max(
            1.0, offer.size * self.per_character * prompts + (self.output or 0) * (drafts - 1)
        )


class Budget:
    """The account of one `Watermark` in one process.

    Args:
        share: The extra tokens allowed for each of the agent's own.
    """

    def __init__(self, share: float) -> None:
        self.share = share
        self._lock = Lock()
        self._start()

    def _start(self) -> None:
        self._process = os.getpid()
        self._credit = self._held = 0.0
        self._bought = False
        self._nodes: dict[Hashable, _Node] = {}
        # For each recent step: the cost of a nat, and the whole cost, of its two possible buys.
        self._prices, self._costs = np.zeros((2, _WINDOW, 2))
        self._earned = np.zeros(_WINDOW)
        self._steps = 0

    def grant(self, offer: Offer) -> Grant:
        """Decide a step's drafts, and set their cost aside. Each grant must be settled."""
        with self._lock:
            if self._process != os.getpid():  # A forked child must not spend its parent's credit.
                self._start()
            node = self._node(offer.node)
            doubt = node.doubt_at(offer.position)
            if node.doubt.rests() | doubt.rests():
                return Grant(offer, skipped=Reason.NO_DOUBT)
            buys = _buys(node, offer, doubt.chance(node.doubt.chance(0.9)))
            self._steps += 1
            row = self._steps % _WINDOW
            self._prices[row] = self._costs[row] = self._earned[row] = 0
            for column, (_, price, cost) in enumerate(buys):
                self._prices[row, column], self._costs[row, column] = price, cost
            granted = Grant(offer, skipped=Reason.BUDGET)
            overrun = _MARGIN * max(node.overruns, default=1.0)
            # Credit that has lain unused for long lapses, so that spending never comes in a rush.
            dearest = overrun * node.estimate(offer, offer.drafts)
            kept = max(float(self._earned.sum()), 2 * _SAVINGS * dearest) + self._held
            self._credit = min(self._credit, kept)
            for drafts, price, _ in buys:
                held = overrun * node.estimate(offer, drafts)
                if node.output is None or not self._affords(price, held):
                    break
                granted = Grant(offer, drafts, held)
            self._held += granted.held
            self._bought |= not granted.skipped
            return granted

    def settle(self, grant: Grant | None, own: Tokens, extra: float, *, differed: bool) -> None:
        """Book a model call: its own tokens, the cost of the extra ones, and what those found."""
        with self._lock:
            self._credit += self.share * own.cost - extra
            self._earned[self._steps % _WINDOW] += self.share * own.cost
            if grant is None:
                return
            self._held = max(0.0, self._held - grant.held)
            offer = grant.offer
            node = self._node(offer.node)
            if not grant.skipped and (extra > 0 or differed):
                node.overruns.append(max(extra, 0.0) / node.estimate(offer, grant.drafts))
                node.doubt.note(differed)
                node.doubt_at(offer.position).note(differed)
            if own.cost:
                weight = 1.0 if node.output is None else 0.25
                rate = own.prompt_cost / max(1, offer.size)
                node.per_character += weight * (rate - node.per_character)
                node.output = (1 - weight) * (node.output or 0) + weight * own.output

    def _affords(self, price: float, held: float) -> bool:
        free = self._credit - self._held
        if free < held:
            return False
        # The first buy tells what drafts really cost.
        if not self._bought or free >= _SAVINGS * held:
            return True
        better = self._costs[self._prices < _CLEARLY_CHEAPER * price].sum()
        return bool(better <= self._earned.sum() + free)

    def _node(self, name: Hashable) -> _Node:
        self._nodes[name] = node = self._nodes.pop(name, None) or _Node()
        if len(self._nodes) > _MOST_NODES:
            del self._nodes[next(iter(self._nodes))]
        return node


def _buys(node: _Node, offer: Offer, doubt: float) -> list[tuple[int, float, float]]:
    """The best number of drafts, and then the step up to the most: each with its price and cost.

    A draw among k different drafts gives ln k nats. So two drafts are the best buy, unless further
    ones come cheaply because they share the prompt.
    """
    overrun = sum(node.overruns) / len(node.overruns) if node.overruns else 1.0
    most = max(2, offer.drafts)
    costs = {k: overrun * node.estimate(offer, k) for k in range(2, most + 1)}
    best = min(costs, key=lambda k: costs[k] / math.log(k))
    buys = [(best, costs[best] / (doubt * math.log(best)), costs[best])]
    if best < most:
        more = costs[most] - costs[best]
        buys.append((most, more / (doubt * math.log(most / best)), more))
    return buys
