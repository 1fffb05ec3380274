"""OpenHands' events. An event's `action` is not the tool: the call is in the model's response."""

from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.conversations import stand_in
from seqwm_langchain.logs.messages.payloads import chosen
from seqwm_langchain.logs.messages.values import Fields, fields_of, first_text
from seqwm_langchain.logs.problems import BARE_ACTIONS

_NO_TOOLS = ("message", "system", "recall", "change_agent_state", "null", "condensation", "finish")


def _recognises(record: Fields) -> bool:
    if record.get("source") not in ("agent", "user", "environment"):
        return False
    is_action = "action" in record and "args" in record
    is_observation = "observation" in record and "content" in record
    return is_action or is_observation or str(record.get("kind")).endswith("Event")


def _read(event: Fields, collector: Collector, context: Context) -> Fields | None:
    """The message that an event stands for. The events of one response share its id."""
    if "kind" in event:  # The Software Agent SDK.
        if event["kind"] == "ActionEvent":
            return {
                "role": "assistant",
                "id": event.get("llm_response_id"),
                "content": [{"tool_call": event.get("tool_call")}],
            }
        return fields_of(event.get("llm_message"))
    if "action" not in event:
        return None
    if event["source"] == "user" and event["action"] == "message":
        return {"role": "user", "content": fields_of(event["args"]).get("content")}
    metadata = fields_of(event.get("tool_call_metadata"))
    response = fields_of(metadata.get("model_response"))
    if messages := chosen(response):
        return fields_of(messages[0]) | {"id": response.get("id")}
    if name := first_text(metadata, ("function_name",)):
        return {
            "role": "assistant",
            "tool_calls": [{"name": name, "id": metadata.get("tool_call_id")}],
        }
    is_tool = event["source"] == "agent" and event["action"] not in _NO_TOOLS
    return {"role": "assistant"} | stand_in(BARE_ACTIONS)[1] if is_tool else None


EVENTS = Format("OpenHands events", _recognises, _read)
