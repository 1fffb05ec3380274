"""The one place where what all inputs showed is joined."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterator
from functools import cached_property
from itertools import islice

from seqwm_langchain.core.actions import Stream
from seqwm_langchain.logs.extract import Conversation, Extract, ModelTurn, Origin, Transcript
from seqwm_langchain.logs.problems import MISSING_CALLS
from seqwm_langchain.logs.streams import assembly, model_runs, tool_runs
from seqwm_langchain.logs.streams.placing import TurnTree
from seqwm_langchain.logs.trace.reader import PlacedTurn

_DEEPEST_SPAN = 100  # It also ends a circle of parents.
_TURNS_A_BATCH = 50_000
_Seen = list[Conversation]
_Ran = list[tool_runs.ToolRun]


class Joiner:
    """Gathers extracts. Calls come from model runs, or else from messages, or else from tool runs.

    Attributes:
        streams: Once `packed` has ended, the streams that only tool runs show.
        unread: By then, the calls and turns that were not read, by reason.
        warnings: By then, what the fallbacks cost.
    """

    def __init__(self) -> None:
        self.streams: list[Stream] = []
        self.warnings: list[str] = []
        self._tree, self._all = TurnTree(), Extract()
        self.unread = self._tree.unread
        self._model_runs: dict[str, Conversation] = {}
        self._transcripts: list[tuple[str, Conversation | Transcript]] = []
        self._turns: dict[object, ModelTurn] = {}
        self._unnamed: defaultdict[str, int] = defaultdict(int)
        self._used: list[Conversation] = []

    def add(self, extract: Extract, name: str) -> None:
        """Take a part of the input called `name`. Parts come in order."""
        shared: dict[int, ModelTurn] = {}
        for run in (*extract.model_runs, *extract.step_runs):
            self._share(run, shared)
            run.origin.trace = run.origin.trace or ("" if run.origin.run else self._next_name(name))
        for run in extract.model_runs:
            twin = self._model_runs.get(own := run.origin.run or self._next_name(""))
            self._model_runs[own] = model_runs.merged(twin, run) if twin else run
        self._transcripts += [(self._next_name(name), each) for each in extract.transcripts]
        for stream in extract.streams:
            stream.id = stream.id or self._next_name(name)
        for field in ("step_runs", "tool_runs", "stamps", "unparsed"):
            getattr(self._all, field).extend(getattr(extract, field))
        self._all.parents |= extract.parents
        self._all.threads |= extract.threads

    def packed(self) -> Iterator[tuple[int, bytes]]:
        """Every turn that a model run or a message shows, as `assembly.pack` leaves it."""
        # 1. Give each span its trace, thread and agent, and each turn one run and its stamp.
        for spans in (self._model_runs.values(), self._all.step_runs, self._all.tool_runs):
            for span in spans:
                self._locate(span.origin)
        model_runs.share_threads(self._model_runs.values())
        model_runs.adopt_stamps(self._model_runs.values(), self._all.stamps)
        runs = model_runs.own_turns(self._model_runs)
        settled = {run.origin.trace for run in runs if run.settles_trace}

        # 2. Fall back on the messages in other spans, and then on tool runs.
        steps = model_runs.needed_steps(runs, self._all.step_runs, self._model_runs.values())
        runs = model_runs.not_retold(runs, steps)
        ran = tool_runs.distinct(r for r in self._all.tool_runs if r.origin.trace not in settled)
        transcripts, whole = self._sorted_out(is_alone=not any((runs, steps, ran)))
        self._used = [*runs, *steps, *transcripts]
        if ran and (streams := tool_runs.streams_of(self._unasked(ran))):
            self.streams = streams
            self.warnings.append(tool_runs.cost(streams))

        # 3. Count what is missing.
        told = {step.origin.trace for step in steps}
        self.unread += model_runs.hidden_turns([r for r in runs if r.origin.trace not in told])
        self._count_unparsed(settled, ran)

        # 4. Place the turns.
        turns = self._placed(runs, steps, transcripts)
        while batch := assembly.pack(islice(turns, _TURNS_A_BATCH)):
            yield from batch
        yield from assembly.pack(whole, whole=True)

    def _next_name(self, name: str) -> str:
        """A name for the next conversation in an input that gives it none."""
        self._unnamed[name] += 1
        return name if self._unnamed[name] == 1 and name else f"{name} #{self._unnamed[name]}"

    def _share(self, seen: Conversation, shared: dict[int, ModelTurn]) -> None:
        """Keep one copy of a turn that many parts repeat. `shared` has those of this part."""
        for turn in seen.turns:
            if id(turn) not in shared:
                own = turn.key, turn.message_id, turn.stamp and turn.stamp.turn
                shared[id(turn)] = self._turns.setdefault(own, turn)
        seen.history = tuple(map(shared.__getitem__, map(id, seen.history)))
        seen.output = seen.output and shared[id(seen.output)]

    def _sorted_out(self, is_alone: bool) -> tuple[list[Conversation], list[tuple[object, ...]]]:
        """The transcripts that may meet another conversation, and the others as whole streams."""
        is_alone &= not any(each.call_id or each.trace for each in self._all.unparsed)
        meeting = _meeting([each for _, each in self._transcripts] if is_alone else [])
        transcripts: list[Conversation] = []
        whole: list[tuple[object, ...]] = []
        for index, (name, each) in enumerate(self._transcripts):
            time = f"~~{index:012}"
            if isinstance(each, Transcript) and is_alone and index not in meeting:
                label = self._tree.new_stream(each.thread or name)
                whole.append((label, time, each.request, each.packed))
                continue
            transcripts.append(seen := each.unpacked() if isinstance(each, Transcript) else each)
            seen.origin.time, seen.origin.trace = time, name
            self._share(seen, {})
        return transcripts, whole

    def _placed(self, runs: _Seen, steps: _Seen, transcripts: _Seen) -> Iterator[PlacedTurn]:
        is_stamped = all(turn.stamp for turn in self._turns.values())
        if is_stamped and not any(each.prompts for each in self._used):
            yield from _stamps(self._used)
            return
        weakened = set()
        for run in runs:
            yield from self._tree.grow(run)
        for step in _starts_first(model_runs.in_order(steps)):
            for turn in self._tree.grow(step):
                if not turn.scheme:
                    weakened.add(step.origin.trace)
                yield turn
        for transcript in _starts_first(transcripts):
            yield from self._tree.grow(transcript)
        if weakened:
            self.warnings.append(
                f"{len(weakened):,} of the traces lack model runs, so calls were read from "
                "messages. Those can lack the tool lists, and any call that a summary replaced."
            )

    def _locate(self, origin: Origin) -> None:
        """Fill in what a span's ancestors tell. Its trace, if unnamed, is the farthest of them."""
        parents, ancestor = self._all.parents, origin.parent
        root, scopes = origin.parent or origin.run, []
        for _ in range(0 if origin.trace and origin.task else _DEEPEST_SPAN):
            if ancestor not in parents:
                break
            root = parents[ancestor][0] or ancestor
            ancestor, scope = parents[ancestor]
            scopes.append(scope)
        origin.trace = origin.trace or root
        origin.thread = origin.thread or self._all.threads.get(origin.trace, "")
        origin.scope = "" if origin.task else "|".join(filter(None, reversed(scopes)))

    def _unasked(self, ran: _Ran) -> _Ran:
        """The tool runs of agents that show no call. Other unexplained runs are counted."""
        ids, names = self._read
        asking = {each.origin.agent for each in self._used if any(t.calls for t in each.turns)}
        made = {call for turn in self._turns.values() for call in turn.calls if call[1]}
        traces = {run.origin.trace for run in self._model_runs.values()}
        kinds = tool_runs.sort_out(ran, ids, names, asking, made, traces)
        surplus = tool_runs.surplus(kinds["asked"], self._used)
        self.unread[MISSING_CALLS] += len(kinds["missing"]) + surplus
        if count := len(kinds["unexplained"]):
            self.warnings.append(
                f"{count:,} of the tool runs answer no call of a model, and were left out."
            )
        return tool_runs.not_among(kinds["bare"], kinds["asked"])

    def _count_unparsed(self, settled: set[str], ran: _Ran) -> None:
        """Count the call-shaped things that are no copy of a call that was read."""
        if not (unparsed := [each for each in self._all.unparsed if each.trace not in settled]):
            return
        ids, names = self._read
        seen = ids.union(*(run.output.ids for run in self._model_runs.values() if run.output))
        tools = defaultdict(set, names)
        for run in ran:
            seen.add(run.call_id)
            tools[run.origin.trace].add(run.action.name)
        for call_id, name, reason, trace in unparsed:
            is_copy = trace and trace in tools and (not name or name in tools[trace])
            self.unread[reason] += not is_copy and not (call_id and call_id in seen)
            seen.add(call_id)

    @cached_property
    def _read(self) -> tuple[set[str], dict[str, set[str]]]:
        """The ids of the calls that were read, and their tools by trace and by thread."""
        ids: set[str] = set()
        names: dict[str, set[str]] = {}
        for each in self._used:
            ids.update(*(turn.ids for turn in each.turns))
            tools = {name for turn in each.turns for name, _ in turn.calls}
            for own in (each.origin.trace, each.origin.agent[0]) if tools else ():
                names.setdefault(own, set()).update(tools)
        return ids - {""}, names


def _meeting(transcripts: list[Conversation | Transcript]) -> Container[int]:
    """Which transcripts share a thread, or a request and an id, and so may be one conversation.

    One that is not packed may meet any with its request, and one without a request any at all.
    """
    requests = Counter(each.request for each in transcripts)
    if None in requests:
        return range(len(transcripts))
    unpacked = {each.request for each in transcripts if isinstance(each, Conversation)}
    meeting = {index for index, each in enumerate(transcripts) if each.request in unpacked}
    first: dict[object, int] = {}
    for index, each in enumerate(transcripts):
        for tie in _ties(each, requests[each.request] > 1):
            if first.setdefault(tie, index) != index:
                meeting |= {index, first[tie]}
    return meeting


def _ties(each: Conversation | Transcript, with_ids: bool) -> Iterator[object]:
    if thread := each.thread if isinstance(each, Transcript) else each.origin.thread:
        yield thread
    if with_ids and isinstance(each, Transcript):
        yield from (hash((each.request, own)) for own in each.ids.split())


def _starts_first(conversations: list[Conversation]) -> list[Conversation]:
    """A conversation that lacks its start is found again in one that has it, not the reverse."""
    return sorted(conversations, key=lambda each: not each.request)


def _stamps(conversations: list[Conversation]) -> Iterator[PlacedTurn]:
    """The turns of a log in which each says where it belongs. Equal turns are shared."""
    earlier = {id(turn): turn for each in conversations for turn in each.history}
    for each in conversations:
        if each.output and (stamp := each.output.stamp):
            earlier.pop(id(each.output), None)
            is_whole = stamp.offered or not each.offered
            yield stamp if is_whole else stamp._replace(offered=each.offered)
    yield from (turn.stamp for turn in earlier.values() if turn.stamp)
