"""What a backbone does."""

from abc import ABC, abstractmethod

from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.calls.reply import Reply
from seqwm_langchain.core.decision import Decision
from seqwm_langchain.core.errors import MarkingError

HELD_ANSWER = 2000
"""How many characters of a streamed answer wait for a draw among whole answers."""


class Backbone(ABC):
    """A source of tool probabilities, and of further candidates for a call.

    Attributes:
        stateless: Whether its server is known to keep nothing for a setting that we do not know.
    """

    stateless = False

    @abstractmethod
    def steer(self, call: ModelCall, decision: Decision) -> Plan[Reply]:
        """Answer `call` with the winner's call.

        The model's own failure is raised. Any other comes back as `Reply.fault`, with the draft.
        """

    @abstractmethod
    def probabilities(self, call: ModelCall) -> Plan[dict[str, float]]:
        """Each offered tool's probability, given that the model calls one."""

    def drafts(self, call: ModelCall) -> tuple[int, bool]:
        """How many drafts it takes for `call`, and whether the extra ones share one prompt."""
        return 4, False

    def why_not(self, call: ModelCall) -> Plan[MarkingError | None]:
        """Why it cannot serve this model at all. Finding out asks the model for no draft."""
        yield from ()
        return None

    def unsteered(self, call: ModelCall) -> Plan[Reply]:
        """Answer a call that cannot be marked."""
        return Draft(call).unsteered()
