"""The trajectories of agent harnesses and benchmarks."""

from typing import Any

from seqwm_langchain.core.actions import Action, Stream, Turn
from seqwm_langchain.logs import values
from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.calls import ABSENT, action, calls_of
from seqwm_langchain.logs.messages.context import Context
from seqwm_langchain.logs.messages.conversations import unread, unwrapped
from seqwm_langchain.logs.messages.payloads import chosen
from seqwm_langchain.logs.problems import BARE_ACTIONS, CODEX_ITEMS, TEXT_ACTIONS
from seqwm_langchain.logs.values import Fields, fields_of, first_text, in_order, objects

_ATIF_ROLES = {"user": "user", "agent": "assistant", "assistant": "assistant", "system": "system"}
_NO_TOOLS = values.words("message system recall change_agent_state null condensation finish")
_CODEX_TOOLS = values.words("command_execution file_change web_search")


def _is_atif(record: Fields) -> bool:
    start = fields_of((*in_order(record["steps"]), None)[0])
    is_named = str(record.get("schema_version")).upper().startswith("ATIF")
    return is_named or ("step_id" in start and "message" in start and _role(start) is not None)


def _read_atif(record: Fields, collector: Collector, context: Context) -> Any:
    """Harbor's Agent Trajectory Interchange Format. One trajectory is one stream."""
    steps = objects(record["steps"])
    said = ({"content": s.get("message"), "tool_calls": s.get("tool_calls")} for s in steps)
    roles = [_role(step) or "assistant" for step in steps]
    messages = list(zip(roles, said, strict=True))
    if not any(calls_of(fields)[0] for role, fields in messages if role == "assistant"):
        acted = (step for step in steps if step.get("observation") and _role(step) == "assistant")
        messages = [unread(TEXT_ACTIONS) for _ in acted] or messages
    # One that goes on from another trajectory gets no thread, so that their turns count once.
    is_copied = any(step.get("is_copied_context") for step in steps)
    thread = "" if is_copied else first_text(record, ("trajectory_id", "session_id"))
    tools = values.object_of(record.get("agent")).get("tool_definitions")
    collector.transcripts([(messages, Context(thread, tools))])
    return record.get("subagent_trajectories")


def _role(step: Fields) -> str | None:
    return _ATIF_ROLES.get(str(step.get("source")).strip().lower())


def _is_openhands(record: Fields) -> bool:
    if record.get("source") not in ("agent", "user", "environment"):
        return False
    has_body = record.keys() >= {"action", "args"} or record.keys() >= {"observation", "content"}
    return has_body or str(record.get("kind")).endswith("Event")


def _read_openhands(event: Fields, collector: Collector, context: Context) -> Fields | None:
    """The message behind an event, whose `action` is not the tool. Its id is the response's."""
    metadata = fields_of(event.get("tool_call_metadata"))
    response = fields_of(metadata.get("model_response"))
    match event:
        case {"kind": "ActionEvent"}:  # The Software Agent SDK.
            block = {"tool_call": event.get("tool_call")}
            return {"role": "assistant", "id": event.get("llm_response_id"), "content": [block]}
        case {"kind": _}:
            return fields_of(event.get("llm_message"))
        case {"source": "user", "action": "message", "args": given}:
            return {"role": "user", "content": fields_of(given).get("content")}
        case {"action": _} if messages := chosen(response):
            return fields_of(messages[0]) | {"id": response.get("id")}
        case {"action": _} if name := first_text(metadata, ("function_name",)):
            call = {"name": name, "id": metadata.get("tool_call_id")}
            return {"role": "assistant", "tool_calls": [call]}
        case {"source": "agent", "action": name} if name not in _NO_TOOLS:
            return unread(BARE_ACTIONS)[1]
    return None


def _is_inspect(record: Fields) -> bool:
    if "eval" in record and "samples" in record:  # The plan names tools, and calls none.
        return "task" in fields_of(record["eval"])
    return "epoch" in record and "messages" in record and ("events" in record or "target" in record)


def _read_inspect(sample: Fields, collector: Collector, context: Context) -> Any:
    """A sample's events repeat its messages."""
    if "samples" in sample:
        return sample["samples"]
    collector.copies([e for e in objects(sample.get("events")) if e.get("event") == "tool"])
    return {"messages": sample["messages"]}


def _is_codex(record: Fields) -> bool:
    return fields_of(record["item"]).get("type") in _CODEX_TOOLS


def _read_codex(event: Fields, collector: Collector, context: Context) -> Fields | None:
    return unread(CODEX_ITEMS)[1] if event.get("type") == "item.completed" else None


def _is_tree(record: Fields) -> bool:
    return "node_type" in fields_of(fields_of(record["tree"]).get("tree"))


def _read_tree(record: Fields, collector: Collector, context: Context) -> Any:
    """ToolBench's search. Its messages show the last path, and each other branch is a stream."""
    answer = fields_of(record.get("answer_generation"))
    last = unwrapped(in_order((None, *in_order(answer.get("train_messages")))[-1]))
    calls = (call for role, fields in last if role == "assistant" for call in calls_of(fields)[0])
    told = [action(name, given) for _, name, given in calls]

    def walk(node: Fields, path: list[Action], turns: list[Turn]) -> None:
        for index, child in enumerate(objects(node.get("children"))):
            own, branch = path, [] if index else turns
            if node.get("node_type") == "Action":
                given = values.decoded(child.get("description"))
                given = given if isinstance(given, dict) else ABSENT
                own = [*path, action(str(node.get("description")), given)]
            if own is not path and own != told[: len(own)]:
                if not branch:
                    collector.extract.streams.append(Stream("", None, branch))
                    collector.notes.with_calls += 1
                branch.append(Turn((own[-1],), after_gap=bool(path) and not branch))
            walk(child, own, branch)

    walk(record["tree"]["tree"], [], [])
    return answer


FORMATS = (
    Format("ATIF trajectories", ("steps",), _is_atif, _read_atif),
    Format("OpenHands events", ("source",), _is_openhands, _read_openhands),
    Format("Inspect samples", ("samples", "epoch"), _is_inspect, _read_inspect),
    Format("Codex events", ("item",), _is_codex, _read_codex),
    Format("ToolBench searches", ("tree",), _is_tree, _read_tree),
)
