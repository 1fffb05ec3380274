"""What reading gives: streams, and an account of where they came from."""

from collections import Counter
from dataclasses import dataclass, field

from seqwm_langchain.core.actions import Stream


@dataclass
class Input:
    """One file, or one object handed over in Python.

    Attributes:
        name: Its path, or a description such as `<stdin>`.
        kind: What it turned out to be, in words, such as `LangSmith runs`.
        sha256: The hash of its bytes as stored, if it has any.
        records: How many records it holds.
        skipped: The records that gave no action, by reason.
    """

    name: str
    kind: str
    sha256: str | None = None
    records: int = 0
    skipped: Counter[str] = field(default_factory=Counter)


@dataclass
class Log:
    """Everything read from one or more inputs.

    Attributes:
        unread: The calls and model turns that are in no stream, by reason.
    """

    streams: list[Stream] = field(default_factory=list)
    inputs: list[Input] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unread: Counter[str] = field(default_factory=Counter)
