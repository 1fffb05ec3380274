"""Assessing an agent from its trace."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.core.secrecy import hides_keys
from seqwm_langchain.verification import options
from seqwm_langchain.verification.assessment import needed
from seqwm_langchain.verification.assessment.advice import recommended
from seqwm_langchain.verification.assessment.model_calls import (
    UNTRIED,
    ModelCall,
    Recording,
    read_recording,
)
from seqwm_langchain.verification.assessment.replay import completed, replayed, rounds
from seqwm_langchain.verification.assessment.result import Assessment, Forecast, Needed, Row

BUDGETS = (0.25, 0.1, 0.05, 0.02)
_LATEST_CALLS = 10_000
_ENOUGH_CONVERSATIONS, _ENOUGH_IN_DOUBT = 20, 50


@hides_keys
def assess(
    traces: Any,
    *,
    alpha: float = 0.01,
    budgets: Iterable[float] = BUDGETS,
    skip_damaged: bool = False,
) -> Assessment:
    """Say whether an agent carries a mark, after how many calls, and at what cost.

    Args:
        traces: The trace of a run with `Watermark(shadow=True)`, or of a marked run: paths,
            folders, globs or a list of lines.
        alpha: The highest chance of a false detection at which the mark is to be found.
        budgets: The values of `Watermark(budget=)` to forecast.
        skip_damaged: Skip unreadable lines with a warning, instead of raising.

    Raises:
        InputError: A setting is invalid, or the trace is damaged or has no lines.
    """
    options.check(None, alpha)
    listed: list[Any] = list(budgets) if isinstance(budgets, Iterable) else [None]
    if not all(isinstance(each, Real) and 0 < float(each) < math.inf for each in listed):
        raise InputError("`budgets` must list shares above 0, such as [0.05, 0.1].")
    recording = read_recording(traces, skip_damaged=skip_damaged)
    calls = recording.calls

    groups = defaultdict(list)
    for call in calls:
        groups[call.node, call.tool].append(call)
    rows = [_row(node, tool, own) for (node, tool), own in sorted(groups.items())]
    forecasts = _forecasts(recording, float(alpha), sorted(set(map(float, listed)), reverse=True))
    recommendation, advice = recommended(recording, forecasts)
    whole = _row("", "", calls)
    return Assessment(
        shadow=recording.shadow,
        alpha=alpha,
        conversations=recording.conversations,
        model_calls=whole.model_calls,
        calls=needed.size(calls),
        markable=whole.markable,
        rows=tuple(sorted(rows, key=lambda row: -row.model_calls)),
        forecasts=tuple(forecasts),
        recommendation=recommendation,
        advice=tuple(advice),
        warnings=(*recording.warnings, *_warnings(recording)),
    )


def _row(node: str, tool: str, calls: Sequence[ModelCall]) -> Row:
    doubts, skipped = [call.doubt for call in calls], Counter[str]()
    for call, doubt in zip(calls, doubts, strict=True):
        if not doubt:
            skipped[call.skipped or Reason.NO_DOUBT.value] += call.times
    model_calls = sum(call.times for call in calls)
    tried = max(1, model_calls - sum(skipped[reason] for reason in UNTRIED))
    return Row(
        node=node,
        tool=tool,
        model_calls=model_calls,
        markable=(model_calls - skipped.total()) / tried,
        skipped=dict(skipped.most_common()),
        repeated=sum(call.repeated for call in calls),
        doubt=sum(doubts) / tried,
        tokens=round(sum(call.own.cost for call in calls)),
        extra_tokens=round(sum(call.extra.cost for call in calls)),
    )


def _forecasts(recording: Recording, alpha: float, budgets: list[float]) -> list[Forecast]:
    calls = recording.calls[-_LATEST_CALLS:]
    is_budgeted = _is_budgeted(recording)
    repeated = rounds(calls if is_budgeted else completed(calls))
    times = len(repeated) // len(calls)
    conversations = len({call.conversation for call in repeated})

    def forecast(budget: float | None) -> Forecast:
        played = repeated if budget is None else list(replayed(repeated, budget))
        own, density = sum(call.own.cost for call in played), needed.size(played) / conversations

        def as_needed(count: int | None) -> Needed | None:
            return Needed(count, math.ceil(count / density)) if count else None

        return Forecast(
            budget=budget,
            extra_share=sum(call.extra.cost for call in played) / own if own else None,
            own_trace=as_needed(needed.in_own_trace(played, alpha)),
            bare_log=as_needed(needed.in_bare_log(played, alpha, times)),
            against=as_needed(needed.against_trace(played, alpha)),
        )

    whole = forecast(None)
    if is_budgeted or not whole.extra_share or not (whole.own_trace or whole.against):
        return [whole]
    return [whole, *[forecast(budget) for budget in budgets if budget < whole.extra_share]]


def _is_budgeted(recording: Recording) -> bool:
    return any(call.skipped == Reason.BUDGET for call in recording.calls)


def _warnings(recording: Recording) -> Iterable[str]:
    calls = recording.calls
    if recording.conversations < _ENOUGH_CONVERSATIONS:
        yield (
            f"These figures rest on few conversations ({recording.conversations}). "
            "Run about 30, with requests like your users'."
        )
    elif 0 < (in_doubt := sum(call.doubt > 0 for call in calls)) < _ENOUGH_IN_DOUBT:
        yield (
            f"Only {in_doubt} model calls had drafts that differ, so these figures are rough. "
            f"Run more conversations, until {_ENOUGH_IN_DOUBT} have."
        )
    if not any(call.own.cost for call in calls):
        yield (
            "The trace holds no token counts, so costs and budgets are left out. The model must "
            "report usage. For a streaming ChatOpenAI, set stream_usage=True."
        )
    if _is_budgeted(recording):
        yield (
            "This run had a budget, so the forecast is for that budget alone. To compare budgets, "
            "run a shadow without one."
        )
    busy = sum(call.skipped == Reason.SHADOW_BUSY for call in calls)
    if busy > len(calls) / 2:
        yield f"{busy:,} of {len(calls):,} model calls came too fast for the shadow to try them."
