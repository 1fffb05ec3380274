"""Playing a trace's model calls again under a budget, with the marker's own rule for spending."""

import random
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from seqwm_langchain.agents.budget import CHARACTERS_A_TOKEN, Budget, Offer
from seqwm_langchain.agents.stats import Tokens
from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.verification.assessment.model_calls import UNTRIED, ModelCall, Weights

_FEWEST_CALLS = 2000  # Enough for the budget to settle, and for its choices to average out.


def completed(calls: Sequence[ModelCall]) -> list[ModelCall]:
    """`calls`, where each that was not tried has the draws of a like one that was."""
    rng, tried = random.Random(0), defaultdict(list)
    for call in calls:
        if call.skipped not in UNTRIED:
            tried[call.node, call.kind, call.position].append(call)
            tried[call.node, call.kind, -1].append(call)

    def filled(call: ModelCall) -> ModelCall:
        alike = tried[call.node, call.kind, call.position] or tried[call.node, call.kind, -1]
        if call.skipped not in UNTRIED or not alike:
            return call
        like = rng.choice(alike)
        scale = call.own.cost / like.own.cost if like.own.cost else 1
        extra = Tokens(*[round(count * scale) for count in like.extra])
        return replace(
            like, conversation=call.conversation, actions=call.actions, own=call.own, extra=extra
        )

    return list(map(filled, calls))


def rounds(calls: Sequence[ModelCall]) -> list[ModelCall]:
    """`calls`, several times over if they are few, each time as new conversations."""
    times = range(-(-_FEWEST_CALLS // len(calls)))
    return [replace(call, conversation=(n, call.conversation)) for n in times for call in calls]


def replayed(calls: Sequence[ModelCall], share: float) -> Iterator[ModelCall]:
    """`calls` as `Watermark(budget=share)` would leave them."""
    rng, budget = random.Random(0), Budget(share)
    most: Counter[str] = Counter()
    readings: defaultdict[str, list[bool]] = defaultdict(list)
    for call in calls:
        most[call.node] = max(most[call.node], call.samples)
        if call.samples > 2:
            readings[call.node].append(call.extra.input < call.own.input * call.samples / 2)
    is_shared = {node: 2 * sum(each) > len(each) for node, each in readings.items()}

    for call in calls:
        grant, shared = None, is_shared.get(call.node, False)
        # The budget is asked before anyone knows that the model will answer in text.
        if not call.skipped or call.skipped == Reason.NO_CALL:
            size = CHARACTERS_A_TOKEN * call.own.input
            grant = budget.grant(Offer(call.node, call.position, size, most[call.node], shared))
            if not grant.skipped:
                call = _with_drafts(call, grant.drafts, shared, rng)
            else:
                call = replace(call, skipped=grant.skipped, tools={}, arguments={}, extra=Tokens())
        budget.settle(grant, call.own, call.extra.cost, differed=call.doubt > 0)
        yield call


def by_counts(call: ModelCall) -> bool:
    """Whether the tool draw was among whole drafts, and not on the model's probabilities."""
    counts = [weight * call.samples for weight in call.tools.values()]
    return call.samples > 1 and all(abs(count - round(count)) < 1e-3 for count in counts)


def _with_drafts(call: ModelCall, drafts: int, shared: bool, rng: random.Random) -> ModelCall:
    """`call`, had it stopped at so many drafts."""
    if drafts >= call.samples:
        return call
    part = (drafts - 1) / (call.samples - 1)
    reading = 1 if shared else part
    extra = call.extra
    extra = Tokens(
        round(extra.input * reading), round(extra.cached * reading), round(extra.output * part)
    )
    tools, calls = call.tools, drafts
    if tools and by_counts(call):
        counts = _some({name: share * call.samples for name, share in tools.items()}, drafts, rng)
        calls = rng.choices(list(counts.values()), list(counts.values()))[0]
        tools = {name: count / drafts for name, count in counts.items()}
    arguments = _some(call.arguments, calls, rng)
    return replace(call, tools=tools, arguments=arguments, samples=drafts, extra=extra)


def _some(counts: Weights, number: int, rng: random.Random) -> Counter[str]:
    drafts = [name for name, count in counts.items() for _ in range(round(count))]
    return Counter(rng.sample(drafts, min(number, len(drafts))))
