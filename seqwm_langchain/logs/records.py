"""What the sources hand to the formats."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from seqwm_langchain.logs.extract import Notes
from seqwm_langchain.logs.problems import Damage

Skim = Callable[[memoryview], Any]
"""Parses just the needed parts of a line of one format. It gives `None` or raises for others."""

END_OF_LIST: Any = type("EndOfList", (), {})
"""The record after the last item of an array."""


@dataclass
class Parsed:
    """A part whose records exist already, so that it is read where it is.

    Attributes:
        records: Each with its line. A `Damage` stands in the place of a broken one.
        lines: By how many lines the next part's numbers lie further on.
    """

    records: Iterable[tuple[int, Any]]
    lines: int = 0

    def __call__(self, notes: Notes, _: Sequence[Skim]) -> Iterator[tuple[int, Any]]:
        notes.lines = notes.last_line = self.lines
        for line, record in self.records:
            if isinstance(record, Damage):
                notes.damage.append(record)
            else:
                yield line, record


Part = Parsed | Callable[[Notes, Sequence[Skim]], Iterable[tuple[int, Any]]]
"""A piece of an input. Called, it gives each record with its line, and notes any damage."""


class Listed:
    """A record that is an item of an array or of a Python list, and not a line of its own."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value


class Row(NamedTuple):
    """A row of a table.

    Attributes:
        fields: Its cells that are not empty, by column.
        plain: All its cells, by the column's name in snake case.
        is_action: Whether the header says that the table lists actions.
    """

    fields: dict[str, Any]
    plain: dict[str, Any]
    is_action: bool
