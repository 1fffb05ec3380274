"""Finding each turn's place among those seen before it."""

from collections import Counter
from collections.abc import Iterator

from msgspec import Struct

from seqwm_langchain.logs.extract import Conversation, ModelTurn, Origin, PlacedTurn
from seqwm_langchain.logs.problems import NO_ACTIONS
from seqwm_langchain.logs.streams.assembly import turn_id

_BY_A_MODEL = object()  # Finds a turn that a model run made, which a transcript may tell again.


class _Node(Struct, gc=False):
    """A turn in the tree.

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


_Call = tuple[str, str, str | None]
_Known = _Node | None
_Tip = tuple[tuple[ModelTurn, ...], _Known]
"""The turns that led to where an agent stopped, and the last of them."""
_NO_TIP: _Tip = (), None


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
        self._labels: dict[str, int] = {}

    def grow(self, seen: Conversation) -> Iterator[PlacedTurn]:
        """The turns in a conversation that are new. Conversations come in order of time."""
        turns, (start, (path, node)) = seen.turns, self._resume(seen)
        for index, turn in enumerate(turns[start:], start):
            parent, node = self._find(seen, node, turn, is_output=index == len(seen.history))
            if not node:
                placed = self._placed(seen, parent, turn, index)
                node = self._add(seen, parent, turn, placed)
                yield from [placed] if placed.calls else ()
        if node:
            path, agent = path + turns[start:], seen.origin.agent
            if seen.is_loose and seen.output and seen.output.is_unique:
                self._tips.update(dict.fromkeys(seen.output.ids, (path[-1:], node)))
            self._tips[agent] = self._tips[agent, seen.request or node.request] = path, node

    def new_stream(self, label: str) -> str:
        """A name that no other stream has."""
        count = self._labels[label] = self._labels.get(label, 0) + 1
        return label if count == 1 else f"{label} ({count})"

    def _resume(self, seen: Conversation) -> tuple[int, _Tip]:
        """Most go on from where their agent stopped: after how many of their turns, and where."""
        agent, history = seen.origin.agent, seen.history
        if not (tip := self._tips.get((agent, seen.request) if seen.request else agent)):
            # Without a span around them, only a result ties a request to the last.
            return 0, self._tips.get(seen.answered, _NO_TIP) if seen.is_model else _NO_TIP
        if not history:
            # Many tracers record only the new messages, or earlier turns without their calls.
            goes_on = seen.blind or (seen.midway and not seen.exact)
            return 0, tip if seen.is_model and goes_on else _NO_TIP
        known = len(history) if tip[0] == history else _overlap(tip[0], history, seen.is_loose)
        return known, tip if known else _NO_TIP

    def _find(
        self, seen: Conversation, parent: _Known, turn: ModelTurn, is_output: bool
    ) -> tuple[_Known, _Known]:
        """The turn before `turn`, and `turn` itself, as far as they are known."""
        if stamp := turn.stamp:
            return parent, None if is_output else self._next.get((stamp.stream, stamp.turn, ""))
        if parent:
            return parent, self._after(parent, turn, is_output) or self._moved(seen, parent, turn)
        node = self._first_output(seen, turn) if is_output else self._first_retold(seen, turn)
        if not node and seen.summarised:
            _, parent = self._tips.get(seen.origin.agent, _NO_TIP)
        return parent, self._after(parent, turn, is_output) if parent else node

    def _after(self, parent: _Node, turn: ModelTurn, is_output: bool) -> _Known:
        node = self._next.get((parent.stream, parent.turn, turn.key))
        if node or is_output or not turn.is_unique:
            return node
        # A copy may leave out turns. Only a later turn can be meant.
        node = self._by_id.get(_handle(turn))
        return node if node and node.stream == parent.stream and node.end > parent.end else None

    def _moved(self, seen: Conversation, parent: _Node, turn: ModelTurn) -> _Known:
        """A known turn that comes with another id, or in a fragment, whose order means nothing."""
        if seen.is_loose and turn is not seen.output:
            return self._next.get((parent.stream, parent.turn, turn.calls))
        is_fragment = not seen.is_model and not seen.request
        return self._by_id.get(_handle(turn)) if is_fragment and turn.is_unique else None

    def _first_output(self, seen: Conversation, turn: ModelTurn) -> _Known:
        """A model run makes a new turn, however like another agent's it looks."""
        node = self._first.get((seen.request, turn.key, seen.origin.agent))
        if node and _agree(node.thread, seen.origin.thread):
            return node
        # Without ids and times, a copy or a later run's history may come first.
        node = self._by_id.get(_handle(turn)) if turn.is_unique else None
        is_same = node and (node.is_retold or not seen.origin.run) and node.request == seen.request
        return node if is_same else None

    def _first_retold(self, seen: Conversation, turn: ModelTurn) -> _Known:
        """The turn that a history starts with. Trimming or a summary may have left a later one."""
        for handle in (*_handles(seen.origin, turn, seen.is_model or seen.pieced), _BY_A_MODEL):
            node = self._first.get((seen.request, turn.key, handle))
            if node and _agree(node.thread, seen.origin.thread) and _is_message(node, turn):
                return node
        node = self._latest.get((seen.origin.agent[0], turn.key))
        is_sure = any((*turn.ids, seen.is_model, seen.summarised))
        if node and _is_message(node, turn) and (is_sure or _agree(node.request, seen.request)):
            return node
        by_calls = self._latest.get((seen.origin.agent[0], turn.calls)) if seen.is_loose else None
        return self._anywhere(seen, turn) or by_calls

    def _anywhere(self, seen: Conversation, turn: ModelTurn) -> _Known:
        """A short id proves less, but an update without its start must belong somewhere."""
        node = self._by_id.get(_handle(turn))
        if not node or not (turn.is_unique or not (seen.is_model or seen.request)):
            return None
        is_near = _agree(node.thread, seen.origin.thread)
        return node if is_near and (seen.is_model or _agree(node.request, seen.request)) else None

    def _placed(self, seen: Conversation, parent: _Known, turn: ModelTurn, at: int) -> PlacedTurn:
        """The place of a new turn."""
        prompt = seen.prompts[at] if seen.prompts else None
        if stamp := turn.stamp:
            offered = stamp.offered or (seen.offered if at == len(seen.history) else None)
            return stamp._replace(offered=offered, prompt=prompt)
        before = parent or _Node(self.new_stream(seen.origin.label), "", 0, seen.request)
        own = turn_id(before.turn or (before.request, turn.message_id), turn)
        time = seen.origin.time or f"~{len(self._first):012}"
        position = before.end + (_breaks(turn) or (seen.after_gap and not seen.history))
        place = position, time, own, False, before.stream, before.shown, before.request
        return PlacedTurn(*place, turn.calls, seen.offered, prompt=prompt)

    def _add(self, seen: Conversation, parent: _Known, turn: ModelTurn, at: PlacedTurn) -> _Node:
        """Note a turn, so that it is found again even where a client has dropped its stamp."""
        origin, key, end = seen.origin, turn.key, at.position + len(at.calls) + _breaks(turn)
        told = turn.message_id, origin.thread, turn is not seen.output
        node = _Node(at.stream, at.turn, end, at.request, at.turn if at.calls else at.parent, *told)
        if turn.unread:
            self.unread.update(turn.unread)
        if turn.stamp:
            self._next[at.stream, at.turn, ""] = node
        starts = [] if parent else _handles(origin, turn, True) + [_BY_A_MODEL] * seen.is_model
        for handle in starts:
            self._first[seen.request, key, handle] = node
        for handle in (key, turn.calls) if turn.calls and seen.is_loose else (key,):
            self._latest[origin.thread or origin.trace, handle] = node
            if parent:
                self._next[parent.stream, parent.turn, handle] = node
        if turn.is_unique or (any(turn.ids) and at.request):
            self._by_id.update(dict.fromkeys(_calls(turn) if turn.is_unique else [key], node))
        return node


def _overlap(path: tuple[ModelTurn, ...], history: tuple[ModelTurn, ...], is_loose: bool) -> int:
    """How many turns of `history` retell `path` up to its last turn, or else 0.

    A tracer may retell calls without their ids, with other arguments, or grouped otherwise.
    """
    told = [call for turn in path for call in _calls(turn)]
    at = 0
    for count, turn in enumerate(history, 1):
        for call in _calls(turn):
            same = (n + 1 for n in range(at, len(told)) if _retells(call, told[n], is_loose))
            if not (at := next(same, 0)):
                return 0
        if at == len(told):
            return count
    return len(history) if at > len(told) - len(_calls(path[-1])) else 0


def _retells(call: _Call, told: _Call, is_loose: bool) -> bool:
    (own, name, digest), (other, other_name, other_digest) = call, told
    may_differ = is_loose or not (own and other)
    is_same = (own and own == other) or (may_differ and _agree(digest, other_digest))
    return name == other_name and bool(is_same)


def _calls(turn: ModelTurn) -> list[_Call]:
    calls = [(call_id, *call) for call_id, call in zip(turn.ids, turn.calls, strict=True)]
    return calls or [("", "", str(turn.unread))]


def _handle(turn: ModelTurn) -> object:
    """What finds a turn by its id. Some logs reuse even long ids, so the call must come with it."""
    return (turn.ids[0], *turn.calls[0]) if turn.is_unique else turn.key


def _handles(origin: Origin, turn: ModelTurn, is_model: bool) -> list[object]:
    """The ways to find a stream's first turn again, the surest first."""
    handles = filter(None, (origin.agent, turn.message_id, origin.thread and (origin.thread,)))
    # What a model was shown happened before. Two transcripts without ids may be two events.
    return [*handles, None] if is_model or any(turn.ids) else [*handles]


def _is_message(node: _Node, turn: ModelTurn) -> bool:
    return _agree(node.message_id, turn.message_id)


def _breaks(turn: ModelTurn) -> bool:
    return not NO_ACTIONS.issuperset(turn.unread)


def _agree(one: str | None, other: str | None) -> bool:
    return not one or not other or one == other
