"""Finding each reply's place among the turns seen before it."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from seqwm_langchain.core.actions import Prompt
from seqwm_langchain.logs.findings import Link, Place, Reply, Sighting


class _Node(NamedTuple):
    """A turn in the tree. `end` is the number of actions up to and including it."""

    stream: str
    turn: str
    end: int
    request: str | None
    message_id: str | None = None
    thread: str = ""


class Tree:
    """The turns seen so far. A turn is known by its calls and by all that came before it."""

    def __init__(self) -> None:
        self._first: dict[object, _Node] = {}
        self._next: dict[tuple[str, str, str], _Node] = {}
        self._latest: dict[tuple[str, str], _Node] = {}
        self._last: dict[tuple[str, str], tuple[str | None, tuple[Reply, ...], _Node | None]] = {}
        self._labels: Counter[str] = Counter()

    def grow(self, sighting: Sighting) -> Iterator[Link]:
        """The turns in `sighting` that are new. Sightings come in order of time."""
        replies = (*sighting.history, sighting.output) if sighting.output else sighting.history
        agent = sighting.place.agent
        # Most model runs go on from just where their agent's last one stopped.
        request, walked, node = self._last.get(agent, (None, (), None))
        last = node
        if request != sighting.request or walked != sighting.history:
            walked, node = (), None
        for index in range(len(walked), len(replies)):
            reply = replies[index]
            is_output = index == len(sighting.history)
            parent, stamp = node, reply.stamp
            if stamp:
                node = None if is_output else self._next.get((stamp.stream, stamp.turn, ""))
            elif parent:
                node = self._next.get((parent.stream, parent.turn, reply.key))
            elif sighting.blind or (
                not (node := self._known_start(sighting, reply, is_output)) and sighting.summarised
            ):
                parent = last
                node = parent and self._next.get((parent.stream, parent.turn, reply.key))
            if not node:
                prompt = sighting.prompts[index] if sighting.prompts else None
                if stamp:
                    offered = stamp.offered or (sighting.offered if is_output else None)
                    link = Link(*stamp[:8], offered, *stamp[9:13], prompt)
                else:
                    link = self._link(parent, reply, sighting, prompt)
                node = self._add(parent, link, reply, sighting)
                yield link
        if node:
            self._last[agent] = sighting.request, replies, node

    def _known_start(self, sighting: Sighting, reply: Reply, is_output: bool) -> _Node | None:
        """The turn that a sighting's first reply is, if it was seen before."""
        place = sighting.place
        # A model run makes a new turn, however like another agent's it looks.
        for handle in [place.agent] if is_output else _handles(place, reply):
            node = self._first.get((sighting.request, reply.key, handle))
            is_near = node and _agree(node.thread, place.thread)
            if node and is_near and (is_output or _agree(node.message_id, reply.message_id)):
                return node
        # Trimming or a summary has removed the conversation's start.
        node = None if is_output else self._latest.get((place.agent[0], reply.key))
        return node if node and _agree(node.message_id, reply.message_id) else None

    def _link(
        self, parent: _Node | None, reply: Reply, sighting: Sighting, prompt: Prompt | None
    ) -> Link:
        """The place of a new turn that has no stamp."""
        before = parent or _Node(self._new_stream(sighting.place), "", 0, sighting.request)
        origin = before.turn or (before.request, reply.message_id)
        turn = hashlib.sha256(f"{origin!a}{reply.key}".encode()).hexdigest()[:16]
        time = sighting.place.time or f"~{len(self._first):012}"
        return Link(
            before.end, time, turn, False, before.stream, before.turn or None, before.request,
            reply.calls, sighting.offered, prompt=prompt,
        )  # fmt: skip

    def _add(self, parent: _Node | None, link: Link, reply: Reply, sighting: Sighting) -> _Node:
        """Note a turn, so that it is found again even where a client has dropped its stamp."""
        place, end = sighting.place, link.position + len(link.calls)
        node = _Node(link.stream, link.turn, end, link.request, reply.message_id, place.thread)
        if reply.stamp:
            self._next[link.stream, link.turn, ""] = node
        if parent:
            self._next[parent.stream, parent.turn, reply.key] = node
        else:
            for handle in _handles(place, reply):
                self._first[sighting.request, reply.key, handle] = node
        self._latest[place.thread or place.trace, reply.key] = node
        return node

    def _new_stream(self, place: Place) -> str:
        label = place.label
        self._labels[label] += 1
        return label if self._labels[label] == 1 else f"{label} ({self._labels[label]})"


def _handles(place: Place, reply: Reply) -> list[object]:
    """The ways to find a stream's first turn again, the surest first."""
    handles: list[object] = [place.agent]
    if reply.message_id:
        handles.append(reply.message_id)
    if place.thread:
        handles.append((place.thread,))
    return [*handles, None] if reply.has_ids else handles


def _agree(one: str | None, other: str | None) -> bool:
    return not one or not other or one == other
