"""Task success of the served model: over many keys from its recorded answers, and live."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from statistics import fmean
from typing import Any

import numpy as np
from langchain_core.messages import AIMessage, convert_to_openai_messages
from numpy.typing import NDArray

from benchmarks.evaluation import replay, report
from benchmarks.evaluation.cache import Cache
from benchmarks.evaluation.methods import DEFAULT, UNMARKED, methods
from benchmarks.evaluation.methods.base import Method, seeded_key
from benchmarks.evaluation.search import task
from benchmarks.evaluation.study import Study
from seqwm_langchain import Watermark, verify

_AT_ONCE = 16


def success(study: Study) -> str:
    """How often each method's call finds what was asked for."""
    found = {label: _found(study, method) for label, method in methods().items()}
    rows = [
        [
            label,
            f"{shares.mean():.1f}",
            "" if label == UNMARKED else report.interval(shares - found[UNMARKED], "+.1f"),
            report.by_key(shares, ".0f"),
        ]
        for label, shares in found.items()
    ]
    calls = found[UNMARKED].size * study.sizes.rounds
    return report.table(
        [f"{calls:,} calls each", "Success, %", "Change", "Worst to best key"], rows
    )


def live(study: Study) -> str:
    """`Watermark(key).wrap(model)` on the server, beside the unmarked model's recorded answers."""
    recorded = task.recorded(study.model)
    keys = [seeded_key(seed) for seed in range(study.sizes.live_keys)]
    marked = [_answers(study, seed, list(recorded)) for seed in range(len(keys))]

    plain = np.array([_percent(request, calls) for request, calls in recorded.items()])
    shares = np.array([_percent(r, [_call(each[r]) for each in marked]) for r in recorded])
    change = report.interval((shares - plain)[np.newaxis], "+.1f")
    own = [[[*request.messages, each[request]] for request in recorded] for each in marked]
    bare = [[convert_to_openai_messages(messages) for messages in log] for log in own]
    p_values = [
        ", ".join(f"{verify(log, key).p_value:.0e}" for log, key in zip(logs, keys, strict=True))
        for logs in (own, bare)
    ]
    header = ["Live", "Calls", "Success, %", "Change", "Each key's p: trace", "Bare log"]
    rows = [
        [UNMARKED, sum(map(len, recorded.values())), f"{plain.mean():.1f}", "", "", ""],
        [DEFAULT, sum(map(len, marked)), f"{shares.mean():.1f}", change, *p_values],
    ]
    return report.table(header, rows)


def _answers(
    study: Study, seed: int, requests: list[task.Request]
) -> dict[task.Request, AIMessage]:
    model = study.model, study.base_url
    marked = Watermark(seeded_key(seed)).wrap(task.chat_model(*model))
    agent = marked.bind_tools(task.DEFINITIONS, tool_choice="required")

    def answer(request: task.Request) -> AIMessage:
        cache = Cache(study.folder / "live.db")  # A connection serves only one thread.
        return cache.get((model, seed, request), agent.invoke, request.messages)

    with ThreadPoolExecutor(_AT_ONCE) as pool:
        return dict(zip(requests, pool.map(answer, requests), strict=True))


def _call(answer: AIMessage) -> tuple[str, Any] | None:
    return next(((call["name"], call["args"]) for call in answer.tool_calls), None)


def _percent(request: task.Request, calls: list[tuple[str, Any] | None]) -> float:
    """An answer without a call fails."""
    return 100 * fmean(call is not None and request.met_by(*call) for call in calls)


def _found(study: Study, method: Method) -> NDArray[np.float64]:
    """Percentages: a row for each key, a column for each request."""
    agent, sizes, requests = replay.search(), study.sizes, list(task.recorded())

    def by_request(seed: int) -> list[float]:
        trial, calls = replay.Trial(agent, method, seed), sizes.rounds * len(requests)
        trial.log(calls)
        met = Counter(s.request for s, *call in trial.played[:calls] if s.request.met_by(*call))
        return [100 * met[request] / sizes.rounds for request in requests]

    name = "success", method.encoder, agent.name, sizes.rounds
    return np.array([study.scores.get((name, n), by_request, n) for n in range(sizes.trials)])
