"""Messages and tools in OpenAI's chat format, to show to a model again."""

import json

from seqwm_langchain.core.actions import message_text
from seqwm_langchain.logs.messages.calls import ABSENT, calls_of
from seqwm_langchain.logs.messages.roles import blocks_of, is_result, text_of
from seqwm_langchain.logs.messages.strays import ID_FIELDS
from seqwm_langchain.logs.messages.values import (
    Fields,
    decoded,
    fields_of,
    first,
    first_text,
    in_order,
)

_SCHEMAS = ("parameters", "input_schema", "inputSchema", "parameters_json_schema")
_RESULTS = ("content", "output", "response", "result")


def tool_definitions(tools: object) -> list[Fields]:
    """A tool list, without the provider's own nameless tools."""
    definitions = []
    for tool in map(decoded, in_order(tools)):
        outer = {"name": tool} if isinstance(tool, str) else fields_of(tool)
        inner = fields_of(outer.get("function") or outer.get("toolSpec")) or outer
        definitions += tool_definitions(
            first(outer, ("function_declarations", "functionDeclarations"))
        )
        if isinstance(inner.get("name"), str):
            function = {key: inner[key] for key in ("name", "description") if key in inner}
            if schema := first(inner, _SCHEMAS):
                function["parameters"] = decoded(schema)
            definitions.append({"type": "function", "function": function})
    return definitions


def to_openai(role: str, fields: Fields) -> list[Fields]:
    """A message, of which only the text, the calls and the results are kept."""
    if role == "other":
        return []
    if role == "assistant":
        return [_assistant(fields)]
    results = [_result(block) for block in blocks_of(fields) if is_result(block)]
    if role == "tool":
        return results or [_result(fields)]
    text = text_of(fields)
    return results + ([{"role": role, "content": text}] if text or not results else [])


def _assistant(fields: Fields) -> Fields:
    message: Fields = {"role": "assistant", "content": text_of(fields)}
    for call_id, name, arguments in calls_of(fields)[0]:
        text = json.dumps({} if arguments is ABSENT else arguments, ensure_ascii=False, default=str)
        call = {"id": call_id, "type": "function", "function": {"name": name, "arguments": text}}
        message.setdefault("tool_calls", []).append(call)
    if "tool_calls" in message:  # The chat template writes the calls, wherever the log had them.
        message["content"] = message["content"].partition("<tool_call>")[0]
    return message


def _result(fields: Fields) -> Fields:
    fields = (
        fields_of(first(fields, ("toolResult", "functionResponse", "function_response"))) or fields
    )
    result = first(fields, _RESULTS) or ""
    text = message_text(result) or (
        json.dumps(result, ensure_ascii=False, default=str) if result else ""
    )
    return {"role": "tool", "tool_call_id": first_text(fields, ID_FIELDS), "content": text}
