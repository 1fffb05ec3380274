"""Finding each reply's place among the turns seen before it."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from seqwm_langchain.core.actions import Prompt
from seqwm_langchain.logs.extract import Place, PlacedTurn, Reply, Sighting
from seqwm_langchain.logs.problems import NO_ACTIONS

_BY_A_MODEL = object()  # Finds a turn that a model run made, which a transcript may tell again.


class _Node(NamedTuple):
    """A reply in the tree.

    Attributes:
        end: The number of actions up to and including it, where a gap counts as one.
        shown: The id of the last turn with calls: its own, unless none of its calls was read.
        is_retold: Whether it was first seen in a history, and not as a model's output.
    """

    stream: str
    turn: str
    end: int
    request: str | None
    shown: str | None = None
    message_id: str | None = None
    thread: str = ""
    is_retold: bool = False


class _Tip(NamedTuple):
    """Where an agent stopped, and the replies that led there."""

    path: tuple[Reply, ...]
    node: _Node


class TurnTree:
    """The turns seen so far. A turn is known by its calls and by all that came before it.

    Attributes:
        unread: The calls that were met and not read, by reason.
    """

    def __init__(self) -> None:
        self.unread: Counter[str] = Counter()
        self._first: dict[object, _Node] = {}
        self._next: dict[tuple[str, str, object], _Node] = {}
        self._latest: dict[tuple[str, object], _Node] = {}
        self._by_id: dict[object, _Node] = {}
        self._tips: dict[object, _Tip] = {}
        self._labels: Counter[str] = Counter()

    def grow(self, sighting: Sighting, *, is_model: bool = False) -> Iterator[PlacedTurn]:
        """The turns in `sighting` that are new. Sightings come in order of time."""
        replies, agent = sighting.replies, sighting.place.agent
        start, tip = self._resume(sighting, is_model)
        node, is_loose = tip.node if tip else None, _is_loose(sighting, is_model)
        for index in range(start, len(replies)):
            reply = replies[index]
            is_output = index == len(sighting.history)
            parent, stamp = node, reply.stamp
            if stamp:
                node = None if is_output else self._next.get((stamp.stream, stamp.turn, ""))
            elif parent:
                node = self._after(parent, reply, is_output)
                if not node and not is_model and not sighting.request and reply.is_unique:
                    node = self._by_id.get(_first_call(reply))  # Fragments come in any order.
                if not node and not is_output and is_loose:
                    node = self._next.get((parent.stream, parent.turn, reply.calls))
            else:
                node = self._known_start(sighting, reply, is_output, is_model)
                if not node and not is_output and is_loose:
                    node = self._latest.get((agent[0], reply.calls))
                if not node and sighting.summarised and agent in self._tips:
                    parent = self._tips[agent].node
                    node = self._after(parent, reply, is_output)
            if not node:
                prompt = sighting.prompts[index] if sighting.prompts else None
                if stamp:
                    offered = stamp.offered or (sighting.offered if is_output else None)
                    turn = stamp._replace(offered=offered, prompt=prompt)
                else:
                    turn = self._placed(parent, reply, sighting, prompt)
                node = self._add(parent, turn, reply, sighting, is_model)
                if is_loose and turn.calls:
                    self._latest[agent[0], reply.calls] = node
                    if parent:
                        self._next[parent.stream, parent.turn, reply.calls] = node
                if turn.calls:
                    yield turn
        if node:
            path = tip.path + replies[start:] if tip else replies
            if is_loose and sighting.output and sighting.output.is_unique:
                self._tips.update(dict.fromkeys(sighting.output.ids, _Tip(path[-1:], node)))
            self._tips[agent] = self._tips[agent, sighting.request or node.request] = _Tip(
                path, node
            )

    def alone(self, sighting: Sighting) -> Iterator[PlacedTurn]:
        """`grow`, in far less time and memory, for a whole conversation that meets no other."""
        stream, time = self._new_stream(sighting.place), sighting.place.time
        position, parent, request, offered = 0, None, sighting.request, sighting.offered
        for reply in sighting.history:
            turn = _turn_id(parent or (request, reply.message_id), reply)
            yield PlacedTurn(
                position, time, turn, False, stream, parent, request, reply.calls, offered
            )
            position, parent = position + len(reply.calls), turn

    def _resume(self, sighting: Sighting, is_model: bool) -> tuple[int, _Tip | None]:
        """Most sightings go on from where their agent stopped: after how many of their replies."""
        agent, history = sighting.place.agent, sighting.history
        tip = self._tips.get((agent, sighting.request) if sighting.request else agent)
        if not tip:  # Without a span around them, only a result ties a request to the last.
            return 0, self._tips.get(sighting.answered) if is_model else None
        if not history:
            # Many tracers record only the new messages, or earlier turns without their calls.
            goes_on = sighting.blind or (sighting.midway and not sighting.exact)
            return 0, tip if is_model and goes_on else None
        known = (
            len(history)
            if tip.path == history
            else _overlap(tip.path, history, _is_loose(sighting, is_model))
        )
        return known, tip if known else None

    def _after(self, parent: _Node, reply: Reply, is_output: bool) -> _Node | None:
        node = self._next.get((parent.stream, parent.turn, reply.key))
        if node or is_output or not reply.is_unique:
            return node
        # A copy may leave out turns. Only a later turn can be meant.
        node = self._by_id.get(_first_call(reply))
        return node if node and node.stream == parent.stream and node.end > parent.end else None

    def _known_start(
        self, sighting: Sighting, reply: Reply, is_output: bool, is_model: bool
    ) -> _Node | None:
        """The turn that a sighting's first reply is, if it was seen before."""
        place = sighting.place
        handles = [*_handles(place, reply, is_model or sighting.pieced), _BY_A_MODEL]
        # A model run makes a new turn, however like another agent's it looks.
        for handle in [place.agent] if is_output else handles:
            node = self._first.get((sighting.request, reply.key, handle))
            is_near = node and _agree(node.thread, place.thread)
            if node and is_near and (is_output or _agree(node.message_id, reply.message_id)):
                return node
        if is_output:  # Without ids and times, a copy or a later run's history may come first.
            node = self._by_id.get(_first_call(reply)) if reply.is_unique else None
            is_same = (
                node and (node.is_retold or not place.run) and node.request == sighting.request
            )
            return node if is_same else None
        # Trimming or a summary has removed the conversation's start.
        node = self._latest.get((place.agent[0], reply.key))
        is_same = node and (
            any(reply.ids)
            or is_model
            or sighting.summarised
            or _agree(node.request, sighting.request)
        )
        if node and is_same and _agree(node.message_id, reply.message_id):
            return node
        # A short id proves less, but an update without its start must belong to some conversation.
        node = self._by_id.get(_first_call(reply) if reply.is_unique else reply.key)
        if not reply.is_unique and (is_model or sighting.request):
            return None
        if (
            node
            and _agree(node.thread, place.thread)
            and (is_model or _agree(node.request, sighting.request))
        ):
            return node
        return None

    def _placed(
        self, parent: _Node | None, reply: Reply, sighting: Sighting, prompt: Prompt | None
    ) -> PlacedTurn:
        """The place of a new turn that has no stamp."""
        before = parent or _Node(self._new_stream(sighting.place), "", 0, sighting.request)
        turn = _turn_id(before.turn or (before.request, reply.message_id), reply)
        time = sighting.place.time or f"~{len(self._first):012}"
        gap = _breaks(reply) or (sighting.after_gap and not sighting.history)
        return PlacedTurn(
            before.end + gap, time, turn, False, before.stream, before.shown, before.request,
            reply.calls, sighting.offered, prompt=prompt,
        )  # fmt: skip

    def _add(
        self,
        parent: _Node | None,
        turn: PlacedTurn,
        reply: Reply,
        sighting: Sighting,
        is_model: bool,
    ) -> _Node:
        """Note a turn, so that it is found again even where a client has dropped its stamp."""
        place, end = sighting.place, turn.position + len(turn.calls) + _breaks(reply)
        shown = turn.turn if turn.calls else turn.parent
        node = _Node(
            turn.stream,
            turn.turn,
            end,
            turn.request,
            shown,
            reply.message_id,
            place.thread,
            reply is not sighting.output,
        )
        if reply.unread:
            self.unread.update(reply.unread)
        if reply.stamp:
            self._next[turn.stream, turn.turn, ""] = node
        if parent:
            self._next[parent.stream, parent.turn, reply.key] = node
        else:
            for handle in _handles(place, reply, True) + [_BY_A_MODEL] * is_model:
                self._first[sighting.request, reply.key, handle] = node
        self._latest[place.thread or place.trace, reply.key] = node
        if reply.is_unique:
            for call in _calls(reply):
                self._by_id[call] = node
        elif any(reply.ids) and turn.request:
            self._by_id[reply.key] = node
        return node

    def _new_stream(self, place: Place) -> str:
        label = place.label
        self._labels[label] += 1
        return label if self._labels[label] == 1 else f"{label} ({self._labels[label]})"


def _turn_id(origin: object, reply: Reply) -> str:
    """The same wherever a conversation is read again, so that `Monitor` counts the turn once."""
    return hashlib.sha256(f"{origin!a}{reply.key}".encode()).hexdigest()[:16]


def _overlap(path: tuple[Reply, ...], history: tuple[Reply, ...], is_loose: bool) -> int:
    """How many replies of `history` retell `path` up to its last reply, or else 0.

    A tracer may retell calls without their ids, with other arguments, or grouped otherwise.
    """
    told = [call for reply in path for call in _calls(reply)]
    at = 0
    for count, reply in enumerate(history, 1):
        for call_id, name, digest in _calls(reply):
            for own_id, own_name, own_digest in told[at:]:
                at += 1
                may_differ = is_loose or not (call_id and own_id)
                is_same = (call_id and call_id == own_id) or (
                    may_differ and _agree(digest, own_digest)
                )
                if name == own_name and is_same:
                    break
            else:
                return 0
        if at == len(told):
            return count
    return len(history) if at > len(told) - len(_calls(path[-1])) else 0


def _is_loose(sighting: Sighting, is_model: bool) -> bool:
    """Whether its history may give a call another id than the output that made it did."""
    return is_model and not sighting.exact and not sighting.place.task


def _calls(reply: Reply) -> list[tuple[str, str, str | None]]:
    calls = [(call_id, *call) for call_id, call in zip(reply.ids, reply.calls, strict=True)]
    return calls or [("", "", reply.key)]


def _first_call(reply: Reply) -> tuple[str, str, str | None]:
    """Some logs reuse even long ids, so the call must come with its id."""
    return reply.ids[0], *reply.calls[0]


def _breaks(reply: Reply) -> bool:
    return not NO_ACTIONS.issuperset(reply.unread)


def _handles(place: Place, reply: Reply, is_model: bool) -> list[object]:
    """The ways to find a stream's first turn again, the surest first."""
    handles: list[object] = [place.agent]
    if reply.message_id:
        handles.append(reply.message_id)
    if place.thread:
        handles.append((place.thread,))
    # What a model was shown happened before. Two transcripts without ids may be two events.
    return [*handles, None] if is_model or any(reply.ids) else handles


def _agree(one: str | None, other: str | None) -> bool:
    return not one or not other or one == other
