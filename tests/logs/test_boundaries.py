"""Where one conversation ends and the next begins, and what merely repeats a call."""

import csv
import io
import json

import pytest

from seqwm_langchain import InputError
from seqwm_langchain.core.actions import Action
from seqwm_langchain.logs.problems import ENDS_OF_CALLS, EXPECTED_TURNS
from seqwm_langchain.logs.read import read
from tests.logs.logs import ai, human, names


def asks(name, arguments=None):
    call = {"name": name, "args": {"x": 1} if arguments is None else arguments}
    return ai(call | {"id": "call_0123456789ABCDEF" + name.upper()}, id=f"run-{name}")


def result(name):
    return {"type": "tool", "content": "ok", "tool_call_id": asks(name)["tool_calls"][0]["id"]}


def tagged(name):
    return f'<tool_call>{{"name": "{name}", "arguments": {{"x": 1}}}}</tool_call>'


def update(message):
    return {"node": {"messages": [message]}}


def chunk(own, **fields):
    return [{"type": "AIMessageChunk", "id": own, "content": ""} | fields, {"langgraph_node": "n"}]


def lines(records):
    return io.StringIO("\n".join(map(json.dumps, records)))


def table(rows):
    writer = csv.DictWriter(text := io.StringIO(), list({key: 0 for row in rows for key in row}))
    writer.writeheader()
    for row in rows:
        writer.writerow({k: v if isinstance(v, str) else json.dumps(v) for k, v in row.items()})
    return io.StringIO(text.getvalue())


CHAT = [human("hi"), asks("a"), result("a"), asks("b"), result("b")]
OTHER = [human("ho"), asks("z")]
SYSTEM = {"role": "system", "content": "Help."}
BARE = [
    human("hi"),
    ai({"name": "a", "args": {"x": 1}}),
    result("a"),
    ai({"name": "b", "args": {"x": 1}}),
]
THOUGHT = {"type": "reasoning", "summary": []}
ITEMS = [
    {"type": "function_call", "call_id": f"call_{n:016}", "name": name, "arguments": '{"x": 1}'}
    for n, name in enumerate("ab")
]
ONE = {
    "numbered updates": [{"step": n, "update": {"messages": [m]}} for n, m in enumerate(CHAT)],
    "updates by node": [{"node": "n", "messages": [message]} for message in CHAT],
    "a message that grows": [
        {"event": "messages/partial", "data": [message]}
        for message in (asks("a", {}), asks("a", {"x": ""}), *CHAT[1:])
    ],
    "an interrupt": [
        update(CHAT[1]),
        {"__interrupt__": [{"value": {"action_requests": [{"name": "a", "args": {"x": 1}}]}}]},
        *map(update, CHAT[1:]),
    ],
    "a history of states": [[
        {"values": {"messages": CHAT[:n]}, "tasks": [{"result": {"messages": CHAT[n : n + 1]}}]}
        for n in range(5, 0, -1)
    ]],
    "a stream of the Responses API": [
        {"type": "response.output_item.added", "item": ITEMS[0] | {"arguments": ""}},
        {"type": "response.output_item.done", "item": ITEMS[0]},
        {"type": "response.completed", "response": {"output": [THOUGHT, ITEMS[0]]}},
        {"type": "function_call_output", "call_id": ITEMS[0]["call_id"], "output": ""},
        {"type": "response.output_item.done", "item": ITEMS[1]},
        {"type": "response.completed", "response": {"output": [ITEMS[1]]}},
    ],
    "events that tell of each message again": [
        {"type": kind, "message": message}
        for n in (1, 3)
        for kind, message in (
            ("message_start", ai({"name": "?", "id": CHAT[n]["tool_calls"][0]["id"]})),
            ("message_end", CHAT[n] | {"id": None}),
            ("message_end", CHAT[n + 1]),
            ("turn_end", CHAT[n] | {"id": None}),
        )
    ],
    "chunks whose id changes": [
        chunk(own, tool_call_chunks=[part])
        for name in "ab"
        for own, part in ((name, {"name": name, "args": '{"x"'}), (None, {"args": ": 1}"}))
    ],
    "chunks in the providers' forms": [
        chunk("1", content=[{"type": "tool_use", "name": "a", "input": {}, "index": 1}]),
        chunk("1", content=[{"type": "input_json_delta", "partial_json": '{"x": 1}', "index": 1}]),
        chunk("2", additional_kwargs={"tool_calls": [{"function": {"name": "b"}}]}),
        chunk("2", additional_kwargs={"tool_calls": [{"function": {"arguments": '{"x": 1}'}}]}),
    ],
    "a response in text": [{"messages": CHAT[:3], "response": tagged("b")}],
    "a target": [{"messages": CHAT[:3], "target": CHAT[3]}],
    "a rendered prompt": [{
        "prompt": f"<|im_start|>user\nhi<|im_end|>\n<|im_start|>assistant\n{tagged('a')}"
        "<|im_end|>\n<|im_start|>tool\nok<|im_end|>\n<|im_start|>assistant\n",
        "completion": tagged("b"),
    }],
    "requests beside their events, without ids": [{
        "events": BARE,
        "logs": [{"model_request": BARE[:n], "model_response": BARE[n]} for n in (1, 3)],
    }],
    "single messages beside their conversation, without ids": [
        {"data": BARE[:1]}, {"data": BARE[1]}, {"data": BARE},
    ],
    "prefixes with other system prompts": [{
        "train_messages": [[SYSTEM, *BARE[:2]], [SYSTEM | {"content": "Go on."}, *BARE]],
    }],
}  # fmt: skip


@pytest.mark.parametrize("form", ONE)
def test_one_conversation_gives_each_call_once(form):
    log = read(lines(ONE[form]))
    [stream] = log.streams
    assert [turn.calls for turn in stream.turns] == [(Action.of(n, {"x": 1}),) for n in "ab"]
    assert not log.unread


STREAMED = [([], CHAT[1]), (["tools:1"], OTHER[1]), ([], CHAT[2]), ([], CHAT[3])]
TWO = {
    "ns": [{"type": "updates", "ns": path, "data": update(m)} for path, m in STREAMED],
    "namespace": [{"namespace": path, "chunk": update(m)} for path, m in STREAMED],
    "event": [{"event": "|".join(["updates", *path]), "data": update(m)} for path, m in STREAMED],
    "run_id": [m | {"run_id": run} for run, chat in (("1", CHAT), ("2", OTHER)) for m in chat],
    "task_id": [{"task_id": int(name == "z"), "tool": name, "args": {}} for name in "azb"],
    "system prompt": [SYSTEM, *CHAT, SYSTEM, *OTHER],
    "samples without a request": [{"conversations": CHAT[1:]}, {"conversations": OTHER[1:]}],
    "keys that only resemble a test's": [{"gold_price_agent": CHAT, "reference_check": OTHER}],
}


@pytest.mark.parametrize("form", TWO)
def test_two_conversations_stay_apart(form):
    assert names(lines(TWO[form])) == [["a", "b"], ["z"]]


@pytest.mark.parametrize(("indent", "end"), [(2, "\n"), (None, "\r")])
def test_streamed_tuples_need_not_have_a_line_each(indent, end):
    text = "".join(json.dumps([path, update(m)], indent=indent) + end for path, m in STREAMED)
    assert names(io.StringIO(text)) == [["a", "b"], ["z"]]


def test_a_servers_events_are_read():
    events = (f"event: {e['event']}\ndata: {json.dumps(e['data'])}\n\n" for e in TWO["event"])
    text = ": heartbeat\n\n" + "".join(events) + "data: [DONE]\n"
    assert names(io.StringIO(text)) == [["a", "b"], ["z"]]
    with pytest.raises(InputError, match="line 4: this event's data"):
        read(io.StringIO(text.replace("}}", "}", 1)))


@pytest.mark.parametrize(
    "record",
    [
        {"outputs": CHAT, "reference_outputs": OTHER},
        {"prompt": CHAT[:3], "chosen": [CHAT[3]], "rejected": [OTHER[1]]},
        {"chosen": CHAT, "rejected": OTHER},
    ],
)
def test_what_never_ran_is_left_out_with_a_warning(record):
    log = read(record)
    assert ([stream.names for stream in log.streams], log.unread) == ([["a", "b"]], {})
    assert EXPECTED_TURNS in log.warnings[0]


def test_a_test_set_is_refused_by_name():
    with pytest.raises(InputError, match="expected tools"):
        read({"eval_cases": [{"conversation": CHAT}]})


def test_a_call_whose_arguments_are_yet_to_stream_is_not_read():
    block = {"type": "tool_use", "id": "toolu_1", "name": "a", "input": {}}
    with pytest.raises(InputError, match="unknown shape"):
        read(lines([{"type": "content_block_start", "content_block": block}]))


def test_chunks_that_lost_their_raw_parts_give_no_digest():
    parts = [{"name": "a", "args": {}, "id": "1"}, {"name": "", "args": {}, "id": None}]
    [stream] = read(lines(chunk("m", tool_calls=[part]) for part in parts)).streams
    assert stream.turns[0].calls == (Action("a"),)


@pytest.mark.parametrize(
    "text",
    [
        "{'messages': [AIMessage(content='', tool_calls=[{'name': 'z', 'args': {'x",
        "=== Ai Message ===\nTool Calls:\n  z (1)\n Call ID: 1",
    ],
)
def test_a_printed_call_that_cannot_be_parsed_is_counted(text):
    assert read([{"messages": CHAT}, {"printed": text}]).unread.total() == 1


def test_what_python_printed_is_refused_by_name():
    with pytest.raises(InputError, match="what Python printed"):
        read(io.StringIO(repr({"messages": CHAT})))


def test_a_trajectory_that_copies_another_ones_steps_goes_on_from_it():
    def step(name):
        call = {"tool_call_id": f"call_{name}", "function_name": name, "arguments": {}}
        return {"source": "agent", "tool_calls": [call]}

    start = [{"source": "user", "message": "hi"}, step("a")]
    later = [*(each | {"is_copied_context": True} for each in start), step("b")]
    records = [
        {"schema_version": "ATIF-v1.6", "session_id": own, "steps": steps}
        for own, steps in (("1", start), ("1-cont", later))
    ]
    assert names(records) == [["a", "b"]]


def test_a_trajectory_whose_actions_are_text_says_so():
    step = {"step_id": 1, "source": "agent", "message": "ls", "observation": {"results": ["x"]}}
    with pytest.raises(InputError, match="free text"):
        read({"schema_version": "ATIF-v1.6", "steps": [step]})


def test_a_table_may_hold_a_message_or_a_sample_in_each_row():
    rows = [
        {"thread_id": thread, "role": m["type"], "content": m["content"]}
        | {"tool_calls": m.get("tool_calls"), "tool_name": "a" * (m["type"] == "tool")}
        for thread, chat in (("1", CHAT), ("2", OTHER))
        for m in chat
    ]
    assert names(table(rows)) == [["a", "b"], ["z"]]
    samples = [
        {"instruction": "hi", "output": tagged(name).replace(">", ">\n", 1).replace("</", "\n</")}
        for name in "ab"
    ]
    assert names(table(samples)) == [["a"], ["b"]]


def test_a_title_may_have_as_many_cells_as_the_header():
    assert names(io.StringIO("Export,2026,by Ann\nepisode,tool,args\n1,a,{}\n")) == [["a"]]


def test_a_table_of_events_gives_each_call_once():
    log = read(table([{"event": e, "tool": n, "args": {}} for n in "ab" for e in ("start", "end")]))
    assert log.streams[0].names == ["a", "b"]
    assert ENDS_OF_CALLS in log.warnings[0]


def test_a_table_that_may_list_something_else_is_read_with_a_warning():
    log = read(io.StringIO("user,action\nann,login\n"))
    assert "took the `action` column" in log.warnings[0]


@pytest.mark.parametrize(
    "text",
    ["id,name,session_id,input,latency\n1,LangGraph,s,hi,2\n", "a,b,c\n1,tool,2\n3,user,4\n"],
)
def test_a_table_of_something_else_gives_no_call(text):
    with pytest.raises(InputError, match="not a log"):
        read(io.StringIO(text))
