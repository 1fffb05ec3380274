"""The last fallback: streams made of the tools that ran."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby

from seqwm_langchain.core.actions import Stream, Turn
from seqwm_langchain.logs.extract import Sighting, ToolRun, is_random


def distinct(runs: Iterable[ToolRun]) -> list[ToolRun]:
    """In order of time. A tool that ran again on a resume, or was traced twice, counts once."""
    ordered = sorted(runs, key=lambda run: (run.place.time, run.place.time and run.place.run))
    names = {run.place.run: run.action.name for run in ordered if run.place.run}
    once: dict[object, ToolRun] = {}
    for index, run in enumerate(ordered):
        place = run.place
        if place.task:
            once.setdefault((place.agent, place.task, run.call_id, run.action), run)
        elif names.get(place.parent) != run.action.name:
            by_call: object = run.call_id and (place.trace, run.call_id, run.action)
            twin = once.get(by_call)
            is_later = twin and "" < twin.place.end < place.end
            if is_later and not is_random(run.call_id, run.action.name):
                by_call = None  # Such an id comes again for another call.
            once.setdefault(by_call or place.run or index, run)
    return list(once.values())


def surplus(runs: Iterable[ToolRun], sightings: Iterable[Sighting]) -> int:
    """How many more times tools ran, each time with other arguments, than they were called."""
    ran, called = defaultdict(set), defaultdict(set)
    for run in runs:
        if run.action.digest and not run.call_id:
            ran[run.place.trace, run.action.name].add(run.action.digest)
    for sighting in sightings if ran else ():
        for reply in sighting.replies:
            for name, digest in reply.calls:
                called[sighting.place.trace, name].add(digest)
    known = (key for key in ran if called[key] and None not in called[key])
    return sum(max(0, len(ran[key]) - len(called[key])) for key in known)


def not_among(runs: list[ToolRun], others: Iterable[ToolRun]) -> list[ToolRun]:
    """Without those that a second tracer recorded of `others`, in a trace of its own."""
    times = defaultdict(list)
    for other in sorted(others, key=lambda run: run.place.time):
        times[other.action].append(other.place)

    def is_copy(run: ToolRun) -> bool:
        own, places = run.place, times[run.action]
        begun = bisect_right(places, own.end, key=lambda place: place.time)
        return (
            bool(begun)
            and own.trace != places[begun - 1].trace
            and own.time <= places[begun - 1].end
        )

    return [run for run in runs if not (run.place.end and is_copy(run))]


def streams_of(runs: Iterable[ToolRun]) -> list[Stream]:
    """One stream for each agent, with one turn for each graph step."""
    agents = defaultdict(list)
    for run in runs:
        agents[run.place.agent].append(run)
    return [Stream(own[0].place.label, None, _turns(own)) for own in agents.values()]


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
    steps = groupby(runs, lambda run: id(run) if run.step is None else (run.place.trace, run.step))
    return [
        Turn(tuple(run.action for run in sorted(step, key=lambda run: run.slot)))
        for _, step in steps
    ]
