"""Sorting out model runs: which are the agent's turns, and which are copies, drafts or hidden."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

from msgspec.structs import astuple, replace

from seqwm_langchain.logs.extract import Conversation, ModelTurn, Origin


def in_order(runs: Iterable[Conversation]) -> list[Conversation]:
    """By time, or where an export has none, by how far the conversation has come."""
    return sorted(
        runs, key=lambda r: (r.origin.time, len(r.history), r.origin.time and r.origin.run)
    )


def merged(one: Conversation, other: Conversation) -> Conversation:
    """Two records of one run as one, such as its `post` and its `patch`."""
    asked, rest = (one, other) if one.request or one.history else (other, one)
    pairs = zip(astuple(asked.origin), astuple(rest.origin), strict=True)
    asked.origin = Origin(*[own or others for own, others in pairs])
    asked.offered = asked.offered or rest.offered
    asked.output = asked.output or rest.output
    asked.hidden = asked.hidden and rest.hidden
    asked.blind &= rest.blind
    asked.exact |= rest.exact
    asked.structured |= rest.structured
    return asked


def share_threads(runs: Collection[Conversation]) -> None:
    """A server that keeps the thread names it only from the second request on."""
    if all(run.origin.thread for run in runs):
        return
    threads = defaultdict(set)
    for run in runs:
        if run.origin.thread:
            threads[run.origin.trace, run.origin.agent[1]].add(run.origin.thread)
    for run in runs if threads else ():
        if len(own := threads[run.origin.trace, run.origin.agent[1]]) == 1:
            [run.origin.thread] = own


def adopt_stamps(runs: Iterable[Conversation], stamped: list[tuple[str, ModelTurn]]) -> None:
    """Some tracers keep a message's stamp only in the output of the graph step around it."""
    stamps: dict[object, object] = {}
    for trace, turn in stamped:
        if stamps.setdefault((trace, turn.key), turn.stamp) != turn.stamp:
            stamps[trace, turn.key] = None  # Ids were reused, so it could be either.
    for run in runs if stamps else ():
        output = run.output
        if output and not output.stamp and (stamp := stamps.get((run.origin.trace, output.key))):
            run.output = replace(output, stamp=stamp)


def own_turns(runs: dict[str, Conversation]) -> list[Conversation]:
    """One run for each turn, in order. `runs` are by id."""
    left_out = {run for run, conversation in runs.items() if conversation.structured}
    children = defaultdict(list)
    for run, conversation in runs.items():
        if conversation.origin.parent in runs:
            children[conversation.origin.parent].append(run)
    for parent, inner in children.items():
        if _speaks_for(runs[parent], [runs[run] for run in inner]):
            left_out.update(inner)
        else:
            left_out.add(parent)
    return _without_copies(in_order(each for run, each in runs.items() if run not in left_out))


def needed_steps(
    runs: list[Conversation], steps: list[Conversation], every_run: Iterable[Conversation]
) -> list[Conversation]:
    """The conversations in other spans, unless their trace's model runs show all of them."""
    whole = {run.origin.trace for run in runs if run.output and not run.blind}
    traces = {step.origin.trace for step in steps} & whole
    shown = (turn for run in runs if run.origin.trace in traces for turn in run.turns)
    ids = {own for turn in shown for own in turn.ids if own}
    schemas = {run.output.key for run in every_run if run.structured and run.output}

    def is_needed(step: Conversation) -> bool:
        is_known = [not ids.isdisjoint(turn.ids) for turn in step.history if turn.calls]
        goes_further = step.origin.trace not in whole or (any(is_known) and not is_known[-1])
        return goes_further and not schemas.issuperset(turn.key for turn in step.history)

    return list(filter(is_needed, steps))


def not_retold(runs: list[Conversation], steps: list[Conversation]) -> list[Conversation]:
    """Without its inputs a model run lacks the request, which its agent's messages show."""
    told = {(step.origin.trace, turn.calls) for step in steps for turn in step.history}
    blind = ((run, run.output) for run in runs if run.blind and run.output)
    retold = {id(r) for r, own in blind if not own.stamp and (r.origin.trace, own.calls) in told}
    return [run for run in runs if id(run) not in retold]


def hidden_turns(runs: list[Conversation]) -> Counter[str]:
    """The hidden outputs that no later input shows, by reason. The run after one gets a gap."""
    hidden: Counter[str] = Counter()
    waiting: defaultdict[object, list[str]] = defaultdict(list)
    for run in runs if any(run.hidden for run in runs) else ():
        reasons = waiting[run.origin.agent]
        if run.history:
            reasons.clear()
        elif run.output and reasons:
            run.after_gap = run.blind or run.midway
            hidden.update(reasons)
            reasons.clear()
        if run.hidden:
            reasons.append(run.hidden)
    return hidden + Counter(reason for reasons in waiting.values() for reason in reasons)


def _speaks_for(parent: Conversation, children: list[Conversation]) -> bool:
    """Whether a run's children are its drafts or copies, rather than the steps of an agent."""
    if (parent.exact and not parent.hidden) or parent.structured:
        return True
    outputs = {child.output.key for child in children if child.output}
    if parent.output:
        longest = max((len(child.history) for child in children if child.output), default=0)
        return len(outputs) <= 1 and longest <= len(parent.history)
    return not outputs and not any(child.history for child in children) and not parent.hidden


def _without_copies(runs: list[Conversation]) -> list[Conversation]:
    """Leave out what a second instrumentation recorded of the same request."""
    if all(run.exact for run in runs):
        return runs
    left_out = _drafts(runs)
    by_call: dict[object, Conversation] = {}
    for run in runs:
        if not (output := run.output) or id(run) in left_out:
            continue
        handle = output.ids if output.is_unique else (run.origin.trace, output.key)
        twin, by_call[handle] = by_call.get(handle), run
        if twin and _is_copy(run, twin):
            by_call[handle], other = sorted((twin, run), key=_richness, reverse=True)
            left_out.add(id(other))
    return [run for run in runs if id(run) not in left_out]


def _drafts(runs: list[Conversation]) -> set[int]:
    """The `id` of each run that the marker made while it chose another run's output."""
    marked = defaultdict(list)
    for run in runs:
        if run.output and run.output.stamp:
            marked[run.request, len(run.history)].append(run.origin)
    bare = (run for run in runs if run.output and not run.output.stamp and not run.origin.task)
    near = ((run, marked.get((run.request, len(run.history)), ())) for run in bare)
    return {id(run) for run, others in near if any(_during(run.origin, each) for each in others)}


def _is_copy(run: Conversation, twin: Conversation) -> bool:
    own, other = run.origin, twin.origin
    if own.task and other.task and own.task != other.task:
        return False
    if run.output and run.output.is_unique:
        is_same_step = not run.history or not twin.history or len(run.history) == len(twin.history)
        return _during(own, other) or (own.trace == other.trace and is_same_step)
    return own.agent == other.agent and _during(own, other)


def _during(origin: Origin, other: Origin) -> bool:
    return bool(origin.end) and other.time <= origin.time and origin.end <= other.end


def _richness(run: Conversation) -> tuple[bool, bool, int, bool]:
    is_stamped = bool(run.output and run.output.stamp)
    return is_stamped, bool(run.origin.task), len(run.history), not run.blind
