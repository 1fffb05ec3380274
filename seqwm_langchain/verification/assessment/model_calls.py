"""Reading the model calls that a trace tells of."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import msgspec

from seqwm_langchain.agents.stats import Tokens
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.logs.trace.line import FIELD, TORN, VERSION
from seqwm_langchain.matching.records import Text
from seqwm_langchain.matching.sources import Source

Weights = Mapping[str, float]
_Count = Annotated[int, msgspec.Meta(ge=0, le=10**12)]
_Draws = dict[str, dict[str, Annotated[float, msgspec.Meta(gt=0, le=10_000)]] | None]
# A line with such a reason says nothing of what marking that step would give.
UNTRIED = frozenset(
    (Reason.SHADOW_BUSY, Reason.BUDGET, Reason.NO_LABEL, Reason.NOT_IN_SHARE, Reason.DISABLED)
)


class _Passed(msgspec.Struct):
    reason: str
    calls: Annotated[int, msgspec.Meta(ge=1, le=10**9)]
    node: str | None = None
    tokens: dict[str, _Count] = {}


class _Line(msgspec.Struct):
    turn: str
    stream: str
    position: _Count
    calls: Annotated[list[tuple[str, str | None]], msgspec.Meta(min_length=1)]
    time: str = ""
    request: str | None = None
    unmarked: str | None = None
    draws: _Draws = {}
    fresh: _Draws = {}
    shadow: bool = False
    shadow_draws: _Draws = {}
    shadow_skip: str | None = None
    shadow_fresh: list[str] = []
    kind: str | None = None
    label: str | None = None
    node: str | None = None
    thread: str | None = None
    samples: Annotated[int, msgspec.Meta(ge=1, le=10_000)] | None = None
    tokens: dict[str, _Count] = {}
    passed: list[_Passed] = []


@dataclass(frozen=True, slots=True)
class ModelCall:
    """One model call, and what marking did or would have done with it.

    Attributes:
        tool: Its first call's tool, or its answer's schema. It is empty for plain text.
        actions: How many tool calls it made.
        skipped: Why it had no draw.
        fresh: Those of its draws, `tool` and `call`, that were not keyed, for being repeats.
        tools: The candidates of its tool draw.
        arguments: Those of its call draw, with their counts.
        samples: How many drafts were written in all.
        times: How many model calls it stands for. A marked trace sums those that it passes over.
    """

    node: str
    conversation: Hashable
    tool: str = ""
    digest: str | None = None
    kind: str | None = None
    position: int = 0
    actions: int = 0
    skipped: str | None = None
    fresh: frozenset[str] = frozenset()
    tools: Weights = field(default_factory=dict)
    arguments: Weights = field(default_factory=dict)
    samples: int = 1
    own: Tokens = field(default_factory=Tokens)
    extra: Tokens = field(default_factory=Tokens)
    times: int = 1

    @property
    def keyed(self) -> tuple[Weights, Weights]:
        """The candidates of its tool draw and its call draw, where the key decides among them."""
        tools, arguments = ("tool" not in self.fresh, "call" not in self.fresh)
        return self.tools if tools else {}, self.arguments if arguments else {}

    @property
    def repeated(self) -> bool:
        """Whether its drafts differ, and yet no keyed draw is in doubt."""
        return max(len(self.tools), len(self.arguments)) > 1 >= max(map(len, self.keyed))

    @property
    def doubt(self) -> float:
        """The entropy of its draws, in nats."""
        return sum(-p * math.log(p) for w in (self.tools, self.arguments) for p in shares(w))


@dataclass
class Recording:
    """A trace's model calls in order of time, and what else it shows of the agent."""

    calls: list[ModelCall]
    conversations: int
    shadow: bool
    labels: int
    warnings: list[str]


def shares(weights: Weights) -> list[float]:
    """Each candidate's chance."""
    total = sum(weights.values())
    return [weight / total for weight in weights.values()]


def read_recording(traces: Any, *, skip_damaged: bool = False) -> Recording:
    """Read trace files, folders or globs, or a list of lines."""
    source, warnings = Source.of(traces), list[str]()
    lines = {(line.turn, line.time): line for line in _lines(source, skip_damaged, warnings)}
    if not lines:
        name = source.inputs[0].name if len(source.inputs) == 1 else "The input"
        raise InputError(
            f"{name} holds no trace line.\nRun the agent with Watermark(key, shadow=True, "
            'trace="shadow.jsonl") for about 30 conversations, and give that file.'
        )
    ordered = sorted(lines.values(), key=lambda line: line.time)
    if 0 < (shadows := sum(line.shadow for line in ordered)) < len(ordered):
        raise InputError(
            f"{shadows:,} of these {len(ordered):,} lines are from a shadow run, and the others "
            "from a marked one. Assess each run on its own."
        )
    names = _conversations(ordered)
    calls = [call for pair in zip(ordered, names, strict=True) for call in _model_calls(*pair)]
    labels = len({line.label for line in ordered} - {None})
    return Recording(calls, len(set(names)), bool(shadows), labels, warnings)


def _lines(source: Source, skip_damaged: bool, warnings: list[str]) -> Iterator[_Line]:
    damaged, unfinished = list[str](), dict[str, str]()
    for told, batch in source.batches(lambda _: None):
        for number, record in batch():
            where = f"{told.name}, line {number}"
            if isinstance(record, Text):
                texts = map(str.strip, record.text.splitlines())
                # Other text is the service's own output, where the trace went to a pipe.
                for text in (t for t in texts if t.startswith(f'{{"{FIELD}"')):
                    damaged += filter(None, [unfinished.pop(told.name, None)])
                    if not text.endswith(TORN.decode()):
                        unfinished[told.name] = f"{where}: it is not JSON"
            elif isinstance(record, Mapping) and type(record.get(FIELD)) is int:
                if record[FIELD] > VERSION:
                    raise InputError(f"{where}: a later release wrote it. Upgrade seqwm-langchain.")
                damaged += filter(None, [unfinished.pop(told.name, None)])
                told.records += 1
                try:
                    fields = {name: value for name, value in record.items() if value is not None}
                    yield msgspec.convert(fields, _Line, strict=False)
                except msgspec.ValidationError as error:
                    damaged.append(f"{where}: {error}")
    if damaged and not skip_damaged:
        raise InputError(
            f"This trace is damaged. {damaged[0]}.\n"
            "Mend it, or skip such lines with --skip-damaged (skip_damaged=True)."
        )
    if skipped := [*damaged, *unfinished.values()]:
        warnings.append(f"Skipped damaged lines ({len(skipped):,}). The first is {skipped[0]}.")


def _model_calls(line: _Line, conversation: Hashable) -> Iterator[ModelCall]:
    for passed in line.passed:
        own, extra = _tokens(passed.tokens)
        node, times = passed.node or "", passed.calls
        yield ModelCall(
            node, conversation, skipped=passed.reason, own=own, extra=extra, times=times
        )
    draws = line.shadow_draws if line.shadow else line.draws | line.fresh
    tools, arguments = draws.get("tool") or {}, draws.get("call") or {}
    reason = line.shadow_skip if line.shadow else line.unmarked
    fresh = line.shadow_fresh if line.shadow else line.fresh
    name, digest = line.calls[0]
    own, extra = _tokens(line.tokens)
    yield ModelCall(
        node=line.node or "",
        conversation=conversation,
        tool="" if line.kind == "text" else name,
        digest=digest,
        kind=line.kind,
        position=line.position,
        actions=0 if line.kind else len(line.calls),
        skipped=None if tools or arguments else reason,
        fresh=frozenset(draws if reason == Reason.REPEATED_CONTEXT else fresh),
        tools=tools,
        arguments=arguments,
        samples=max(line.samples or 1, round(sum(arguments.values()))),
        own=own,
        extra=extra,
    )


def _tokens(fields: Mapping[str, int]) -> tuple[Tokens, Tokens]:
    own, extra = ([fields.get(start + n, 0) for n in Tokens._fields] for start in ("", "extra_"))
    return Tokens(*own), Tokens(*extra)


def _conversations(lines: list[_Line]) -> list[Hashable]:
    """What names each line's conversation: its thread, or else its stream."""
    names: list[Hashable] = []
    following: dict[str | None, str] = {}
    for line in reversed(lines):
        # An answer before any call names no stream but its own. It joins the next of its request.
        if line.position or not line.kind:
            following[line.request] = line.stream
        names.append(line.thread or following.setdefault(line.request, line.stream))
    return names[::-1]
