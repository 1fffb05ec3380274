"""The counts that a `Watermark` keeps, and the tokens and evidence of one step."""

import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self

from seqwm_langchain.core.decision import Choice

_CACHED_SHARE = 0.1


class Tokens(NamedTuple):
    """Token counts. As in LangChain, `cached` is a part of `input`."""

    input: int = 0
    cached: int = 0
    output: int = 0

    @classmethod
    def of(cls, usage: Mapping[str, Any] | None) -> Self:
        """Read LangChain's usage metadata."""
        if not usage:
            return cls()
        details = usage.get("input_token_details") or {}
        # OpenAI's service tiers put their name in front.
        cached = sum(count or 0 for name, count in details.items() if name.endswith("cache_read"))
        read = usage["input_tokens"]
        return cls(read, max(0, min(cached, read)), usage["output_tokens"])

    @property
    def prompt_cost(self) -> float:
        """The input as a budget counts it: what was cached at a tenth."""
        return self.input - (1 - _CACHED_SHARE) * self.cached

    @property
    def cost(self) -> float:
        """All of them, as a budget counts them."""
        return self.prompt_cost + self.output

    def plus(self, other: "Tokens") -> "Tokens":
        """The sum of two counts."""
        return Tokens(*map(sum, zip(self, other, strict=True)))


def token_fields(own: Tokens, extra: Tokens) -> dict[str, int]:
    """The `tokens` of a trace line."""
    extras = {f"extra_{name}": count for name, count in extra._asdict().items()}
    return own._asdict() | extras if any((*own, *extra)) else {}


def evidence_of(choice: Choice) -> float:
    """How unlikely the winners of a step's draws were, in nats. It is 0 for a sure step."""
    draws = [each for each in (*(choice.draws or ()), *(choice.fresh or ())) if each]
    shares = [each[0][1] / sum(weight for _, weight in each) for each in draws]
    return sum(-math.log(share) for share in shares if share > 0)


def in_doubt(choice: Choice) -> bool:
    """Whether a draw of this step had more than one candidate."""
    return any(len(each or ()) > 1 for each in (*(choice.draws or ()), *(choice.fresh or ())))


class Counts(Counter[str]):
    """A counter that `dataclasses.asdict` can copy, which hands it pairs of a name and a count."""

    def __init__(self, counts: Any = ()) -> None:
        super().__init__(dict(counts))

    def __repr__(self) -> str:
        return repr(dict(self.most_common()))


@dataclass
class Stats:
    """How the model calls of one `Watermark` went.

    Each step is in one of `marked`, `sure` and `unmarked`. A step is a turn with a tool call, or
    an answer of a kind that `also` names. Every other model call is in `passed_over`.

    Attributes:
        marked: Steps on which the key decided among different candidates.
        swapped: Those of them on which the winner was not the draft's tool.
        unmarked: Steps on which it did not get to decide, by reason.
        unwritten: Lines that could not be written to the trace.
        fallbacks: Steps that the backbone marked in its second way, by reason.
        extra_input_tokens: The tokens read for marking, beyond those of the agent's own answers.
        extra_output_tokens: The tokens written for it.
        sure: Steps on which all candidates agreed, so that there was nothing to decide.
        passed_over: Model calls that were no step, by reason.
        evidence: The nats of evidence that the trace has gathered, fresh draws included.
        extra_cached_tokens: The part of `extra_input_tokens` that the provider had cached.
        input_tokens: The tokens read for the agent's own answers.
        cached_tokens: The part of them that the provider had cached.
        output_tokens: The tokens of the agent's own answers.
        added_seconds: How long the agent waited after its own drafts were written.
    """

    marked: int = 0
    swapped: int = 0
    unmarked: Counter[str] = field(default_factory=Counts)
    unwritten: int = 0
    fallbacks: Counter[str] = field(default_factory=Counts)
    extra_input_tokens: int = 0
    extra_output_tokens: int = 0
    sure: int = 0
    passed_over: Counter[str] = field(default_factory=Counts)
    evidence: float = 0.0
    extra_cached_tokens: int = 0
    input_tokens: int = 0
    cached_tokens: int = 0
    output_tokens: int = 0
    added_seconds: float = field(default=0.0, compare=False)

    @property
    def extra_share(self) -> float:
        """The extra tokens as a share of the agent's own, counted as `budget` counts them."""
        own = Tokens(self.input_tokens, self.cached_tokens, self.output_tokens)
        extra = Tokens(self.extra_input_tokens, self.extra_cached_tokens, self.extra_output_tokens)
        return extra.cost / own.cost if own.cost else 0.0

    def to_dict(self) -> dict[str, Any]:
        """The counts, as plain numbers and dicts."""
        plain = {k: dict(v) if isinstance(v, Counter) else v for k, v in asdict(self).items()}
        return plain | {"extra_share": self.extra_share}

    def to_json(self) -> str:
        """The counts, as one JSON object."""
        return json.dumps(self.to_dict())
