"""The last fallback: streams made of the tools that ran."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby

from seqwm_langchain.core.actions import Stream, Turn
from seqwm_langchain.logs.extract import ToolRun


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
            by_call = run.call_id and (place.trace, run.call_id, run.action)
            once.setdefault(by_call or place.run or index, run)
    return list(once.values())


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
