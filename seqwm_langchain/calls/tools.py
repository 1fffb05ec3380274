"""Reading a request's tools and its `tool_choice`, in every provider's spelling."""

from collections.abc import Iterator, Mapping
from typing import Any

_FREE = {"auto", "any", "required", "validated"}
_MODES = {*_FREE, "none"}


def offered_names(parameters: Mapping[str, Any]) -> tuple[str, ...]:
    """The tool names among a call's parameters."""
    tools = parameters.get("tools") or _fields(parameters.get("toolConfig")).get("tools")
    return tuple(dict.fromkeys(_names(tools or ())))


def allowed_names(parameters: Mapping[str, Any], offered: tuple[str, ...]) -> tuple[str, ...]:
    """Those of `offered` that the model may call. None, if the choice is not understood."""
    words = _choice(parameters)
    named = tuple(name for name in offered if name in words - _MODES)
    return named or (offered if not words or words & _FREE else ())


def must_call(parameters: Mapping[str, Any]) -> bool:
    """Whether the model is forbidden to answer in text."""
    words = _choice(parameters)
    return bool(words) and words.isdisjoint(("auto", "validated", "none"))


def _choice(parameters: Mapping[str, Any]) -> set[str]:
    """The modes and the names that a request's choice of tool mentions."""
    gemini, bedrock = (_fields(parameters.get(name)) for name in ("tool_config", "toolConfig"))
    choices = [gemini.get("function_calling_config"), bedrock.get("toolChoice")]
    return set(_words([parameters.get("tool_choice"), *choices]))


def _words(choice: Any) -> Iterator[str]:
    if isinstance(choice, Mapping):
        for name, value in choice.items():
            if name == "mode" and value:
                yield str(getattr(value, "name", value)).lower()
            elif (name != "type" or value in _MODES) and not isinstance(value, bool):
                yield from _words(name if value == {} else value)
    elif isinstance(choice, list | tuple):
        for each in choice:
            yield from _words(each)
    elif choice and isinstance(choice, str | bool):
        yield choice if isinstance(choice, str) else "any"


def _fields(value: Any) -> Mapping[str, Any]:
    value = value.model_dump() if hasattr(value, "model_dump") else value
    return value if isinstance(value, Mapping) else {}


def _names(tool: Any) -> list[str]:
    if isinstance(tool, str):
        return [tool]
    if isinstance(tool, (dict, Mapping)):
        inner = tool.get("function") or tool.get("toolSpec") or tool.get("function_declarations")
        return _names(inner or tool.get("name") or tool.get("title"))
    if isinstance(tool, (list, tuple)):
        return [name for each in tool for name in _names(each)]
    if tool is None:
        return []
    inner = getattr(tool, "function_declarations", None) or getattr(tool, "name", None)
    return _names(inner or getattr(tool, "__name__", None))
