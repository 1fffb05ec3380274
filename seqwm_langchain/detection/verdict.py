"""From a tally and one or more keys to a verdict."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Literal

import numpy as np

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.detection import mixed, power
from seqwm_langchain.detection.result import Calibration, Match, Method, Result
from seqwm_langchain.detection.statistic import Statistic
from seqwm_langchain.detection.tally import Tally
from seqwm_langchain.detection.weights import Ints


def judge(
    tally: Tally,
    keys: Mapping[str, Key],
    *,
    alpha: float = 0.01,
    calibration_keys: int = 1000,
    on_key: Callable[[], object] = lambda: None,
) -> Result:
    """Test `keys`, by name. The chance of detecting any that had no part is at most `alpha`."""
    # 1. Fix the statistic from the log alone.
    statistic = Statistic(tally)

    # 2. Score every key.
    scores = {}
    for name, key in keys.items():
        scores[name] = statistic.score(key)
        on_key()
    ranked = sorted(scores, key=lambda name: -scores[name])
    best, score = keys[ranked[0]], scores[ranked[0]]

    # 3. Find how often random keys score as high, and correct for the number of keys tested.
    #    Seeding by the key makes a check repeatable, and independent between keys.
    rng = np.random.default_rng(list(best.hmac(b"seqwm/1/calibration\0")))
    random_scores = statistic.sample(max(calibration_keys, 1000 * statistic.entangled), rng)
    chance = cache(partial(_chance, statistic, random_scores, len(keys)))
    p_value, method = chance(score)

    # 4. Name every key that passes.
    matches = []
    for name in ranked:
        if chance(scores[name])[0] > alpha:
            break
        matches.append(Match(name, chance(scores[name])[0]))

    # 5. Tell a miss from a log that holds too little.
    deviation = float(random_scores.std()) if statistic.entangled else statistic.null.deviation
    outlook = power.Outlook.of(statistic.weighted, tally.subset_gap, deviation)
    unreachable = statistic.entangled and len(keys) / (1 + len(random_scores)) > alpha
    result = Result(
        verdict="detected" if matches else "not_detected",
        p_value=p_value,
        method=method,
        alpha=alpha,
        z=(score - statistic.null.mean) / deviation if deviation > 1e-9 else 0.0,
        score=score / statistic.scale,
        calls=tally.calls,
        streams=tally.streams,
        scored=tally.schemes.total(),
        unmarked=dict(sorted(tally.unmarked.items())),
        evidence=_evidence(tally),
        power=0.0 if unreachable else outlook.power(alpha / len(keys)),
        calibration=_calibration(random_scores[:calibration_keys], score, statistic, len(keys)),
        schemes=tuple(sorted(tally.schemes, key=lambda s: (-tally.schemes[s], repr(s)))),
        fingerprint=best.fingerprint,
        keys_tested=len(keys),
        source=matches[0].name if matches and _attributing(keys) else None,
        matches=tuple(matches) if _attributing(keys) else (),
    )
    if matches or result.power >= power.ENOUGH:
        return result
    if unreachable:
        reason = (
            "The tool lists vary, so only random keys give a sharp p-value, and this alpha takes "
            f"{len(keys) / alpha:,.0f} of them. Ask for more calibration keys, or add calls."
        )
        return replace(result, verdict="inconclusive", reason=reason, calls_needed=tally.calls)
    needed = outlook.calls_needed(tally.calls, alpha / len(keys))
    return replace(
        result, verdict="inconclusive", reason=power.shortfall(tally), calls_needed=needed
    )


def judge_each(
    pooled: Result, streams: Sequence[Stream], keys: Mapping[str, Key], scheme: Scheme | None
) -> Result:
    """Add the tests for a mixed corpus to a result.

    The three tests share `alpha`: half goes to naming streams, a quarter to the pooled sum, and a
    quarter to the test for a small marked share.
    """
    by_key = {name: 4 * p for name, p in mixed.share_p_values(streams, keys, scheme).items()}
    for match in pooled.matches:
        by_key[match.name] = min(by_key[match.name], 4 * match.p_value)
    by_stream: dict[str, float] = {}
    for stream, name, p_value in mixed.stream_p_values(streams, keys, scheme):
        by_key[name] = min(by_key[name], 2 * p_value)
        by_stream[stream] = min(by_stream.get(stream, 1.0), 2 * p_value)
    p_value = min(1.0, 4 * pooled.p_value, *by_key.values())
    matches = _passing(by_key, pooled.alpha) if _attributing(keys) else ()
    result = replace(
        pooled,
        p_value=p_value,
        method="bound",
        marked_streams=_passing(by_stream, pooled.alpha),
        source=matches[0].name if matches else None,
        matches=matches,
    )
    if p_value <= pooled.alpha:
        return replace(result, verdict="detected", reason=None, calls_needed=None)
    if pooled.verdict == "detected":
        reason = "The pooled evidence is borderline once each stream is tested too. Add calls."
        return replace(result, verdict="inconclusive", reason=reason, calls_needed=pooled.calls)
    return result


def _attributing(keys: Mapping[str, Key]) -> bool:
    """Whether there is a source to name: one of several keys, or a label."""
    return len(keys) > 1 or any(name not in ("", key.fingerprint) for name, key in keys.items())


def _chance(
    statistic: Statistic, random_scores: Ints, keys: int, score: int
) -> tuple[float, Method]:
    if statistic.entangled:
        # The bound only matters below the least p-value that the random keys can give, so at any
        # alpha just one of the two tests decides.
        bound = statistic.null.bound(score)
        if score > random_scores.max() and bound < 1 / (1 + len(random_scores)):
            return min(1.0, keys * bound), "bound"
        return _rank(random_scores, score, keys), "random_keys"
    p_value, exact = statistic.null.tail(score)
    return min(1.0, keys * p_value), "exact" if exact and keys == 1 else "bound"


def _rank(random_scores: Ints, score: int, keys: int) -> float:
    return min(1.0, keys * (1 + int((random_scores >= score).sum())) / (1 + len(random_scores)))


def _calibration(scores: Ints, score: int, statistic: Statistic, keys: int) -> Calibration | None:
    if not len(scores):
        return None
    points = scores / statistic.scale
    return Calibration(
        keys=len(scores),
        as_high=int((scores >= score).sum()),
        p_value=_rank(scores, score, keys),
        mean=float(points.mean()),
        deviation=float(points.std()),
        scores=tuple(points.tolist()),
    )


def _evidence(tally: Tally) -> Literal["probabilities", "arguments", "names", "mixed"]:
    scored = tally.schemes.total()
    if not tally.with_arguments:
        return "names"
    if tally.with_arguments < scored or 0 < tally.with_probability < scored:
        return "mixed"
    return "probabilities" if tally.with_probability else "arguments"


def _passing(p_values: Mapping[str, float], alpha: float) -> tuple[Match, ...]:
    passing = sorted((p, name) for name, p in p_values.items() if p <= alpha)
    return tuple(Match(name, p) for p, name in passing)
