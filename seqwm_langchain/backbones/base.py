"""What a backbone does."""

from abc import ABC, abstractmethod

from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.calls.reply import Reply
from seqwm_langchain.core.decision import Decision


class Backbone(ABC):
    """A source of tool probabilities, and of rival calls.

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

    def unsteered(self, call: ModelCall) -> Plan[Reply]:
        """Answer a call that cannot be marked."""
        return Draft(call).unsteered()
