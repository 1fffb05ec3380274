"""Harbor's Agent Trajectory Interchange Format. One trajectory is one stream."""

from typing import Any

from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.calls import calls_of
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.conversations import stand_in, unwrapped
from seqwm_langchain.logs.messages.values import Fields, fields_of, first_text, in_order, object_of
from seqwm_langchain.logs.problems import TEXT_ACTIONS

_ROLES = {"user": "user", "agent": "assistant", "assistant": "assistant", "system": "system"}


def _recognises(record: Fields) -> bool:
    if "steps" not in record:
        return False
    start = fields_of((in_order(record["steps"]) or [None])[0])
    is_named = str(record.get("schema_version")).upper().startswith("ATIF")
    return is_named or ("step_id" in start and "message" in start and _role(start) is not None)


def _read(record: Fields, collector: Collector, context: Context) -> Any:
    steps = list(map(fields_of, in_order(record["steps"])))
    messages = unwrapped(
        {
            "role": _role(step) or "assistant",
            "content": step.get("message"),
            "tool_calls": step.get("tool_calls"),
        }
        for step in steps
    )
    if not any(calls_of(fields)[0] for role, fields in messages if role == "assistant"):
        acted = (step for step in steps if step.get("observation") and _role(step) == "assistant")
        messages = [stand_in(TEXT_ACTIONS) for _ in acted] or messages
    thread = first_text(record, ("trajectory_id", "session_id"))
    if any(step.get("is_copied_context") for step in steps):
        thread = ""  # It goes on from another trajectory, whose turns count once.
    tools = object_of(record.get("agent")).get("tool_definitions")
    collector.transcripts([(messages, Context(thread, tools))])
    return record.get("subagent_trajectories")


def _role(step: Fields) -> str | None:
    return _ROLES.get(str(step.get("source")).strip().lower())


TRAJECTORIES = Format("ATIF trajectories", _recognises, _read)
