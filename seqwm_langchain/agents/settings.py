"""Checking a `Watermark`'s settings, and the tool names in them against the tools that come."""

import inspect
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from numbers import Real
from typing import Any

from seqwm_langchain.core.decision import check_name
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.locks import Lock
from seqwm_langchain.logs.trace.writer import Sink, TraceWriter

KINDS = ("structured", "text")
_NEAR = 0.85
_PATIENCE = 100


def names(setting: str, tools: Any) -> frozenset[str]:
    """The names of one tool or several, each given as itself or by its name."""
    if isinstance(tools, str) or callable(tools) or hasattr(tools, "name"):
        tools = [tools]
    if not isinstance(tools, Iterable):
        raise InputError(f"`{setting}` must be a list of names, not {tools!r}.")
    found: list[Any] = [
        getattr(tool, "name", None) or getattr(tool, "__name__", tool) for tool in tools
    ]
    for name in found:
        check_name(name)
    return frozenset(found)


def positive(setting: str, value: Any, example: str, most: float = math.inf) -> float:
    """`value`, if it is a finite number above 0 and at most `most`."""
    number = math.nan if isinstance(value, bool) or not isinstance(value, Real) else float(value)
    if not (0 < number <= most and number < math.inf):
        limit = f" and at most {most:g}" if most < math.inf else ""
        raise InputError(f"`{setting}` must be above 0{limit}, such as {example}, not {value!r}.")
    return number


def switch(setting: str, value: object) -> bool:
    """`value`, if it is a bool. Text such as "false" would count as true."""
    if not isinstance(value, bool):
        raise InputError(f"`{setting}` must be True or False, not {value!r}.")
    return value


def kinds(also: Any) -> frozenset[str]:
    """The kinds of whole answer that `also` names."""
    given = list(also) if isinstance(also, Iterable) and not isinstance(also, str) else [also]
    if any(each not in KINDS for each in given):
        raise InputError(f'`also` must list "structured", "text" or both, not {also!r}.')
    return frozenset(given)


def temperatures(given: Any, exclude: frozenset[str]) -> dict[str, float]:
    """The temperature of each tool that `sample_arguments` names."""
    if not isinstance(given, Mapping | None):
        raise InputError(
            "`sample_arguments` must give each tool's temperature, such as {'search': 0.7}."
        )
    found = {
        name: positive(f"sample_arguments[{name!r}]", temperature, "0.7")
        for tool, temperature in (given or {}).items()
        for name in names("sample_arguments", [tool])
    }
    if both := sorted(exclude.intersection(found)):
        raise InputError(
            f"{both[0]!r} is in `exclude` and in `sample_arguments`. Take it from one."
        )
    return found


def sink(trace: Any, *, private: bool) -> Sink | None:
    """What takes the lines of `trace`."""
    if trace is None:
        if private:
            raise InputError(
                "`keep_drafts` keeps them in the trace. Give one: trace='trace.jsonl'."
            )
        return None
    if isinstance(trace, str | os.PathLike):
        if os.path.isdir(trace) or not os.fspath(trace):
            raise InputError(f"The trace {trace} is a folder. Name a file, such as trace.jsonl.")
        return TraceWriter(trace, private=private)
    if not callable(trace) or inspect.iscoroutinefunction(trace):
        raise InputError(
            "`trace` must be a path, such as 'trace.jsonl' or '/dev/stdout', or a plain function "
            f"that takes each line, not {type(trace).__name__}."
        )
    function: Sink = trace
    return function


class Spelling:
    """Watches for tools that a setting names and that no model is ever offered.

    Args:
        named: The setting in which each name stands.
    """

    def __init__(self, named: Mapping[str, str]) -> None:
        self._named = dict(named)
        self._unseen = set(named)
        self._calls = 0
        self._lock = Lock()

    def check(self, offered: tuple[str, ...]) -> list[tuple[str, str]]:
        """Note one call's tools. Returns a cause and a warning for each name that seems wrong."""
        if not self._unseen or not offered:
            return []
        with self._lock:
            self._calls += 1
            self._unseen.difference_update(offered)
            return list(self._warnings([name for name in offered if name not in self._named]))

    def _warnings(self, others: list[str]) -> Iterator[tuple[str, str]]:
        by_case = {name.casefold(): name for name in others}
        for name in sorted(self._unseen):
            start = f"`{self._named[name]}` names {name!r}, but"
            if near := get_close_matches(name.casefold(), by_case, 1, _NEAR):
                text = f"{start} the model is offered {by_case[near[0]]!r}. Check the spelling."
            elif self._calls >= _PATIENCE:
                text = f"{start} no model was offered it in {_PATIENCE} calls. Check the spelling."
            else:
                continue
            self._unseen.remove(name)
            yield f"misspelt {name}", text
