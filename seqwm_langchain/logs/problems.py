"""What can be wrong with a log, in the words that warnings and refusals use."""

from collections.abc import Mapping
from typing import NamedTuple

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.text_calls import TEXT_ACTIONS as TEXT_ACTIONS
from seqwm_langchain.core.text_calls import UNKNOWN_SHAPE as UNKNOWN_SHAPE

LARGEST_RECORD = 128 << 20

# Why a record is damaged.
TOO_LARGE = f"a record is over the limit of {LARGEST_RECORD >> 20} MB"
TOO_DEEP = "it is nested too deeply"
NOT_UTF8 = "it is not UTF-8 or UTF-16 text"
MARKDOWN = "it seems to be JSON that Markdown has escaped, as in `\\*` or `\\_`"
PRINTED = "it seems to be what Python printed"
ARCHIVE = "it is an archive other than gzip, so unpack it first"
PICKLED = "this checkpoint is pickled, and unpickling could run any code"

# Why a record was skipped.
TORN_LINES = "lines that a killed writer left unfinished"
UNKNOWN_RECORDS = "records of an unknown kind"
EMPTY_RUNS = "runs without inputs or outputs"
EXPECTED_TOOLS = "lists of expected tools"
EXPECTED_TURNS = "turns under a key such as `expected`, `reference` or `rejected`"
ENDS_OF_CALLS = "rows that tell of a call's end or result"

# Why a call was not read.
INVALID_CALLS = "calls without a name or with arguments that do not parse"
BARE_ACTIONS = "OpenHands actions without their tool_call_metadata"
CODEX_ITEMS = "steps that `codex exec --json` shows without the model's call"
QUOTED_CALLS = "calls inside a user's text"
NULL_ARGUMENTS = "calls whose null arguments Parquet cannot tell from missing ones"
MISSING_CALLS = "calls that show only by their result"
HIDDEN_TURNS = "model turns whose output is hidden"
PROVIDER_CALLS = "calls of tools that the provider ran"

NO_ACTIONS = frozenset((INVALID_CALLS, PROVIDER_CALLS))
"""The marker passes over these as well, so they leave no gap in a stream."""


def by_reason(counts: Mapping[str, int]) -> str:
    """Counts as text, such as `calls of an unknown shape (1,200)`."""
    return "; ".join(f"{reason} ({count:,})" for reason, count in sorted(counts.items()))


class DamagedError(InputError):
    """A record cannot be read. Whoever knows its file and line adds them."""


class NewerFormatError(DamagedError):
    """A record is intact but too new to read, so skipping it would hide evidence."""


class ForeignError(InputError):
    """A file is no log at all, or one in a form that cannot be read."""


class Damage(NamedTuple):
    """An unreadable record. `unfinished`: it starts as JSON does, so it may have been cut off."""

    line: int
    cause: str
    unfinished: bool = False
    newer: bool = False


def damage_of(line: int, error: DamagedError | RecursionError) -> Damage:
    """What to note of a record that raised `error`."""
    cause = str(error) if isinstance(error, DamagedError) else TOO_DEEP
    return Damage(line, cause, newer=isinstance(error, NewerFormatError))
