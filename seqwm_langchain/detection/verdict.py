"""From the evidence and one or more keys to a verdict."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.detection import mixed, power
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.parts import evidence_for
from seqwm_langchain.detection.result import Calibration, Match, Result
from seqwm_langchain.detection.statistic import Statistic, Trial, rough_z

# Keys are ranked by a rough measure, so a few are tried after the first that fails.
_PATIENCE = 3
_PRESETS = (
    "This log does not record its scheme, so it was tested with the default one. If the agent ran "
    "with another, such as Scheme.names() or Scheme.paper(), give --scheme names or --scheme "
    "paper, and multiply the p-value by the number of schemes that you try."
)
_LABELS = (
    "This log was marked with keys derived for labels, and names none of the tested keys. Give the "
    "root key with --among and the labels, and with --beacon if the agent had one."
)


def judge(
    evidence: Evidence,
    keys: Mapping[str, Key],
    *,
    alpha: float = 0.01,
    calibration_keys: int = 1000,
    on_key: Callable[[], object] = lambda: None,
) -> Result:
    """Test `keys`, by name. The chance of detecting any that had no part is at most `alpha`."""
    # 1. Fix each key's statistic from the log alone.
    by_key = evidence_for(evidence, {name: key.fingerprint for name, key in keys.items()})
    distinct = {id(each): each for own in by_key.values() for each in own}
    statistics = {number: Statistic(each) for number, each in distinct.items()}

    # 2. Score every key.
    found = []
    for name, key in keys.items():
        for each in by_key[name]:
            statistic = statistics[id(each)]
            for scores, price in statistic.scores(key):
                found.append((rough_z(scores), name, statistic, scores, price))
        on_key()

    # 3. From the best score down, find how often random keys score as high.
    trials: dict[str, tuple[Trial, Statistic]] = {}
    misses: Counter[tuple[Statistic, float]] = Counter()
    for _, name, statistic, scores, price in sorted(found, key=lambda each: -each[0]):
        if misses[statistic, price] == _PATIENCE:
            continue
        trial = Trial(keys[name], scores, calibration_keys, price, len(by_key[name]))
        misses[statistic, price] += len(keys) * trial.p_value > alpha
        if name not in trials or trial.p_value < trials[name][0].p_value:
            trials[name] = trial, statistic

    # 4. Correct for the number of keys tested, and name every key that passes.
    ranked = sorted(trials, key=lambda name: trials[name][0].p_value)
    corrected = [Match(name, min(1.0, len(keys) * trials[name][0].p_value)) for name in ranked]
    matches = [match for match in corrected if match.p_value <= alpha]
    best, statistic = trials[ranked[0]]
    method = best.chance[1]
    is_corrected = len(keys) * best.price * best.tries > 1

    # 5. Tell a miss from a log that holds too little.
    deviation = best.deviation if best.entangled else None
    outlook, price = power.outlook(statistic.evidence, statistic.both, deviation)
    share = alpha / len(keys) / best.tries
    level = share / price
    unreachable = best.entangled and 1 / (1 + best.random_keys) > level
    result = Result(
        verdict="detected" if matches else "not_detected",
        p_value=corrected[0].p_value,
        method="bound" if method == "exact" and is_corrected else method,
        alpha=alpha,
        z=best.z,
        score=best.score,
        calls=evidence.calls,
        streams=evidence.streams,
        scored=evidence.schemes.total(),
        unmarked=dict(sorted(evidence.unmarked.items())),
        evidence=_kind_of_evidence(evidence),
        power=0.0 if unreachable else outlook.power(level),
        calibration=_calibration(best, calibration_keys, len(keys)) if calibration_keys else None,
        schemes=tuple(sorted(evidence.schemes, key=lambda s: (-evidence.schemes[s], repr(s)))),
        fingerprint=best.key.fingerprint,
        keys_tested=len(keys),
        source=matches[0].name if matches and _attributing(keys) else None,
        matches=tuple(matches) if _attributing(keys) else (),
        hint=None if matches else _hint(evidence, keys),
    )
    if matches or result.power >= power.ENOUGH:
        return result
    if unreachable:
        reason = (
            "The tool lists vary, so only random keys give a sharp p-value, and this alpha takes "
            f"{1 / level:,.0f} of them. Ask for more calibration keys, or add calls."
        )
        return replace(result, verdict="inconclusive", reason=reason, calls_needed=evidence.calls)
    calls = statistic.evidence.calls or statistic.evidence.schemes.total()
    needed = outlook.calls_needed(calls, level)
    if leaning := power.leaning(statistic, best.scores):
        needed = min(needed, leaning[0].calls_needed(calls, share / leaning[1]))
    reason = power.shortfall(evidence)
    if outlook.is_empty:
        reason += " Calls like these add nothing, so the estimate is for a typical marked agent."
    return replace(result, verdict="inconclusive", reason=reason, calls_needed=needed)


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
        return replace(result, verdict="detected", reason=None, calls_needed=None, hint=None)
    if pooled.verdict == "detected":
        reason = "The pooled evidence is borderline once each stream is tested too. Add calls."
        return replace(result, verdict="inconclusive", reason=reason, calls_needed=pooled.calls)
    return result


def _hint(evidence: Evidence, keys: Mapping[str, Key]) -> str | None:
    if evidence.labelled and evidence.fingerprints.isdisjoint(
        key.fingerprint for key in keys.values()
    ):
        return _LABELS
    return _PRESETS if evidence.assumed else None


def _attributing(keys: Mapping[str, Key]) -> bool:
    """Whether there is a source to name: one of several keys, or a label."""
    return len(keys) > 1 or any(name not in ("", key.fingerprint) for name, key in keys.items())


def _calibration(trial: Trial, size: int, keys: int) -> Calibration:
    scores = trial.random_scores()[:size]
    as_high = int((scores >= trial.score).sum())
    return Calibration(
        keys=size,
        as_high=as_high,
        p_value=min(1.0, keys * trial.priced((1 + as_high) / (1 + size))),
        mean=float(scores.mean()),
        deviation=float(scores.std()),
        scores=tuple(scores.tolist()),
    )


def _kind_of_evidence(
    evidence: Evidence,
) -> Literal["probabilities", "arguments", "names", "mixed"]:
    scored = evidence.schemes.total()
    if not evidence.with_arguments:
        return "names"
    if evidence.with_arguments < scored or 0 < evidence.with_probability < scored:
        return "mixed"
    return "probabilities" if evidence.with_probability else "arguments"


def _passing(p_values: Mapping[str, float], alpha: float) -> tuple[Match, ...]:
    passing = sorted((p, name) for name, p in p_values.items() if p <= alpha)
    return tuple(Match(name, p) for p, name in passing)
