"""What a span's attributes mean, under each convention for tracing models.

A span may follow several at once, so each table lists every convention's name for one thing.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from seqwm_langchain.logs import values
from seqwm_langchain.logs.spans.span import Attributes, Kind, plain
from seqwm_langchain.logs.values import Fields, decoded, fields_of, first, object_of, words

Events = list[tuple[str, Fields]]

# Those that start with `own.` are where an envelope puts what it holds in fields of its own.
_KIND_KEYS = words(
    "openinference.span.kind langsmith.span.kind mlflow.spanType ai.operationId "
    "gen_ai.operation.name traceloop.span.kind llm.request.type gen_ai.span.kind "
    "langfuse.observation.type span.type own.kind"
)
KINDS = {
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
    "gen_ai.output.messages gcp.vertex.agent.llm_response ai.response.toolCalls "
    "ai.result.toolCalls ai.response.text ai.result.text response_data"
)
OUTPUTS = words(
    "output.value langfuse.observation.output mlflow.spanOutputs gen_ai.completion own.output "
    f"{_MODEL_OUTPUTS} gen_ai.output traceloop.entity.output gen_ai.task.output "
    "pydantic_ai.all_messages mlflow.chat.messages"
)
_INPUTS = words(
    "input.value langfuse.observation.input mlflow.spanInputs gen_ai.prompt own.input "
    "gen_ai.input.messages gcp.vertex.agent.llm_request ai.prompt.messages request_data "
    "traceloop.entity.input gen_ai.task.input"
)
_ARGUMENTS = words(
    "gen_ai.tool.call.arguments gen_ai.tool.args gcp.vertex.agent.tool_call_args ai.toolCall.args "
    "ai.toolCall.input tool_arguments"
)
_TOOLS = words("gen_ai.tool.name tool.name ai.toolCall.name entity.1.name traceloop.entity.name")
_AGENTS = words("gen_ai.agent.name agent.name graph.node.id entity.1.name")
CALL_IDS = words("gen_ai.tool.call.id tool.id ai.toolCall.id tool_call.id")
_LISTS = words("gen_ai.tool.definitions mlflow.chat.tools ai.prompt.tools")
_SETTINGS = words("llm.invocation_parameters invocation_params options")
THREADS = words(
    "session.id gen_ai.conversation.id langfuse.session.id ai.telemetry.metadata.sessionId"
)
_METADATA = {
    f"{prefix}.{name}": name
    for prefix in words(
        "traceloop.association.properties langsmith.metadata langfuse.observation.metadata metadata"
    )
    for name in values.THREAD_FIELDS[:3]
    + words("langgraph_checkpoint_ns langgraph_step langgraph_path ls_structured_output_format")
}
_FINISHES = words("gen_ai.response.finish_reasons llm.finish_reason ai.response.finishReason")
_EVENT = re.compile(r"gen_ai\.(system|user|assistant|tool)\.message")
_TOOL_SPAN = re.compile(r"(?:execute_tool |running tool: |Tool: |Function: )?([\w-]+)(?:\.tool)?")
_TOOL_KEY = re.compile(r"(tool|function)[._]?(call[._])?name$", re.I)
_parsed_once = lru_cache(16)(object_of)  # Every run of an agent repeats its settings.


def kind_of(attributes: Attributes, events: Events) -> Kind:
    """What a span did, by the first convention that says."""
    for key in filter(attributes.raw.__contains__, _KIND_KEYS):
        if kind := KINDS.get(attributes.word(key)):
            return kind
    if attributes.text(*_TOOLS[:3]):
        return Kind.TOOL
    starts = ("llm.output_messages", "gen_ai.completion.", "gen_ai.request.model")
    is_model = "gen_ai.choice" in dict(events) or any(k.startswith(starts) for k in attributes.raw)
    has_output = is_model or any(map(decoded, attributes.each(_MODEL_OUTPUTS.split())))
    return Kind.MODEL if has_output else Kind.UNKNOWN


def name_of(kind: Kind, name: str, attributes: Attributes) -> str:
    """The tool or the agent. A span's own name is a tool's only if it is a plain one."""
    if kind is not Kind.TOOL:
        return attributes.text(*_AGENTS) or name if kind is Kind.AGENT else name
    return attributes.text(*_TOOLS) or (match[1] if (match := _TOOL_SPAN.fullmatch(name)) else "")


def metadata_of(attributes: Attributes) -> Fields:
    """What LangChain and LangGraph noted on the run."""
    keys = sorted(_METADATA.keys() & attributes.raw.keys())
    noted = {_METADATA[key]: decoded(attributes.get(key)) for key in keys}
    return object_of(attributes.get("metadata")) | noted


def settings_of(attributes: Attributes) -> Fields:
    """A request's tools, tool choice and system prompt."""
    settings: Fields = {}
    for value in attributes.each(_SETTINGS):
        settings |= _parsed_once(value) if isinstance(value, str) else object_of(value)
    if not (tools := settings.get("tools") or next(filter(None, attributes.each(_LISTS)), None)):
        listed = attributes.listed("llm.tools") or attributes.listed("llm.request.functions")
        tools = [_opened(tool, "tool").get("json_schema") or tool for tool in listed]
    system = decoded(attributes.get("gen_ai.system_instructions")) or settings.get("system")
    return {k: v for k, v in (settings | {"tools": tools, "system": system}).items() if v}


def inputs_of(kind: Kind, attributes: Attributes, events: Events) -> Iterator[Any]:
    """Each form of a span's input."""
    if kind is Kind.TOOL:
        yield from attributes.each(_ARGUMENTS + _INPUTS)
        given = (each for name, each in events if name in ("gen_ai.tool.message", "data.input"))
        yield from (first(each, ("content", "input")) for each in given)
        return
    yield from attributes.each(_INPUTS)
    yield list(map(_openinference, attributes.listed("llm.input_messages")))
    yield [_with_blocks(fields_of(each)) for each in attributes.listed("gen_ai.prompt")]
    said = ((_EVENT.fullmatch(name), fields) for name, fields in events)
    yield [_with_blocks({"content": ""} | fields | {"role": by[1]}) for by, fields in said if by]


def outputs_of(attributes: Attributes, events: Events) -> Iterator[Any]:
    """Each form of a span's output."""
    is_several = attributes.text("gen_ai.request.choice.count") not in ("", "1")
    keep = slice(1 if is_several else None)  # Other choices are answers that were not used.
    for value in attributes.each(OUTPUTS):
        yield values.in_order(value)[keep] or value if is_several else value
    yield [_answer(_openinference(each)) for each in attributes.listed("llm.output_messages")]
    completions = map(fields_of, attributes.listed("gen_ai.completion"))
    filled = (c for c in completions if first(c, ("content", "tool_calls", "function_call")))
    yield [{"choices": [each | {"message": _answer(each)}]} for each in filled][keep]
    choices = (_choice(fields) for name, fields in events if name == "gen_ai.choice")
    yield list(map(_answer, filter(None, choices)))[keep]
    if re.search("(?i)tool.?(call|use)|function.?call", str(list(attributes.each(_FINISHES)))):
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
    for event in values.objects(written) + values.objects(attributes.get("events")):
        own = Attributes(event.get("attributes") or event.get("fields") or event)
        name = values.first_text(event, ("name", "event_name", "eventName"))
        fields = {key: own.get(key) for key in own.raw}
        fields |= object_of(plain(event.get("body")) or fields.get("gen_ai.event.content"))
        attributes.raw |= {key: fields[key] for key in _INPUTS + OUTPUTS if key in fields}
        events.append((own.text("event.name", "event") or name, fields))
    return events


def _opened(item: Any, name: str) -> Fields:
    """OpenInference puts the name of a list's items before each of their fields."""
    fields = values.nested(fields_of(item).items())
    return fields_of(fields.get(name)) or fields


def _openinference(item: Any) -> Fields:
    message = _opened(item, "message")
    blocks = [_opened(each, "message_content") for each in values.objects(message.get("contents"))]
    calls = [_opened(call, "tool_call") for call in values.in_order(message.get("tool_calls"))]
    if name := message.get("function_call_name"):
        calls = calls or [{"name": name, "arguments": message.get("function_call_arguments_json")}]
    content = message.get("content") or blocks
    return message | {"content": content, "contents": None, "tool_calls": calls}


def _with_blocks(message: Fields) -> Fields:
    """An attribute is text, so a tracer writes a list of blocks as JSON."""
    content = message.get("content")
    blocks = values.objects(content) if type(content) is str and content.startswith('[{"') else []
    is_typed = all(first(block, ("type", "text", "toolUse", "toolResult")) for block in blocks)
    return message | {"content": blocks} if blocks and is_typed else message


def _choice(fields: Fields) -> Fields:
    if not isinstance(message := decoded(fields.get("message")), dict):
        message = fields | {"content": message or fields.get("content")}
    return message if first(message, ("content", "tool_calls", "parts")) else {}


def _answer(message: Fields) -> Fields:
    role = "tool" if message.get("role") == "tool" else "assistant"
    return _with_blocks({"content": ""} | message | {"role": role})
