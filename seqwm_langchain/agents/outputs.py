"""Telling an action from structured output, which is an answer in the form of a tool call."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from langchain_core.messages import ToolMessage
from langchain_core.tools import BaseTool, StructuredTool

from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.tools import offered_names


class Toolkit(NamedTuple):
    """What the objects given to `bind_tools` tell, and a request no longer does.

    Attributes:
        names: All their names.
        formats: The response formats of `create_agent`.
        schemas: Classes and JSON schemas, which may describe a tool or an answer.
        functions: The tools that can be run.
    """

    names: tuple[str, ...] = ()
    formats: frozenset[str] = frozenset()
    schemas: frozenset[str] = frozenset()
    functions: frozenset[str] = frozenset()

    @classmethod
    def of(cls, tools: Sequence[Any]) -> Self:
        """Sort `tools` by what they are."""
        kinds: dict[str | None, list[Any]] = {"formats": [], "schemas": [], "functions": []}
        for tool in tools:
            kinds.setdefault(_kind(tool), []).append(tool)
        found = {k: frozenset(offered_names({"tools": each})) for k, each in kinds.items() if k}
        return cls(offered_names({"tools": list(tools)}), **found)

    def outputs(self, call: ModelCall) -> frozenset[str]:
        """The tools of `call` that stand for an answer: a response format, or a forced schema."""
        if not call.must_call or len(call.allowed) != 1 or call.allowed[0] in self.functions:
            return self.formats
        [name] = call.allowed
        # Where the binding was not seen, only the name tells a class from a function.
        is_schema = name in self.schemas or name[0].isupper()
        return self.formats | {name} if is_schema and not _has_run(name, call) else self.formats


def _kind(tool: Any) -> str | None:
    if type(tool) is StructuredTool and not (tool.func or tool.coroutine):
        return "formats"
    if isinstance(tool, Mapping):
        return "schemas" if "title" in tool else None
    if isinstance(tool, type):
        return "functions" if issubclass(tool, BaseTool) else "schemas"
    return "functions"


def _has_run(name: str, call: ModelCall) -> bool:
    calls = [each for message in call.messages for each in getattr(message, "tool_calls", ())]
    ids = {each["id"] for each in calls if each["name"] == name}
    results = [message for message in call.messages if isinstance(message, ToolMessage)]
    return any(result.tool_call_id in ids and result.status != "error" for result in results)
