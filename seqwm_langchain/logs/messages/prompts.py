"""Messages and tools in OpenAI's chat format, to show to a model again."""

import json
from functools import partial

from seqwm_langchain.core.actions import message_text
from seqwm_langchain.logs import values
from seqwm_langchain.logs.messages.calls import ABSENT, calls_of
from seqwm_langchain.logs.messages.roles import blocks_of, is_result, text_of
from seqwm_langchain.logs.values import Fields, decoded, fields_of, first, first_text

_SCHEMAS = ("parameters", "input_schema", "inputSchema", "parameters_json_schema")
_RESULTS = ("toolResult", "functionResponse", "function_response")
_written = partial(json.dumps, ensure_ascii=False, default=str)


def tool_definitions(tools: object) -> list[Fields]:
    """A tool list, without the provider's own nameless tools."""
    found = []
    for tool in map(decoded, values.in_order(tools)):
        outer = {"name": tool} if isinstance(tool, str) else fields_of(tool)
        inner = fields_of(outer.get("function") or outer.get("toolSpec")) or outer
        found += tool_definitions(first(outer, ("function_declarations", "functionDeclarations")))
        if isinstance(inner.get("name"), str):
            function = {key: inner[key] for key in ("name", "description") if key in inner}
            if schema := first(inner, _SCHEMAS):
                function["parameters"] = decoded(schema)
            found.append({"type": "function", "function": function})
    return found


def defines_tools(value: object) -> bool:
    """Whether a value is a list of tools' definitions, whose examples are no calls."""
    tools = tool_definitions(value) if isinstance(value, list) else []
    return bool(tools) and "parameters" in (tool := tools[0]["function"]) and "description" in tool


def to_openai(role: str, fields: Fields) -> list[Fields]:
    """A message, of which only the text, the calls and the results are kept."""
    if role in ("assistant", "other"):
        return [_assistant(fields)] if role == "assistant" else []
    results = [_result(block) for block in blocks_of(fields) if is_result(block)]
    if role == "tool":
        return results or [_result(fields)]
    text = text_of(fields)
    return results + ([{"role": role, "content": text}] if text or not results else [])


def _assistant(fields: Fields) -> Fields:
    message: Fields = {"role": "assistant", "content": text_of(fields)}
    for call_id, name, arguments in calls_of(fields)[0]:
        function = {"name": name, "arguments": _written({} if arguments is ABSENT else arguments)}
        call = {"id": call_id, "type": "function", "function": function}
        message.setdefault("tool_calls", []).append(call)
    if "tool_calls" in message:  # The chat template writes the calls, wherever the log had them.
        message["content"] = message["content"].partition("<tool_call>")[0]
    return message


def _result(block: Fields) -> Fields:
    block = fields_of(first(block, _RESULTS)) or block
    result = first(block, ("content", "output", "response", "result"))
    text = message_text(result) or (_written(result) if result else "")
    return {"role": "tool", "tool_call_id": first_text(block, values.ID_FIELDS), "content": text}
