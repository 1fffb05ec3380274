"""One LangSmith run, in any of the shapes that its SDK, CLI, API and exports give it."""

from datetime import UTC, datetime
from typing import Any

from seqwm_langchain.logs.conversations import Conversations, action
from seqwm_langchain.logs.findings import DamagedError, Findings, Place, ToolRun
from seqwm_langchain.logs.messages import (
    ABSENT,
    INVALID,
    Fields,
    fields_of,
    items_of,
    parsed_cell,
    unwrap,
)

THREAD_FIELDS = ("thread_id", "session_id", "conversation_id")
HIDDEN = "runs without inputs or outputs"
_OTHER = "runs of no model, which only serve as a fallback"
_STRUCTURED = "ls_structured_output_format"


def is_run(record: Fields) -> bool:
    """Whether `record` is a run, or the `patch` operation that completes one."""
    if "run_type" in record or "dotted_order" in record:
        return True
    if "outputs" in record:
        return "inputs" in record or "trace_id" in record or "end_time" in record
    return record.get("operation") in ("post", "patch")


def thread_of(fields: Fields) -> str:
    """The id of the conversation that `fields` name, if any."""
    for field in THREAD_FIELDS:
        if thread := fields.get(field):
            return str(thread)
    return ""


class Runs:
    """Adds what runs show to `found`."""

    def __init__(self, conversations: Conversations, found: Findings) -> None:
        self._conversations = conversations
        self._found = found
        self._needs_no_fallback: set[str] = set()

    def scan(self, run: Fields) -> None:
        """Scan one run, without its children."""
        found, kind, trace = self._found, run.get("run_type"), run.get("trace_id")
        if kind:
            kind = str(getattr(kind, "value", kind)).lower()
        else:
            kind = "tool" if run.get("type") == "tool" else None
        if not trace and (place := _place(run, {})).parent and place.run:
            found.parents[place.run] = place.parent
        if kind in ("llm", "chat_model"):
            return self._scan_model_run(run)
        if kind and trace and str(trace) in self._needs_no_fallback:
            found.skipped[_OTHER] += 1
            return None
        outputs = _object(run.get("outputs"))
        if kind is None and _is_model_output(outputs):
            return self._scan_model_run(run)
        found.skipped[_OTHER if outputs or run.get("inputs") or kind == "tool" else HIDDEN] += 1
        if kind == "tool":
            found.tool_runs.append(_tool_run(run, outputs))
            found.with_calls += 1
        elif messages := _conversation(run, outputs):
            sighting = self._conversations.sight(_place(run, _metadata(run)), messages)
            if sighting.history:
                found.chain_runs.append(sighting)
                found.with_calls += 1
        return None

    def _scan_model_run(self, run: Fields) -> None:
        found = self._found
        inputs, outputs = _object(run.get("inputs")), _object(run.get("outputs"))
        if not inputs and not outputs:
            found.skipped[HIDDEN] += 1
            return
        extra, metadata = _object(run.get("extra")), _metadata(run)
        settings, options = _object(extra.get("invocation_params")), _object(extra.get("options"))
        tools = settings.get("tools") or settings.get("functions") or inputs.get("tools")
        system = inputs.get("system") or inputs.get("instructions")
        place = _place(run, metadata)
        sighting = self._conversations.sight(place, _input_messages(inputs), tools, system)
        self._conversations.answer(sighting, outputs)
        sighting.blind = not inputs
        found.model_runs.append(sighting)
        if settings.get(_STRUCTURED) or options.get(_STRUCTURED) or metadata.get(_STRUCTURED):
            sighting.structured = True
            found.skipped["structured-output runs"] += 1
        elif sighting.output or sighting.history:
            found.with_calls += 1
            if inputs and sighting.output:
                self._needs_no_fallback.add(place.trace)
        else:
            found.skipped["model runs without tool calls"] += 1


def _is_model_output(outputs: Fields) -> bool:
    if "generations" in outputs or "choices" in outputs or outputs.get("object") == "response":
        return True
    return outputs.get("role") == "assistant"


def _input_messages(inputs: Fields) -> Any:
    messages = inputs.get("messages") or inputs.get("input") or inputs.get("contents")
    if isinstance(messages, str):
        return [("user", messages)]
    messages = items_of(messages)
    is_batch = messages and isinstance(messages[0], list) and not unwrap(messages[0])
    return messages[0] if is_batch else messages


def _conversation(run: Fields, outputs: Fields) -> Any:
    """The messages of a run that holds a whole conversation, rather than one step's update."""
    messages = outputs.get("messages") or _updated_messages(outputs.get("output"))
    is_root = not (run.get("parent_run_id") or run.get("parent_run_ids"))
    if not is_root and (not isinstance(messages, list) or len(messages) < 2):
        return None
    messages = items_of(messages)
    if messages and (first := unwrap(messages[0])) and first[0] in ("user", "system"):
        return messages
    if not is_root:
        return None
    # As in a graph's state, a message replaces the earlier one with its id.
    renewed = set(map(_id_of, messages)) - {""}
    before = _input_messages(_object(run.get("inputs")))
    return [*(each for each in before if _id_of(each) not in renewed), *messages]


def _id_of(message: object) -> str:
    return str((unwrap(message) or ("", {}))[1].get("id") or "")


def _updated_messages(output: object) -> Any:
    """The messages in a step's output: a state, or a list of LangGraph commands."""
    if isinstance(output, list) and output:
        output = fields_of(output[0]).get("update")
    return fields_of(output).get("messages")


def _tool_run(run: Fields, outputs: Fields) -> ToolRun:
    inputs: Any = _object(run.get("inputs"))
    if not inputs and not outputs:
        inputs = ABSENT
    elif len(inputs) == 1 and isinstance(inputs.get("input"), str | dict):
        inputs = _spelled_out(inputs["input"]) or inputs
    metadata = _metadata(run)
    step, path = metadata.get("langgraph_step"), items_of(metadata.get("langgraph_path"))
    return ToolRun(
        _place(run, metadata),
        str(_object(run.get("extra")).get("tool_call_id") or ""),
        step if isinstance(step, int) else None,
        path[1] if len(path) > 1 and isinstance(path[1], int) else 0,
        action(str(run.get("name") or "tool"), inputs),
    )


def _spelled_out(text: str | Fields) -> Fields:
    """The arguments that older tracers wrote under `input`, often as Python's `repr`."""
    arguments = parsed_cell(text) if isinstance(text, str) and text.startswith("{") else text
    return arguments if isinstance(arguments, dict) else {}


def _place(run: Fields, metadata: Fields) -> Place:
    order = str(run.get("dotted_order") or "")
    own = str(run.get("id") or run.get("run_id") or "")
    parent = str(run.get("parent_run_id") or (items_of(run.get("parent_run_ids")) or [""])[-1])
    return Place(
        order.rpartition(".")[2][:21] or _time(run.get("start_time")),
        own,
        parent,
        str(run.get("trace_id") or order[22:58]),
        str(run.get("thread_id") or thread_of(metadata)),
        str(metadata.get("langgraph_checkpoint_ns") or ""),
    )


def _time(value: object) -> str:
    """A start time as `dotted_order` spells it."""
    try:
        if isinstance(value, int | float):
            return f"{value:024.6f}"
        time = value if isinstance(value, datetime) else datetime.fromisoformat(str(value))
        return f"{time.astimezone(UTC) if time.tzinfo else time:%Y%m%dT%H%M%S%f}"
    except (ValueError, OverflowError):
        return ""


def _metadata(run: Fields) -> Fields:
    inner = _object(run.get("extra")).get("metadata")
    return _object(inner or run.get("metadata") or run.get("custom_metadata"))


def _object(value: object) -> Fields:
    """A field that tables hold as text."""
    if type(value) is dict:
        return value
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str) and (value := parsed_cell(value)) is INVALID:
        raise DamagedError("this run's inputs, outputs or metadata are not valid JSON")
    return fields_of(value)
