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
    """

    names: tuple[str, ...] = ()
    formats: frozenset[str] = frozenset()
    schemas: frozenset[str] = frozenset()

    @classmethod
    def of(cls, tools: Sequence[Any]) -> Self:
        """Sort `tools` by what they are."""
        names, formats, schemas = (
            offered_names({"tools": list(filter(test, tools))})
            for test in (None, _is_format, _is_schema)
        )
        return cls(names, frozenset(formats), frozenset(schemas))

    def outputs(self, call: ModelCall) -> frozenset[str]:
        """The tools of `call` that stand for an answer: a response format, or a forced schema."""
        if not call.must_call or len(call.allowed) != 1:
            return self.formats
        [name] = call.allowed
        # A schema that was bound before the model had a mark looks like any tool, and is one here.
        is_answer = name in self.schemas and not _has_run(name, call)
        return self.formats | {name} if is_answer else self.formats


def _is_format(tool: Any) -> bool:
    return type(tool) is StructuredTool and not (tool.func or tool.coroutine)


def _is_schema(tool: Any) -> bool:
    if isinstance(tool, Mapping):
        return "title" in tool
    return isinstance(tool, type) and not issubclass(tool, BaseTool)


def _has_run(name: str, call: ModelCall) -> bool:
    calls = [each for message in call.messages for each in getattr(message, "tool_calls", ())]
    ids = {each["id"] for each in calls if each["name"] == name}
    results = [message for message in call.messages if isinstance(message, ToolMessage)]
    return any(result.tool_call_id in ids and result.status != "error" for result in results)
