"""The last fallback: streams made of the tools that ran."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Container, Iterable
from itertools import groupby

from seqwm_langchain.core.actions import Stream, Turn
from seqwm_langchain.logs.extract import Conversation, is_random
from seqwm_langchain.logs.extract import ToolRun as ToolRun


def distinct(runs: Iterable[ToolRun]) -> list[ToolRun]:
    """In order of time. A tool that ran again on a resume, or was traced twice, counts once."""
    ordered = sorted(runs, key=lambda run: (run.origin.time, run.origin.time and run.origin.run))
    names = {run.origin.run: run.action.name for run in ordered if run.origin.run}
    once: dict[object, ToolRun] = {}
    for index, run in enumerate(ordered):
        origin = run.origin
        if origin.task:
            once.setdefault((origin.agent, origin.task, run.call_id, run.action), run)
        elif names.get(origin.parent) != run.action.name:
            by_call: object = run.call_id and (origin.trace, run.call_id, run.action)
            twin = once.get(by_call)
            is_later = twin and "" < twin.origin.end < origin.end
            if is_later and not is_random(run.call_id, run.action.name):
                by_call = None  # Such an id comes again for another call.
            once.setdefault(by_call or origin.run or index, run)
    return list(once.values())


def sort_out(
    ran: list[ToolRun],
    ids: set[str],
    names: dict[str, set[str]],
    asking: Container[object],
    made: Container[object],
    traces: set[str],
) -> defaultdict[str, list[ToolRun]]:
    """The runs that a model `asked` for, and those that are `bare`, `missing` or `unexplained`.

    Args:
        ids: The ids of the calls that were read. `made` has their actions.
        names: Their tools, by trace and by thread.
        asking: The agents that made them.
        traces: The traces with model runs.
    """
    by_id = {run.origin.trace for run in ran if run.call_id in ids}
    # Without a span around them, tools and the model that called them get a trace each.
    traces = traces | {r.origin.trace for r in ran if r.call_id not in ids and r.action not in made}

    def kind(run: ToolRun) -> str:
        origin, own = run.origin, run.call_id
        if names and not (origin.parent or origin.thread or origin.trace != origin.run):
            return ""  # It names no trace or parent, so it may belong to any conversation.
        if not (shown := names.get(origin.trace, set()) | names.get(origin.thread, set())):
            return "bare" if origin.trace in traces else ""
        if (own in ids) if own and origin.trace in by_id else (run.action.name in shown):
            return "asked"
        is_bare = origin.scope and origin.agent not in asking
        return "unexplained" if not own else "bare" if is_bare else "missing"

    kinds = defaultdict(list)
    for run in ran:
        kinds[kind(run)].append(run)
    return kinds


def surplus(runs: Iterable[ToolRun], conversations: Iterable[Conversation]) -> int:
    """How many more times tools ran, each time with other arguments, than they were called."""
    ran, called = defaultdict(set), defaultdict(set)
    for run in runs:
        if run.action.digest and not run.call_id:
            ran[run.origin.trace, run.action.name].add(run.action.digest)
    for each in conversations if ran else ():
        for name, digest in (call for turn in each.turns for call in turn.calls):
            called[each.origin.trace, name].add(digest)
    known = (key for key in ran if called[key] and None not in called[key])
    return sum(max(0, len(ran[key]) - len(called[key])) for key in known)


def not_among(runs: list[ToolRun], others: Iterable[ToolRun]) -> list[ToolRun]:
    """Without those that a second tracer recorded of `others`, in a trace of its own."""
    times = defaultdict(list)
    for other in sorted(others, key=lambda run: run.origin.time):
        times[other.action].append(other.origin)

    def is_copy(run: ToolRun) -> bool:
        own, origins = run.origin, times[run.action]
        begun = bisect_right(origins, own.end, key=lambda origin: origin.time)
        last = origins[begun - 1] if begun else own
        return own.trace != last.trace and own.time <= last.end

    return [run for run in runs if not (run.origin.end and is_copy(run))]


def streams_of(runs: Iterable[ToolRun]) -> list[Stream]:
    """One stream for each agent, with one turn for each graph step."""
    agents = defaultdict(list)
    for run in runs:
        agents[run.origin.agent].append(run)
    return [Stream(own[0].origin.label, None, _turns(own)) for own in agents.values()]


def cost(streams: list[Stream]) -> str:
    """The warning that goes with such streams."""
    lost = "Rejected calls are missing, and parallel ones may be out of order."
    if all(call.digest is None for each in streams for turn in each.turns for call in turn.calls):
        lost += " Without arguments only names can be tested, which takes far more calls."
    return (
        f"{len(streams):,} of the streams show no model output or messages, so their calls "
        f"were read from tool runs. {lost} Export with inputs and outputs if you can."
    )


def _turns(runs: list[ToolRun]) -> list[Turn]:
    steps = groupby(runs, lambda run: id(run) if run.step is None else (run.origin.trace, run.step))
    ordered = (sorted(step, key=lambda run: run.slot) for _, step in steps)
    return [Turn(tuple(run.action for run in step)) for step in ordered]
