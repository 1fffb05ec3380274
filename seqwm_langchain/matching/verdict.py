"""From the bets on a trace's draws to a verdict."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from seqwm_langchain.core.key import Key
from seqwm_langchain.detection.power import ENOUGH
from seqwm_langchain.detection.result import Comparison, Evidence, Match, Result
from seqwm_langchain.matching.arrays import Indices
from seqwm_langchain.matching.draws import Draw, Trace
from seqwm_langchain.matching.wealth import Floats, log_wealth, p_value

# A copied call wins about this share of its draw's entropy, and trying many rules costs a little.
WON, COST_OF_RULES = 0.8, 1.5


def by_owner(trace: Trace) -> dict[str | None, Indices]:
    """The indices of each key's draws. Those of no known key stand under `None`."""
    groups: dict[str | None, list[int]] = {}
    for index, draw in enumerate(trace.draws):
        groups.setdefault(draw.owner, []).append(index)
    return {owner: np.array(indices) for owner, indices in groups.items()}


def judge_bets(
    trace: Trace,
    keys: Mapping[str, Key],
    factors: Floats,
    shares: Floats,
    favoured: Sequence[Sequence[int]],
    *,
    alpha: float,
    evidence: Evidence,
    calls: int,
) -> Result:
    """Test each key's turns. The chance of detecting any that the suspect never saw is `alpha`.

    Args:
        factors, shares: As for `log_wealth`, with a column for each of `trace.draws`.
        favoured: For each draw, the candidates that the suspect favours. They explain the result.
        calls: How many calls the suspect shows, at most.
    """
    groups = by_owner(trace)
    price = len(keys) + trace.inferred
    # Owners that were told from the winners might be picked by luck, so all turns must agree.
    floor = p_value(log_wealth(factors, shares)) if trace.inferred else 0.0
    alone = {owner: p_value(log_wealth(factors[:, at], shares)) for owner, at in groups.items()}
    p_values = {owner: min(1.0, max(price * p, floor)) for owner, p in alone.items()}
    ranked = sorted(groups, key=alone.__getitem__)
    best = ranked[0]
    is_detected = p_values[best] <= alpha
    several = len(keys) > 1 or any(name != key.fingerprint for name, key in keys.items())
    matches = [Match(n, p_values[n]) for n in ranked if n and several and p_values[n] <= alpha]

    bets = [(trace.draws[at], favoured[at]) for at in groups[best].tolist()]
    bets = [(draw, some) for draw, some in bets if 0 < len(some) < len(draw.candidates)]
    chances = np.array([sum(draw.candidates[at].chance for at in some) for draw, some in bets])
    served = sum(draw.winner in some for draw, some in bets)
    expected, spread = float(chances.sum()), math.sqrt((chances * (1 - chances)).sum())
    draws = [trace.draws[at] for at in max(groups.values(), key=len).tolist()]
    power, needed = _outlook(draws, min(calls, len(draws)), alpha / price)
    result = Result(
        verdict="detected" if is_detected else "not_detected",
        p_value=p_values[best],
        method="bound",
        alpha=alpha,
        z=(served - expected) / (spread or 1),
        score=float(log_wealth(factors[:, groups[best]], shares).max(initial=0.0)),
        calls=calls,
        streams=0,
        scored=len(trace.draws),
        unmarked=dict(sorted(trace.left_out.items())),
        evidence=evidence,
        power=power,
        calibration=None,
        schemes=tuple(scheme for scheme, _ in trace.schemes.most_common()),
        fingerprint=keys[best or next(iter(keys))].fingerprint,
        keys_tested=len(keys),
        source=matches[0].name if matches else None,
        matches=tuple(matches),
        warnings=tuple(trace.warnings),
        against=Comparison(
            turns=len(groups[best]),
            matched=len(bets),
            served=served,
            expected=expected,
            p_value=p_values[best],
        ),
    )
    if is_detected or power >= ENOUGH:
        return result
    short = "The suspect shows too few calls" if calls < len(draws) else "Our trace has few draws"
    reason = f"{short}, so even a copy would often be missed."
    return replace(result, verdict="inconclusive", reason=reason, calls_needed=needed)


def _outlook(draws: Sequence[Draw], calls: int, level: float) -> tuple[float, int]:
    """The chance of detecting a copy of `calls` draws, and how many more make that enough."""
    chances = np.array([each.chance for draw in draws for each in draw.candidates])
    gains = -WON * np.log(chances)
    mean = float(chances @ gains) / len(draws)
    spread = math.sqrt(max(float(chances @ gains**2) / len(draws) - mean**2, 0.1))
    goal, normal = COST_OF_RULES - math.log(level), NormalDist()
    margin = normal.inv_cdf(ENOUGH) * spread
    enough = math.ceil(((margin + math.sqrt(margin**2 + 4 * mean * goal)) / (2 * mean)) ** 2)
    power = normal.cdf((calls * mean - goal) / (spread * math.sqrt(calls))) if calls else 0.0
    return power, max(enough - calls, 1)
