"""The settings to recommend, and why."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence

from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.verification.assessment.model_calls import UNTRIED, ModelCall, Recording
from seqwm_langchain.verification.assessment.result import Forecast

_FEW_CONVERSATIONS = 20
_CHEAP = 0.1
_WORTH_SAYING = 0.1
_EXPECTED = {Reason.NO_CALL, Reason.NO_TOOL_LIST, Reason.STRUCTURED_OUTPUT, Reason.TEMPERATURE_0}
_AGAIN = "Run the shadow again with it, to see what that gives and costs."


def recommended(recording: Recording, forecasts: Sequence[Forecast]) -> tuple[str, list[str]]:
    """A `Watermark(...)` line, and the sentences that explain it."""
    calls, settings, advice = recording.calls, {"trace": '"trace.jsonl"'}, []
    skipped = Counter[str]()
    for call in calls:
        skipped[call.skipped or ""] += call.times
    tried = skipped.total() - sum(skipped[reason] for reason in UNTRIED)
    is_weak = not _is_quick(forecasts[0])

    kinds = {call.kind for call in calls if call.kind and call.arguments}
    if unused := _answers_to_mark(calls, skipped, is_weak) - kinds:
        advice.append(
            f"Its {' and '.join(sorted(unused))} answers carry no mark without `also`. {_AGAIN}"
        )
    if also := sorted(kinds | unused):
        settings["also"] = json.dumps(also)
    if is_weak and skipped[Reason.TEMPERATURE_0]:
        advice.append("At temperature 0 the model has no choice to mark. Raise it if you can.")
        if tool := _most_varied_tool(calls):
            settings["sample_arguments"] = json.dumps({tool: 0.7}, ensure_ascii=False)
            advice.append(
                f"Or let the arguments of {tool} vary, if any wording that the model might give "
                f"them will do. {_AGAIN}"
            )
    for reason, count in skipped.most_common():
        if reason and reason not in _EXPECTED | UNTRIED and count >= _WORTH_SAYING * tried:
            advice.append(
                f"{count:,} of {tried:,} model calls carry no mark for the reason {reason!r}. "
                "docs/agents.md explains each reason."
            )

    if budget := _budget(forecasts, advice):
        settings["budget"] = f"{budget:g}"
    if forecasts[0].against:
        settings["keep_drafts"] = "True"
        advice.append(
            "`keep_drafts` lets --against find calls that were edited. It writes users' data into "
            "the trace, so leave it out if you cannot store that."
        )
    elif not advice and not forecasts[0].own_trace:
        advice.append(
            "The drafts all but never differ. Raise the temperature, or vary the requests."
        )
    if recording.labels:
        settings["label"] = "label"
    arguments = ", ".join(f"{name}={value}" for name, value in settings.items())
    return f"Watermark(key, {arguments})", advice


def _is_quick(forecast: Forecast) -> bool:
    needed = forecast.against or forecast.own_trace
    return needed is not None and needed.conversations <= _FEW_CONVERSATIONS


def _budget(forecasts: Sequence[Forecast], advice: list[str]) -> float | None:
    """The lowest that still shows a copy in a few conversations, unless marking is cheap anyway."""
    whole, *budgets = forecasts
    if not budgets or not whole.own_trace or (whole.extra_share or 0) <= _CHEAP:
        return None
    if quick := [each.budget for each in budgets if each.budget and _is_quick(each)]:
        advice.append(
            f"{min(quick):g} is the lowest budget at which {_FEW_CONVERSATIONS} conversations are "
            "enough with your trace at hand. Spend more if you will have only a bare log."
        )
        return min(quick)
    advice.append(
        f"At none of these budgets are {_FEW_CONVERSATIONS} conversations enough, so none is set. "
        "Pick one from the table if a suspect would show more."
    )
    return None


def _answers_to_mark(calls: Sequence[ModelCall], skipped: Counter[str], is_weak: bool) -> set[str]:
    if not is_weak:
        return set()
    kinds = {"structured"} if skipped[Reason.STRUCTURED_OUTPUT] else set()
    # Marking text holds a stream back, so it is for agents that act through nothing else.
    has_text = skipped[Reason.NO_TOOL_LIST] or skipped[Reason.NO_CALL]
    return kinds or ({"text"} if has_text and not any(call.actions for call in calls) else set())


def _most_varied_tool(calls: Sequence[ModelCall]) -> str | None:
    digests = defaultdict(set)
    for call in calls:
        if call.actions and call.skipped == Reason.TEMPERATURE_0:
            digests[call.tool].add(call.digest)
    varied = [tool for tool in sorted(digests) if len(digests[tool]) > 1]
    return max(varied, key=lambda tool: len(digests[tool]), default=None)
