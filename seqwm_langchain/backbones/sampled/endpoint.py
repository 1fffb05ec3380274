"""What earlier turns have shown of a provider."""

import math
import time
from dataclasses import dataclass, field

from seqwm_langchain.backbones.sampled.throttle import Throttle
from seqwm_langchain.calls.call import ModelCall

REMEMBERED = 600.0
"""The seconds after which a provider gets another chance."""


@dataclass
class Endpoint:
    """What has been learnt of one model at one provider."""

    throttle: Throttle = field(default_factory=Throttle)
    takes_n: bool = False
    no_n_until: float = -math.inf
    slow_until: float = -math.inf

    def may_try_n(self, call: ModelCall) -> bool:
        """Whether to ask for the extra drafts in one request."""
        return (
            "n" in type(call.model).model_fields
            and not call.streaming  # LangChain would run the answers' chunks together.
            and "response_format" not in call.kwargs  # One that fails to parse would fail them all.
            and time.monotonic() >= self.no_n_until
        )

    @property
    def is_slow(self) -> bool:
        """Whether a draft has lately come near the timeout."""
        return time.monotonic() < self.slow_until

    def note_slow(self) -> None:
        """Note such a draft."""
        self.slow_until = time.monotonic() + REMEMBERED

    def do_without_n(self) -> None:
        """Ask for each draft apart, for a while."""
        self.takes_n, self.no_n_until = False, time.monotonic() + REMEMBERED
