"""What the encoder remembers of a stream."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from seqwm_langchain.core.actions import Action
from seqwm_langchain.core.keyed import by_names, draw_context, names_context
from seqwm_langchain.core.scheme import Scheme

# A history travels in every message, so it is bounded: it breaks loops of up to 128 turns.
_REMEMBERED_TURNS = 128


@dataclass(frozen=True, slots=True)
class History:
    """The state between two turns.

    Attributes:
        request: The digest of the first user message's text.
        recent: The last actions, as many as the scheme's windows need.
        position: How many actions the stream has had.
        used: Short tags of the draw contexts that have had their turn.
        stream: The id of the stream's first turn.
        parent: The id of its latest turn.
    """

    request: str
    recent: tuple[Action, ...] = ()
    position: int = 0
    used: tuple[str, ...] = ()
    stream: str | None = None
    parent: str | None = None

    def tool_context(self, scheme: Scheme) -> bytes | None:
        """The next tool draw's context, unless it was used before and might lock in a loop."""
        if by_names(scheme, self.recent):
            return self._unused(names_context(scheme, self.recent))
        return self.unused_draw_context(scheme)

    def unused_draw_context(self, scheme: Scheme) -> bytes | None:
        """The next turn's draw context, on the same terms."""
        return self._unused(draw_context(scheme, self.request, self.recent))

    def spent(self, scheme: Scheme) -> Self:
        """This history, with the next turn's contexts used up."""
        contexts = [self.unused_draw_context(scheme)]
        if by_names(scheme, self.recent):
            contexts.append(self.tool_context(scheme))
        used = (*self.used, *[_tag(context) for context in contexts if context])
        return replace(self, used=used[-_REMEMBERED_TURNS * len(contexts) :])

    def after(self, turn_id: str, calls: Sequence[Action], scheme: Scheme) -> Self:
        """The history once a turn has made `calls`."""
        kept = max(scheme.window, scheme.draw_window, scheme.name_window)
        return replace(
            self.spent(scheme),
            recent=(*self.recent, *calls)[-kept:],
            position=self.position + len(calls),
            stream=self.stream or turn_id,
            parent=turn_id,
        )

    def _unused(self, context: bytes | None) -> bytes | None:
        return None if context is None or _tag(context) in self.used else context


def _tag(context: bytes) -> str:
    return context[:3].hex()
