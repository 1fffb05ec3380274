"""What a span's attributes mean, under each convention for tracing models.

A span may follow several at once, so each table lists every convention's name for one thing.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from seqwm_langchain.logs.messages.values import (
    THREAD_FIELDS,
    Fields,
    decoded,
    fields_of,
    first,
    first_text,
    in_order,
    items_of,
    nested,
    object_of,
)
from seqwm_langchain.logs.spans.attributes import Attributes, plain
from seqwm_langchain.logs.spans.span import Kind

Events = list[tuple[str, Fields]]

OWN_KIND, OWN_INPUT, OWN_OUTPUT = "own.kind", "own.input", "own.output"
"""Where an envelope puts what it holds in fields of its own."""

_KIND_KEYS = (
    *("openinference.span.kind", "langsmith.span.kind", "mlflow.spanType", "ai.operationId"),
    *("gen_ai.operation.name", "traceloop.span.kind", "llm.request.type", "gen_ai.span.kind"),
    *("langfuse.observation.type", "span.type", OWN_KIND),
)
_KINDS = {
    name: kind
    for kind, names in {
        Kind.MODEL: "llm chat chat_model generation completion text_completion generate_content "
        "call_llm ai.generatetext.dogenerate ai.streamtext.dostream inference inference.framework",
        Kind.TOOL: "tool execute_tool ai.toolcall agentic.tool.invocation",
        Kind.AGENT: "agent invoke_agent ai.generatetext ai.streamtext agentic.invocation",
        Kind.STEP: "chain workflow task execute_task embedding embeddings retriever reranker "
        "rerank parser prompt guardrail evaluator create_agent execute_event_loop_cycle "
        "ai.generateobject ai.streamobject ai.generateobject.dogenerate ai.streamobject.dostream",
    }.items()
    for name in names.split()
}
_MODEL_OUTPUTS = (
    *("gen_ai.output.messages", "gcp.vertex.agent.llm_response", "ai.response.toolCalls"),
    *("ai.result.toolCalls", "ai.response.text", "ai.result.text", "response_data"),
)
_OUTPUTS = (
    *("output.value", "langfuse.observation.output", "mlflow.spanOutputs", "gen_ai.completion"),
    *(OWN_OUTPUT, *_MODEL_OUTPUTS, "gen_ai.output", "traceloop.entity.output"),
    *("gen_ai.task.output", "pydantic_ai.all_messages", "mlflow.chat.messages"),
)
_INPUTS = (
    *("input.value", "langfuse.observation.input", "mlflow.spanInputs", "gen_ai.prompt", OWN_INPUT),
    *("gen_ai.input.messages", "gcp.vertex.agent.llm_request", "ai.prompt.messages"),
    *("request_data", "traceloop.entity.input", "gen_ai.task.input"),
)
_ARGUMENTS = (
    *("gen_ai.tool.call.arguments", "gen_ai.tool.args", "gcp.vertex.agent.tool_call_args"),
    *("ai.toolCall.args", "ai.toolCall.input", "tool_arguments"),
)
_TOOL_NAMES = (
    "gen_ai.tool.name",
    "tool.name",
    "ai.toolCall.name",
    "entity.1.name",
    "traceloop.entity.name",
)
_AGENT_NAMES = ("gen_ai.agent.name", "agent.name", "graph.node.id", "entity.1.name")
CALL_IDS = ("gen_ai.tool.call.id", "tool.id", "ai.toolCall.id", "tool_call.id")
_TOOL_LISTS = ("gen_ai.tool.definitions", "mlflow.chat.tools", "ai.prompt.tools")
_SETTINGS = ("llm.invocation_parameters", "invocation_params", "options")
THREADS = (
    "session.id",
    "gen_ai.conversation.id",
    "langfuse.session.id",
    "ai.telemetry.metadata.sessionId",
)
_METADATA = (
    "traceloop.association.properties.",
    "langsmith.metadata.",
    "langfuse.observation.metadata.",
    "metadata.",
)
_NOTED = (
    *THREAD_FIELDS[:3],
    "langgraph_checkpoint_ns",
    "langgraph_step",
    "langgraph_path",
    "ls_structured_output_format",
)
_METADATA_KEYS = {prefix + name: name for prefix in _METADATA for name in _NOTED}
_FINISHES = ("gen_ai.response.finish_reasons", "llm.finish_reason", "ai.response.finishReason")
_CALLED = re.compile("tool.?(call|use)|function.?call", re.I)
_GIVEN = ("gen_ai.tool.message", "data.input")  # The events that hold a tool's arguments.
_EVENT = re.compile(r"gen_ai\.(?:(system|user|assistant|tool)\.message|choice)")
_TOOL_SPAN = re.compile(r"(?:execute_tool |running tool: |Tool: |Function: )?([\w-]+)(?:\.tool)?")
_TOOL_KEY = re.compile(r"(tool|function)[._]?(call[._])?name$", re.I)


def kind_of(attributes: Attributes, events: Events) -> Kind:
    """What a span did, by the first convention that says."""
    for key in _KIND_KEYS:
        if key in attributes.raw and (kind := _KINDS.get(attributes.word(key))):
            return kind
    if attributes.text(_TOOL_NAMES[:3]):
        return Kind.TOOL
    starts = ("llm.output_messages", "gen_ai.completion.", "gen_ai.request.model")
    is_model = any(key.startswith(starts) for key in attributes.raw) or any(
        decoded(attributes.get(key)) for key in _MODEL_OUTPUTS
    )
    has_choice = any(name == "gen_ai.choice" for name, _ in events)
    return Kind.MODEL if is_model or has_choice else Kind.UNKNOWN


def is_kind(word: object) -> bool:
    """Whether some convention has this name for a kind of span."""
    return isinstance(word, str) and word.lower() in _KINDS


def name_of(kind: Kind, name: str, attributes: Attributes) -> str:
    """The tool or the agent. A span's own name is a tool's only if it is a plain one."""
    if kind is not Kind.TOOL:
        return attributes.text(_AGENT_NAMES) or name if kind is Kind.AGENT else name
    return attributes.text(_TOOL_NAMES) or (
        match[1] if (match := _TOOL_SPAN.fullmatch(name)) else ""
    )


def metadata_of(attributes: Attributes) -> Fields:
    """What LangChain and LangGraph noted on the run."""
    metadata = object_of(attributes.get("metadata"))
    keys = sorted(_METADATA_KEYS.keys() & attributes.raw.keys())
    return metadata | {_METADATA_KEYS[key]: decoded(attributes.get(key)) for key in keys}


def settings_of(attributes: Attributes) -> Fields:
    """A request's tools, tool choice and system prompt."""
    settings: Fields = {}
    for value in _present(attributes, _SETTINGS):
        settings |= _settings(value) if isinstance(value, str) else object_of(value)
    if not settings.get("tools"):
        settings["tools"] = next(filter(None, _present(attributes, _TOOL_LISTS)), None) or [
            _opened(tool, "tool").get("json_schema") or tool
            for tool in in_order(
                attributes.under("llm.tools") or attributes.under("llm.request.functions")
            )
        ]
    if system := attributes.get("gen_ai.system_instructions"):
        settings["system"] = decoded(system)
    return {name: value for name, value in settings.items() if value}


def inputs_of(kind: Kind, attributes: Attributes, events: Events) -> Iterator[Any]:
    """Each form of a span's input."""
    yield from _present(attributes, _ARGUMENTS + _INPUTS if kind is Kind.TOOL else _INPUTS)
    if kind is Kind.TOOL:
        yield from (
            first(fields, ("content", "input")) for name, fields in events if name in _GIVEN
        )
        return
    yield [_openinference(each) for each in in_order(attributes.under("llm.input_messages"))]
    yield [_with_blocks(fields_of(each)) for each in in_order(attributes.under("gen_ai.prompt"))]
    yield [
        _with_blocks({"content": ""} | fields | {"role": match[1]})
        for name, fields in events
        if (match := _EVENT.fullmatch(name)) and match[1]
    ]


def whole_outputs(attributes: Attributes) -> Iterator[Any]:
    """The forms of a span's output that one attribute holds."""
    yield from _present(attributes, _OUTPUTS)


def outputs_of(attributes: Attributes, events: Events) -> Iterator[Any]:
    """Each form of a span's output."""
    is_several = attributes.text(("gen_ai.request.choice.count",)) not in ("", "1")
    keep = slice(1 if is_several else None)  # Other choices are answers that were not used.
    for value in _present(attributes, _OUTPUTS):
        yield in_order(value)[keep] or value if is_several else value
    yield [
        _answer(_openinference(each)) for each in in_order(attributes.under("llm.output_messages"))
    ]
    completions = in_order(attributes.under("gen_ai.completion"))
    yield [
        {"choices": [each | {"message": _answer(each)}]}
        for each in map(fields_of, completions)
        if first(each, ("content", "tool_calls", "function_call"))
    ][keep]
    yield [
        _answer(_choice(fields))
        for name, fields in events
        if name == "gen_ai.choice" and _choice(fields)
    ][keep]
    if any(_CALLED.search(str(reason)) for reason in _present(attributes, _FINISHES)):
        yield {"role": "assistant", "content": "", "finish_reason": "tool_calls"}


def rest_of(attributes: Attributes, events: Events) -> Iterator[Any]:
    """What a span of no known convention holds, to be searched for calls."""
    for key, value in attributes.raw.items():
        if _TOOL_KEY.search(key) and "code." not in key:
            yield {"tool_name": plain(value)}
        elif not key.startswith(("own.", "input.", "output.")):
            yield plain(value)
    yield from (fields for _, fields in events)


def events_of(written: Any, attributes: Attributes) -> Events:
    """A span's events, by name. Those that hold a whole input or output become attributes."""
    events = []
    for event in map(
        fields_of, (*items_of(decoded(written)), *items_of(decoded(attributes.get("events"))))
    ):
        own = Attributes(event.get("attributes") or event.get("fields") or event)
        name = own.text(("event.name", "event")) or first_text(
            event, ("name", "event_name", "eventName")
        )
        fields = {key: own.get(key) for key in own.raw}
        body = object_of(plain(event.get("body")) or fields.get("gen_ai.event.content"))
        attributes.raw |= {
            key: value for key, value in (fields | body).items() if key in _INPUTS + _OUTPUTS
        }
        events.append((name, fields | body))
    return events


@lru_cache(16)
def _settings(text: str) -> Fields:
    """Every run of an agent repeats them."""
    return object_of(text)


def _present(attributes: Attributes, keys: tuple[str, ...]) -> Iterator[Any]:
    return map(attributes.get, filter(attributes.raw.__contains__, keys))


def _opened(item: Any, name: str) -> Fields:
    """OpenInference puts the name of a list's items before each of their fields."""
    fields = nested(fields_of(item).items())
    return fields_of(fields.get(name)) or fields


def _openinference(item: Any) -> Fields:
    message = _opened(item, "message")
    blocks = [_opened(block, "message_content") for block in in_order(message.get("contents"))]
    calls = [_opened(call, "tool_call") for call in in_order(message.get("tool_calls"))]
    if name := message.get("function_call_name"):
        calls = calls or [{"name": name, "arguments": message.get("function_call_arguments_json")}]
    return message | {
        "content": message.get("content") or blocks,
        "contents": None,
        "tool_calls": calls,
    }


def _with_blocks(message: Fields) -> Fields:
    """An attribute is text, so a tracer writes a list of blocks as JSON."""
    content = message.get("content")
    if (
        isinstance(content, str)
        and content.startswith('[{"')
        and isinstance(blocks := decoded(content), list)
    ):
        kinds = ("type", "text", "toolUse", "toolResult")
        if all(first(fields_of(block), kinds) for block in blocks):
            return message | {"content": blocks}
    return message


def _choice(fields: Fields) -> Fields:
    message = decoded(fields.get("message"))
    message = (
        message
        if isinstance(message, dict)
        else fields | {"content": message or fields.get("content")}
    )
    return message if first(message, ("content", "tool_calls", "parts")) else {}


def _answer(message: Fields) -> Fields:
    role = "tool" if message.get("role") == "tool" else "assistant"
    return _with_blocks({"content": ""} | message | {"role": role})
