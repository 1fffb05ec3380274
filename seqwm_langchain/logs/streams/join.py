"""The one place where what all inputs showed is joined."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.logs.extract import Extract, Place, PlacedTurn, Reply, Sighting, ToolRun
from seqwm_langchain.logs.problems import MISSING_CALLS
from seqwm_langchain.logs.streams import model_runs, tool_runs
from seqwm_langchain.logs.streams.placing import TurnTree

_DEEPEST_SPAN = 100  # It also ends a circle of parents.


class Joiner:
    """Gathers extracts. Calls come from model runs, or else from messages, or else from tool runs.

    Attributes:
        streams: Once `turns` has ended, the streams that only tool runs show.
        unread: By then, the calls and turns that were not read, by reason.
        warnings: By then, what the fallbacks cost.
    """

    def __init__(self) -> None:
        self.streams: list[Stream] = []
        self.unread: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._all = Extract()
        self._model_runs: dict[str, Sighting] = {}
        self._replies: dict[object, Reply] = {}
        self._unnamed: Counter[str] = Counter()
        self._used: list[Sighting] = []

    def add(self, extract: Extract, name: str) -> None:
        """Take a part of the input called `name`. Parts come in order."""
        sightings = (*extract.model_runs, *extract.step_runs, *extract.transcripts)
        replies = {id(reply): reply for sighting in sightings for reply in sighting.replies}
        shared = {own: self._shared(reply) for own, reply in replies.items()}
        for sighting in sightings:
            sighting.history = tuple([shared[id(reply)] for reply in sighting.history])
            sighting.output = sighting.output and shared[id(sighting.output)]
            if not sighting.place.trace and not sighting.place.run:
                sighting.place = sighting.place._replace(trace=self.next_name(name))
        for sighting in extract.model_runs:
            run = sighting.place.run or self.next_name("")
            twin = self._model_runs.get(run)
            self._model_runs[run] = model_runs.merged(twin, sighting) if twin else sighting
        self._all.step_runs += extract.step_runs
        self._all.transcripts += extract.transcripts
        self._all.tool_runs += extract.tool_runs
        self._all.stamps += extract.stamps
        self._all.strays += extract.strays
        self._all.parents |= extract.parents
        self._all.threads |= extract.threads

    def next_name(self, name: str) -> str:
        """A name for the next conversation in an input that gives it none."""
        self._unnamed[name] += 1
        return name if self._unnamed[name] == 1 and name else f"{name} #{self._unnamed[name]}"

    def turns(self) -> Iterator[PlacedTurn]:
        """Every turn that a model run or a message shows."""
        # 1. Give each span its trace, thread and agent, and each turn one run and its stamp.
        for run in (*self._model_runs.values(), *self._all.step_runs):
            run.place = self._located(run.place)
        model_runs.share_threads(self._model_runs.values())
        self._adopt_stamps()
        runs = model_runs.own_turns(self._model_runs)
        settled = {run.place.trace for run in runs if run.settles_trace}

        # 2. Fall back on the messages in other spans, and then on tool runs.
        steps = self._needed_steps(runs)
        runs = _not_retold(runs, steps)
        self._used = [*runs, *steps, *self._all.transcripts]
        ran = [run for run in self._all.tool_runs if run.place.trace not in settled]
        ran = tool_runs.distinct(run._replace(place=self._located(run.place)) for run in ran)
        bare = self._unasked(ran) if ran else []
        self.streams = tool_runs.streams_of(bare)
        self.warnings += [tool_runs.cost(self.streams)] if self.streams else []

        # 3. Count what is missing.
        told = {step.place.trace for step in steps}
        self.unread += model_runs.hidden_turns([r for r in runs if r.place.trace not in told])
        self._count_strays(settled, ran)

        # 4. Place the turns.
        is_stamped = all(reply.stamp for reply in self._replies.values())
        if is_stamped and not any(sighting.prompts for sighting in self._used):
            return _stamps(self._used)
        return self._placed(runs, steps)

    def _placed(self, runs: list[Sighting], steps: list[Sighting]) -> Iterator[PlacedTurn]:
        tree, weakened = TurnTree(), set()
        for run in runs:
            yield from tree.grow(run, is_model=True)
        for step in _starts_first(model_runs.in_order(steps)):
            for turn in tree.grow(step):
                if not turn.scheme:
                    weakened.add(step.place.trace)
                yield turn
        for index, transcript in enumerate(self._all.transcripts):
            transcript.place = transcript.place._replace(time=f"~~{index:012}")
        requests = Counter(each.request for each in self._used)
        threads = Counter(each.place.thread for each in self._used)
        for each in _starts_first(self._all.transcripts):
            # Only its request or its thread, or a log's lack of a start, ties it to another.
            is_apart = requests[each.request] == 1 and not (runs or steps or requests[None])
            is_apart &= not each.place.thread or threads[each.place.thread] == 1
            is_plain = not each.prompts and not any(r.stamp or r.unread for r in each.history)
            yield from tree.alone(each) if is_apart and is_plain else tree.grow(each)
        self.unread += tree.unread
        if weakened:
            self.warnings.append(
                f"{len(weakened):,} of the traces lack model runs, so calls were read from "
                "messages. Those can lack the tool lists, and any call that a summary replaced."
            )

    def _located(self, place: Place) -> Place:
        """`place` with what its ancestors tell. Its trace, if unnamed, is the farthest of them."""
        parents, root, scopes = self._all.parents, place.parent or place.run, []
        if not place.trace or not place.task:
            ancestor = place.parent
            for _ in range(_DEEPEST_SPAN):
                if ancestor not in parents:
                    break
                root, (ancestor, scope) = ancestor, parents[ancestor]
                root = ancestor or root
                scopes += [scope] if scope and not place.task else []
        trace = place.trace or root
        thread = place.thread or self._all.threads.get(trace, "")
        if not scopes and (trace, thread) == (place.trace, place.thread):
            return place
        return place._replace(trace=trace, thread=thread, scope="|".join(reversed(scopes)))

    def _adopt_stamps(self) -> None:
        """Some tracers keep a message's stamp only in the output of the graph step around it."""
        stamps: dict[tuple[str, str], Reply | None] = {}
        for trace, reply in self._all.stamps:
            known = stamps.setdefault((trace, reply.key), reply)
            if known and known.stamp != reply.stamp:  # Ids were reused, so it could be either.
                stamps[trace, reply.key] = None
        for run in self._model_runs.values() if stamps else ():
            if (
                run.output
                and not run.output.stamp
                and (found := stamps.get((run.place.trace, run.output.key)))
            ):
                run.output = run.output._replace(stamp=found.stamp)

    def _needed_steps(self, runs: list[Sighting]) -> list[Sighting]:
        """The conversations in other spans, unless their trace's model runs show all of them."""
        whole = {run.place.trace for run in runs if run.output and not run.blind}
        traces = {step.place.trace for step in self._all.step_runs} & whole
        shown = (reply for run in runs if run.place.trace in traces for reply in run.replies)
        ids = {call_id for reply in shown for call_id in reply.ids} - {""}

        def goes_further(step: Sighting) -> bool:
            is_known = [not ids.isdisjoint(reply.ids) for reply in step.history if reply.calls]
            return any(is_known) and not is_known[-1]

        schemas = {
            run.output.key for run in self._model_runs.values() if run.structured and run.output
        }
        steps = (
            step
            for step in self._all.step_runs
            if not schemas.issuperset(r.key for r in step.history)
        )
        return [step for step in steps if step.place.trace not in whole or goes_further(step)]

    def _unasked(self, ran: list[ToolRun]) -> list[ToolRun]:
        """The tool runs of agents that show no call. Other unexplained runs are counted."""
        ids, names = self._read
        asking = {each.place.agent for each in self._used if any(r.calls for r in each.replies)}
        by_id = {run.place.trace for run in ran if run.call_id in ids}
        bare, unexplained = [], 0
        explained: list[ToolRun] = []
        # Without a span around them, tools and the model that called them get a trace each.
        made = {call for reply in self._replies.values() for call in reply.calls if call[1]}
        own_traces = {run.place.trace for run in self._model_runs.values()}
        own_traces |= {r.place.trace for r in ran if r.call_id not in ids and r.action not in made}
        for run in ran:
            place = run.place
            shown = names.get(place.trace, set()) | names.get(place.thread, set())
            if not (place.parent or place.thread or place.trace != place.run) and names:
                continue  # It names no trace or parent, so it may belong to any conversation.
            if not shown:
                bare += [run] if place.trace in own_traces else []
            elif (
                run.call_id in ids
                if run.call_id and place.trace in by_id
                else run.action.name in shown
            ):
                explained.append(run)
            elif run.call_id and place.scope and place.agent not in asking:
                bare.append(run)
            elif run.call_id:
                self.unread[MISSING_CALLS] += 1
            else:
                unexplained += 1
        if unexplained:
            self.warnings.append(
                f"{unexplained:,} of the tool runs answer no call of a model, and were left out."
            )
        self.unread[MISSING_CALLS] += tool_runs.surplus(explained, self._used)
        return tool_runs.not_among(bare, explained)

    def _count_strays(self, settled: set[str], ran: list[ToolRun]) -> None:
        """Count the call-shaped things that are no copy of a call that was read."""
        if not (strays := [each for each in self._all.strays if each.trace not in settled]):
            return
        ids, names = self._read
        seen = ids | {run.call_id for run in ran}
        seen.update(*(run.output.ids for run in self._model_runs.values() if run.output))
        ran_names = {(run.place.trace, run.action.name) for run in ran}
        traces = {run.place.trace for run in ran} | names.keys()
        for call_id, name, reason, trace in strays:
            is_copy = (
                name in names.get(trace, ())
                or (trace, name) in ran_names
                or (not name and trace in traces)
            )
            if not (call_id and call_id in seen) and not (trace and is_copy):
                self.unread[reason] += 1
            seen.add(call_id)

    @cached_property
    def _read(self) -> tuple[set[str], dict[str, set[str]]]:
        """The ids of the calls that were read, and their tools by trace and by thread."""
        ids: set[str] = set()
        names = defaultdict(set)
        for sighting in self._used:
            for reply in sighting.replies:
                ids.update(reply.ids)
                for name, _ in reply.calls:
                    names[sighting.place.trace].add(name)
                    names[sighting.place.agent[0]].add(name)
        return ids - {""}, dict(names)

    def _shared(self, reply: Reply) -> Reply:
        """One copy of a reply that many parts repeat."""
        # A transcript's replies have no id or stamp, and a tuple for each takes 60 MB a million.
        own = reply.message_id, reply.stamp.turn if reply.stamp else None
        return self._replies.setdefault((reply.key, *own) if any(own) else reply.key, reply)


def _starts_first(sightings: list[Sighting]) -> list[Sighting]:
    """A conversation that lacks its start is found again in one that has it, not the reverse."""
    return sorted(sightings, key=lambda sighting: not sighting.request)


def _not_retold(runs: list[Sighting], steps: list[Sighting]) -> list[Sighting]:
    """Without its inputs a model run lacks the request, which its agent's messages show."""
    told = {(step.place.trace, reply.calls) for step in steps for reply in step.history}
    return [
        run
        for run in runs
        if not (
            run.blind
            and run.output
            and not run.output.stamp
            and (run.place.trace, run.output.calls) in told
        )
    ]


def _stamps(sightings: list[Sighting]) -> Iterator[PlacedTurn]:
    """The turns of a log in which each reply says where it belongs. Equal replies are shared."""
    earlier = {id(reply): reply for sighting in sightings for reply in sighting.history}
    for sighting in sightings:
        if sighting.output and (stamp := sighting.output.stamp):
            earlier.pop(id(sighting.output), None)
            yield stamp if stamp.offered else stamp._replace(offered=sighting.offered)
    yield from (reply.stamp for reply in earlier.values() if reply.stamp)
