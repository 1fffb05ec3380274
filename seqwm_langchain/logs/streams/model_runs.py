"""Sorting out model runs: which are the agent's turns, and which are copies, drafts or hidden."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

from seqwm_langchain.logs.extract import Place, Sighting


def in_order(runs: Iterable[Sighting]) -> list[Sighting]:
    """By time, or where an export has none, by how far the conversation has come."""
    return sorted(
        runs, key=lambda run: (run.place.time, len(run.history), run.place.time and run.place.run)
    )


def merged(one: Sighting, other: Sighting) -> Sighting:
    """Two records of one run as one, such as its `post` and its `patch`."""
    asked, rest = (one, other) if one.request or one.history else (other, one)
    asked.place = Place(
        *[own or others for own, others in zip(asked.place, rest.place, strict=True)]
    )
    asked.offered = asked.offered or rest.offered
    asked.output = asked.output or rest.output
    asked.hidden = asked.hidden and rest.hidden
    asked.blind &= rest.blind
    asked.exact |= rest.exact
    asked.structured |= rest.structured
    return asked


def share_threads(runs: Collection[Sighting]) -> None:
    """A server that keeps the thread names it only from the second request on."""
    if all(run.place.thread for run in runs):
        return
    threads = defaultdict(set)
    for run in runs:
        if run.place.thread:
            threads[run.place.trace, run.place.agent[1]].add(run.place.thread)
    for run in runs if threads else ():
        if len(own := threads[run.place.trace, run.place.agent[1]]) == 1:
            run.place = run.place._replace(thread=next(iter(own)))


def own_turns(runs: dict[str, Sighting]) -> list[Sighting]:
    """One run for each turn, in order. `runs` are by id."""
    left_out = {run for run, sighting in runs.items() if sighting.structured}
    children = defaultdict(list)
    for run, sighting in runs.items():
        if sighting.place.parent in runs:
            children[sighting.place.parent].append(run)
    for parent, inner in children.items():
        if _speaks_for(runs[parent], [runs[run] for run in inner]):
            left_out.update(inner)
        else:
            left_out.add(parent)
    return _without_copies(in_order(each for run, each in runs.items() if run not in left_out))


def hidden_turns(runs: list[Sighting]) -> Counter[str]:
    """The hidden outputs that no later input shows, by reason. The run after one gets a gap."""
    hidden: Counter[str] = Counter()
    waiting: defaultdict[object, list[str]] = defaultdict(list)
    for run in runs if any(run.hidden for run in runs) else ():
        reasons = waiting[run.place.agent]
        if run.history:
            reasons.clear()
        elif run.output and reasons:
            run.after_gap = run.blind or run.midway
            hidden.update(reasons)
            reasons.clear()
        if run.hidden:
            reasons.append(run.hidden)
    return hidden + Counter(reason for reasons in waiting.values() for reason in reasons)


def _speaks_for(parent: Sighting, children: list[Sighting]) -> bool:
    """Whether a run's children are its drafts or copies, rather than the steps of an agent."""
    if (parent.exact and not parent.hidden) or parent.structured:
        return True
    outputs = {child.output.key for child in children if child.output}
    if parent.output:
        return len(outputs) <= 1 and all(
            len(c.history) <= len(parent.history) for c in children if c.output
        )
    return not outputs and not any(child.history for child in children) and not parent.hidden


def _without_copies(runs: list[Sighting]) -> list[Sighting]:
    """Leave out what a second instrumentation recorded of the same request."""
    if all(run.exact for run in runs):
        return runs
    left_out: set[int] = set()
    by_call: dict[object, Sighting] = {}
    marked: defaultdict[object, list[Sighting]] = defaultdict(list)
    for run in runs:
        if run.output and run.output.stamp:
            marked[run.request, len(run.history)].append(run)
    for run in runs:
        if not (output := run.output):
            continue
        rivals = (
            ()
            if output.stamp or run.place.task
            else marked.get((run.request, len(run.history)), ())
        )
        if any(_during(run.place, each.place) for each in rivals):  # What the marker sampled.
            left_out.add(id(run))
            continue
        handle = output.ids if output.is_unique else (run.place.trace, output.key)
        twin = by_call.setdefault(handle, run)
        if twin is not run and _is_copy(run, twin):
            best, other = sorted((twin, run), key=_richness, reverse=True)
            left_out.add(id(other))
            by_call[handle] = best
        else:
            by_call[handle] = run
    return [run for run in runs if id(run) not in left_out]


def _is_copy(run: Sighting, twin: Sighting) -> bool:
    own, other = run.place, twin.place
    if own.task and other.task and own.task != other.task:
        return False
    if run.output and run.output.is_unique:
        is_same_step = not run.history or not twin.history or len(run.history) == len(twin.history)
        return _during(own, other) or (own.trace == other.trace and is_same_step)
    return own.agent == other.agent and _during(own, other)


def _during(place: Place, other: Place) -> bool:
    return bool(place.end) and other.time <= place.time and place.end <= other.end


def _richness(run: Sighting) -> tuple[bool, bool, int, bool]:
    return (
        bool(run.output and run.output.stamp),
        bool(run.place.task),
        len(run.history),
        not run.blind,
    )
