"""How many calls like a trace's it takes to detect the mark four times in five."""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from seqwm_langchain.core.actions import digest
from seqwm_langchain.detection import views
from seqwm_langchain.detection.power import ENOUGH
from seqwm_langchain.detection.scores import weights
from seqwm_langchain.detection.scores.null import Null
from seqwm_langchain.detection.scores.weights import Floats, Table
from seqwm_langchain.detection.statistic import HABITUAL, combined
from seqwm_langchain.matching.verdict import COST_OF_RULES
from seqwm_langchain.verification.assessment.model_calls import ModelCall, Weights, shares
from seqwm_langchain.verification.assessment.replay import by_counts

MOST_CALLS = 100_000
_TRIALS = 400
_NO_ARGUMENTS = digest({})
_UNKEYED = np.diff(weights.DRAW_EDGES)


def size(calls: Iterable[ModelCall]) -> int:
    """How many calls a verifier reads: tool calls, and the answers that are drawn."""
    return sum(call.actions or bool(call.arguments) for call in calls)


def in_own_trace(calls: Sequence[ModelCall], alpha: float) -> int | None:
    """With the candidates at hand, the p-value is the chance of winning every keyed draw."""
    return _until(calls, lambda call: call.keyed, -math.log(alpha))


def against_trace(calls: Sequence[ModelCall], alpha: float) -> int | None:
    """A copy is found by fresh draws too, and by a tool draw only where its losers were written."""
    goal = COST_OF_RULES - math.log(alpha)
    return _until(calls, lambda c: (c.tools if by_counts(c) else {}, c.arguments), goal)


def in_bare_log(calls: Sequence[ModelCall], alpha: float, rounds: int) -> int | None:
    """Simulate the verifier's two totals, in the view that suits this agent best.

    Args:
        rounds: How many times over `calls` holds the trace.
    """
    turns = [call for call in calls if call.actions]
    if not any(len(each) > 1 for call in turns for each in call.keyed):
        return None
    times = Counter(call.digest for call in turns)
    habits = {each for each, count in times.items() if count >= HABITUAL * rounds}
    # A repeated context adds a keyed value, and so noise, only with arguments that are new in it.
    whole = [call for call in turns if "call" not in call.fresh or call.digest not in habits]
    whole, tested = whole or turns, []
    for end in (math.inf, *views.band_ends(np.array([call.position for call in whole]))):
        tested.append(every := [call for call in whole if call.position < end])
        if 0 < len(first := [c for c in every if not c.fresh]) <= views.FIRST_USES * len(every):
            tested.append(first)
    prices, found = views.prices(len(tested)), list[int | None]()
    for number, view in enumerate(tested):
        fewest = math.ceil(views.FEWEST_TURNS * size(calls) / len(view)) if number else 1
        power = _bare_power(view, habits, size(calls), alpha / prices[number])
        found.append(_least(power, fewest, min(filter(None, found), default=MOST_CALLS)))
    return min(filter(None, found), default=None)


def _until(
    calls: Sequence[ModelCall], draws: Callable[[ModelCall], Iterable[Weights]], goal: float
) -> int | None:
    """Make the `draws`, and count the calls until ln(1 / the winner's chance) adds up to `goal`."""
    rng, grouped = random.Random(0), defaultdict(list)
    for call in calls:
        won = [rng.choices(shares(each), shares(each))[0] for each in draws(call) if each]
        grouped[call.conversation].append((size([call]), -math.log(math.prod(won))))
    conversations = rng.sample(list(grouped.values()), len(grouped))
    steps = [(0, 0.0), *[step for own in 2 * conversations for step in own]]
    read, evidence = np.array(steps).cumsum(axis=0).T
    if (whole := evidence[len(calls)]) < 1e-6:
        return None
    # Start at each conversation in turn, and go round as often as it takes.
    starts = np.cumsum([0, *map(len, conversations[:-1])])
    laps, rest = divmod(goal, whole)
    ends = evidence.searchsorted(evidence[starts] + rest - 1e-9).clip(starts, None)
    needed = laps * read[len(calls)] + np.quantile(read[ends] - read[starts], ENOUGH)
    return max(1, math.ceil(needed)) if needed <= MOST_CALLS else None


def _bare_power(
    view: Sequence[ModelCall], habits: set[str | None], calls: int, alpha: float
) -> Callable[[int], float]:
    """The chance of a detection, by the number of calls of which `view` keeps its share."""
    # For each level of score: how many of its keyed inputs are expected in each bin of u.
    bins: defaultdict[int, Floats] = defaultdict(lambda: np.zeros(len(_UNKEYED)))
    for call in view:
        if "tool" not in call.fresh:
            bins[weights.UNKNOWN] += _winners_u(call.tools)
        if call.digest != _NO_ARGUMENTS:
            level = weights.HABIT if call.digest in habits else weights.ARGUMENTS
            bins[level] += _winners_u(call.keyed[1])

    def p_values(levels: list[int], number: int, rng: np.random.Generator) -> Floats:
        counts = [max(1, round(bins[level].sum() * number / calls)) for level in levels]
        tables = [weights.draw_table(level) for level in levels]
        marked = [
            Table(t.units, bins[k] / bins[k].sum()) for t, k in zip(tables, levels, strict=True)
        ]
        scores = Null(zip(marked, counts, strict=True)).sample(_TRIALS, rng)
        null = Null(zip(tables, counts, strict=True))
        if alpha > 1e-9:
            return null.survival(scores)
        known = np.quantile(scores, np.linspace(0, 1, 9)).round()
        tails = [math.log(null.tail(int(score)).p_value) for score in known]
        return np.asarray(np.exp(np.interp(scores, known, tails)))

    def power(number: int) -> float:
        rng = np.random.default_rng(0)
        totals = bins.keys() & {weights.UNKNOWN}, bins.keys() - {weights.UNKNOWN}
        found = [p_values(sorted(levels), number, rng) for levels in totals if levels]
        if len(found) == 2:
            found = [combined(*found)]
        return float((found[0] <= alpha).mean()) if found else 0.0

    return power


def _winners_u(candidates: Weights) -> Floats:
    if len(candidates) < 2:
        return _UNKEYED
    chances = np.array(shares(candidates))
    return np.asarray(chances @ np.diff(weights.DRAW_EDGES ** (1 / chances[:, None])))


def _least(power: Callable[[int], float], low: int, high: int) -> int | None:
    """The fewest calls from `low` to `high` that have enough power, to within a twentieth."""
    reach = low
    while reach < high and power(reach) < ENOUGH:
        low, reach = reach + 1, min(4 * reach, high)
    if reach > high or (reach == high and power(high) < ENOUGH):
        return None
    while reach > 1.05 * low:
        middle = math.isqrt(low * reach)
        low, reach = (low, middle) if power(middle) >= ENOUGH else (middle + 1, reach)
    return reach
