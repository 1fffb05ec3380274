"""What an assessment finds."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Row:
    """The model calls of one graph node that went to one tool.

    Attributes:
        tool: The first call's tool, or a structured answer's schema. It is empty for text, and
            where a marked trace does not say.
        markable: The share of the tried model calls whose drafts differ, so that they carry a mark.
        skipped: The other model calls, by reason. `no_doubt` are those whose drafts all agreed.
        repeated: How many markable ones repeat a context, and so count only with `--against`.
        doubt: The mean entropy of a tried model call's draws, in nats.
        tokens: The agent's own tokens, with cached input counted at a tenth.
        extra_tokens: Those that marking adds, counted alike.
    """

    node: str
    tool: str
    model_calls: int
    markable: float
    skipped: dict[str, int]
    repeated: int
    doubt: float
    tokens: int
    extra_tokens: int


@dataclass(frozen=True)
class Needed:
    """How much a suspect must show for the mark to be detected four times in five."""

    calls: int
    conversations: int


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """What one budget costs and gives. A test that would take over 100,000 calls is `None`.

    Attributes:
        budget: `None` for the settings that the trace was made with.
        extra_share: The extra tokens as a share of the agent's own, if the model reports usage.
        own_trace: For `verify` on our own trace, or on messages that keep their stamps.
        bare_log: For `verify` on whole conversations without stamps.
        against: For `verify(against=)` on unedited calls, with a trace that keeps its drafts.
    """

    budget: float | None
    extra_share: float | None
    own_trace: Needed | None
    bare_log: Needed | None
    against: Needed | None


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """Whether an agent carries a mark, after how many calls, and at what cost.

    Attributes:
        shadow: Whether the trace is from a shadow run. Otherwise it is from a marked one.
        calls: The tool calls, and the answers that were drawn.
        markable: The share of the tried model calls that carry a mark.
        recommendation: The `Watermark(...)` line to use.
        advice: Why, and what else would help.
    """

    shadow: bool
    alpha: float
    conversations: int
    model_calls: int
    calls: int
    markable: float
    rows: tuple[Row, ...]
    forecasts: tuple[Forecast, ...]
    recommendation: str
    advice: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values."""
        return asdict(self)
