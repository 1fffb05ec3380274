"""What every way in needs of a `Watermark`: its settings, its ledger and its decisions."""

import random
import secrets
from typing import TYPE_CHECKING, Any, NoReturn, Self
from weakref import WeakValueDictionary

from seqwm_langchain.agents.ledger import Ledger
from seqwm_langchain.core.decision import FRESH, Decision
from seqwm_langchain.core.history import History
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.memory import Memory
from seqwm_langchain.core.scheme import Scheme

if TYPE_CHECKING:
    from seqwm_langchain.backbones.base import Backbone

LIVING: "WeakValueDictionary[str, Marker]" = WeakValueDictionary()
"""The markers of this process, by their ids."""


class Marker:
    """Holds the key, and hands out only decisions. See `Watermark` for the settings.

    Attributes:
        id: A random name, which tells nothing of the key.
    """

    def __init__(
        self,
        key: Key,
        scheme: Scheme,
        ledger: Ledger,
        *,
        backbone: "Backbone | None",
        exclude: frozenset[str],
        repeatable: frozenset[str],
        temperature: float | None,
        keep_drafts: bool,
    ) -> None:
        self._key = key
        self.scheme = scheme
        self.ledger = ledger
        self.backbone = backbone
        self.exclude = exclude
        self.repeatable = repeatable
        self.temperature = temperature
        self.keep_drafts = keep_drafts
        self.fingerprint = key.fingerprint
        self._memory = Memory(ledger.writer.memory_path if ledger.writer else None)
        self.id = secrets.token_hex(8)
        LIVING[self.id] = self

    def decision(
        self,
        history: History,
        offered: tuple[str, ...],
        *,
        outputs: frozenset[str] = frozenset(),
        forced: bool = False,
        rng: random.Random = FRESH,
    ) -> Decision:
        """The key's part in the turn after `history`. It leaves `outputs` alone, too."""
        exclude = self.exclude | outputs
        return Decision(
            self._key,
            self.scheme,
            history,
            offered,
            exclude,
            rng,
            forced,
            self._memory,
            self.keep_drafts,
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Frameworks copy models and configs. Their copies must share the counts and the trace.
        return self

    def __copy__(self) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A Watermark holds the key, so it is not pickled. Make one in each process."
        )

    def __repr__(self) -> str:
        return f"Watermark({self._key!r}, scheme={self.scheme!r})"
