"""Joining sightings into streams: across runs and files, by thread, with each call counted once."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby

from seqwm_langchain.core.actions import Stream, Turn
from seqwm_langchain.logs.findings import Findings, Link, Place, Reply, Sighting, ToolRun
from seqwm_langchain.logs.tree import Tree

_DEEPEST_RUN = 100  # It also ends a circle of parents.


class Weaver:
    """Gathers runs and transcripts, and falls back from model runs to messages to tool runs.

    Attributes:
        warnings: What the fallbacks cost, once `links` and `tool_streams` have run.
    """

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._model_runs: dict[str, Sighting] = {}
        self._chain_runs: list[Sighting] = []
        self._transcripts: list[Sighting] = []
        self._tool_runs: list[ToolRun] = []
        self._parents: dict[str, str] = {}
        self._replies: dict[tuple[str, str | None, str | None], Reply] = {}
        self._covered: set[str] = set()
        self._unnamed: Counter[str] = Counter()

    def add(self, found: Findings, name: str) -> None:
        """Take the findings of a part of the input called `name`. Parts come in order."""
        for sighting in (*found.model_runs, *found.chain_runs, *found.transcripts):
            sighting.history = tuple(map(self._shared, sighting.history))
            sighting.output = sighting.output and self._shared(sighting.output)
            if not sighting.place.trace and not sighting.place.run:
                sighting.place = sighting.place._replace(trace=self.next_name(name))
        for sighting in found.model_runs:
            run = sighting.place.run or self.next_name("")
            twin = self._model_runs.get(run)
            self._model_runs[run] = _merged(twin, sighting) if twin else sighting
        self._chain_runs += found.chain_runs
        self._transcripts += found.transcripts
        self._tool_runs += found.tool_runs
        self._parents |= found.parents

    def next_name(self, name: str) -> str:
        """A name for the next conversation in an input that gives it none."""
        self._unnamed[name] += 1
        return name if self._unnamed[name] == 1 and name else f"{name} #{self._unnamed[name]}"

    def links(self) -> Iterator[Link]:
        """Every turn that a model run or a message shows."""
        for run in (*self._model_runs.values(), *self._chain_runs):
            run.place = self._in_trace(run.place)
        whole = {r.place.trace for r in self._model_runs.values() if r.answered and not r.blind}
        chain_runs = [run for run in self._chain_runs if run.place.trace not in whole]
        # Without its inputs a model run lacks the request, which its agent's messages show.
        told = {(run.place.trace, run.place.agent) for run in chain_runs}
        model_runs = [
            run
            for run in _without_drafts(self._model_runs)
            if not (run.blind and _is_bare(run) and (run.place.trace, run.place.agent) in told)
        ]
        sightings = [*model_runs, *chain_runs, *self._transcripts]
        for sighting in sightings:
            if sighting.history or sighting.output:
                self._covered.update((sighting.place.agent[0], sighting.place.trace))
        is_stamped = all(reply.stamp for reply in self._replies.values())
        if is_stamped and not any(sighting.prompts for sighting in sightings):
            return _stamps(sightings)
        return self._placed(model_runs, chain_runs)

    def _placed(self, model_runs: list[Sighting], chain_runs: list[Sighting]) -> Iterator[Link]:
        tree, weakened = Tree(), set()
        for sighting in sorted(model_runs, key=_order):
            yield from tree.grow(sighting)
        for sighting in sorted(chain_runs, key=_order):
            for link in tree.grow(sighting):
                if not link.scheme:
                    weakened.add(sighting.place.trace)
                yield link
        for sighting in self._transcripts:
            yield from tree.grow(sighting)
        if weakened:
            self.warnings.append(
                f"{len(weakened):,} of the traces show no model run in full, so their calls were "
                "read from messages. Those can lack the tool lists, and any call that a summary "
                "replaced."
            )

    def tool_streams(self) -> list[Stream]:
        """The conversations that only tool runs show. Call it after `links`."""
        agents = defaultdict(list)
        bare = []
        for run in self._tool_runs:
            # A run that names no trace or parent may belong to any of the conversations.
            if run.place.trace or run.place.parent:
                run = run._replace(place=self._in_trace(run.place))
            elif self._covered and not run.place.thread:
                continue
            if self._covered.isdisjoint((run.place.thread, run.place.trace)):
                bare.append(run)
        for run in sorted(bare, key=lambda run: run.place[:2]):
            agents[run.place.agent].append(run)
        streams = [Stream(runs[0].place.label, None, _turns(runs)) for runs in agents.values()]
        if streams:
            cost = "Rejected calls are missing, and parallel ones may be out of order."
            if all(run.action.digest is None for run in bare):
                cost += (
                    " Without arguments only the tilt can be tested, which takes far more calls."
                )
            self.warnings.append(
                f"{len(streams):,} of the streams show no model output or messages, so their calls "
                f"were read from tool runs. {cost} Export with inputs and outputs if you can."
            )
        return streams

    def _in_trace(self, place: Place) -> Place:
        """`place` with its trace, which is its farthest known ancestor if it names none."""
        if place.trace:
            return place
        root = place.parent or place.run
        for _ in range(_DEEPEST_RUN):
            if root not in self._parents:
                break
            root = self._parents[root]
        return place._replace(trace=root)

    def _shared(self, reply: Reply) -> Reply:
        """One copy of a reply that many parts repeat."""
        turn = reply.stamp.turn if reply.stamp else None
        return self._replies.setdefault((reply.key, reply.message_id, turn), reply)


def _stamps(sightings: list[Sighting]) -> Iterator[Link]:
    """The turns of a log in which each reply says where it belongs. Equal replies are shared."""
    earlier = {id(reply): reply for sighting in sightings for reply in sighting.history}
    for sighting in sightings:
        if sighting.output and (stamp := sighting.output.stamp):
            earlier.pop(id(sighting.output), None)
            yield stamp if stamp.offered else stamp._replace(offered=sighting.offered)
    yield from (reply.stamp for reply in earlier.values() if reply.stamp)


def _order(run: Sighting) -> tuple[str, int, str]:
    """By time, or where an export has none, by how far the conversation has come."""
    return run.place.time, len(run.history), run.place.run


def _is_bare(run: Sighting) -> bool:
    return not (run.output and run.output.stamp)


def _merged(one: Sighting, other: Sighting) -> Sighting:
    """Two records of one run as one, such as its `post` and its `patch`."""
    asked, rest = (one, other) if one.request or one.history else (other, one)
    asked.place = Place(
        *[own or others for own, others in zip(asked.place, rest.place, strict=True)]
    )
    asked.offered = asked.offered or rest.offered
    asked.output = asked.output or rest.output
    asked.blind &= rest.blind
    asked.answered |= rest.answered
    asked.structured |= rest.structured
    return asked


def _without_drafts(runs: dict[str, Sighting]) -> list[Sighting]:
    """Leave out structured output, and the runs that a wrapping model made on its way."""
    return [run for run in runs.values() if not run.structured and run.place.parent not in runs]


def _turns(runs: Iterable[ToolRun]) -> list[Turn]:
    """One turn for each graph step. A tool that ran again on a resume or a retry counts once."""
    once: dict[object, ToolRun] = {}
    for index, run in enumerate(runs):
        task = run.place.task
        identity = (task, run.call_id, run.action) if task else run.place.run or index
        once.setdefault(identity, run)
    steps = groupby(
        once.values(), lambda run: id(run) if run.step is None else (run.place.trace, run.step)
    )
    return [
        Turn(tuple(run.action for run in sorted(step, key=lambda run: run.slot)))
        for _, step in steps
    ]
