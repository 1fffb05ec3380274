import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from langchain_core.load import dumpd
from langchain_core.messages import AIMessage, HumanMessage, ToolMessage, messages_to_dict
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from openai.types.chat import ChatCompletionMessage

from seqwm_langchain import InputError
from seqwm_langchain.core.actions import Action, digest
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.logs.read import read
from tests.logs.logs import ai, assert_survives_mangling, human, names, write_lines

ARGS = {"q": "é", "n": 1}
TEXT = '{"n": 1.0, "q": "\\u00e9"}'
EXPECTED = [(Action.of("search", ARGS), Action.of("list", {})), (Action.of("book", ARGS),)]
USER = {"role": "user", "content": "hi"}


def call(name, args):
    return {"name": name, "args": args, "id": name}


def function(name, text):
    return {"id": name, "type": "function", "function": {"name": name, "arguments": text}}


def in_blocks(block, role="assistant", field="content"):
    first = {"role": role, field: [{"type": "text", "text": "."}, block("search", ARGS)]}
    first[field].append(block("list", {}))
    return [USER, first, {"role": role, field: [block("book", ARGS)]}]


LANGCHAIN = [
    HumanMessage([{"type": "text", "text": "hi"}]),
    AIMessage("", tool_calls=[call("search", ARGS), call("list", {})]),
    ToolMessage("found", tool_call_id="search"),
    AIMessage("", invalid_tool_calls=[{"name": "bad", "args": "{", "id": "bad", "error": None}]),
    AIMessage("", tool_calls=[call("book", ARGS)]),
    AIMessage("Done"),
]
OPENAI = [
    {"role": "system", "content": "Be brief"},
    USER,
    {"role": "assistant", "tool_calls": [function("search", TEXT), function("list", "")]},
    {"role": "tool", "tool_call_id": "search", "content": "found"},
    {"role": "assistant", "content": None, "tool_calls": [function("bad", "{")]},
    {"role": "assistant", "content": None, "tool_calls": [function("book", TEXT)]},
]
RESULT = {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "x", "content": "r"}]}
FORMS = {
    "dumpd": dumpd(LANGCHAIN),
    "messages_to_dict": messages_to_dict(LANGCHAIN),
    "model_dump": [message.model_dump() for message in LANGCHAIN],
    "openai": OPENAI,
    "legacy": [
        *OPENAI[:4],
        {"role": "assistant", "function_call": function("book", TEXT)["function"]},
    ],
    "anthropic": [RESULT, *in_blocks(lambda n, a: {"type": "tool_use", "name": n, "input": a})],
    "v1 blocks": in_blocks(lambda name, args: {"type": "tool_call", **call(name, args)}),
    "bedrock": in_blocks(lambda name, args: {"toolUse": {"name": name, "input": args}}),
    "gemini": in_blocks(lambda name, args: {"functionCall": call(name, args)}, "model", "parts"),
    "gemini traced": in_blocks(lambda n, a: {"type": "function_call", "function_call": call(n, a)}),
    "vercel": in_blocks(lambda name, args: {"type": "tool-call", "toolName": name, "input": args}),
    "responses": [
        {"type": "message", "role": "user", "content": [{"type": "input_text", "text": "hi"}]},
        {"type": "reasoning", "summary": []},
        {"type": "function_call", "call_id": "1", "name": "search", "arguments": TEXT},
        {"type": "function_call", "call_id": "2", "name": "list", "arguments": "{}"},
        {"type": "function_call_output", "call_id": "1", "output": "found"},
        {"type": "function_call", "call_id": "3", "name": "book", "arguments": TEXT},
    ],
}
LAYOUTS = {
    "array": json.dumps,
    "pretty array": lambda messages: json.dumps(messages, indent=2),
    "object": lambda messages: json.dumps({"messages": messages}),
    "wrapped": lambda messages: json.dumps([{"task": 1, "traj": messages}], indent=1),
    "one a line": lambda messages: "\n".join(map(json.dumps, messages)),
}


def assert_expected(source):
    (stream,) = read(source).streams
    assert (stream.request, [turn.calls for turn in stream.turns]) == (digest("hi"), EXPECTED)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", FORMS)
def test_every_message_format_gives_the_same_actions(form, layout):
    assert_expected(io.StringIO(LAYOUTS[layout](FORMS[form])))


@pytest.mark.parametrize(
    "source",
    [
        LANGCHAIN,
        [LANGCHAIN],
        {"messages": LANGCHAIN, "other": 1},
        [{"messages": LANGCHAIN}],
        [("user", "hi"), *LANGCHAIN[1:]],
        [USER, ChatCompletionMessage(**OPENAI[2]), ChatCompletionMessage(**OPENAI[5])],
        iter(LANGCHAIN),
    ],
)
def test_python_objects_give_the_same_actions(source):
    assert_expected(source)


def test_a_graphs_checkpoints_are_one_stream():
    builder = StateGraph(MessagesState).add_node("a", lambda _: {"messages": LANGCHAIN[3:]})
    graph = builder.add_edge(START, "a").compile(InMemorySaver())
    config = {"configurable": {"thread_id": "t"}}
    graph.invoke({"messages": LANGCHAIN[:3]}, config)
    assert_expected(graph.get_state(config))
    assert_expected(graph.get_state_history(config))


def test_a_log_of_requests_and_responses_is_one_stream():
    def exchange(end):
        return {
            "request": {"messages": OPENAI[:end]},
            "response": {"choices": [{"message": OPENAI[end]}]},
        }

    assert_expected([exchange(2), exchange(4), exchange(5)])


def test_a_growing_conversation_counts_once(tmp_path):
    lines = [{"messages": OPENAI[:end]} for end in (3, 6, 4)]
    assert_expected(write_lines(tmp_path / "log.jsonl", lines))


def test_conversations_that_reuse_call_ids_stay_apart():
    other_request = [[human("one"), ai("a")], [human("two"), ai("a")]]
    other_message = [[human("one"), ai("a", id="1")], [human("one"), ai("a", id="2")]]
    other_thread = [{"thread_id": t, "messages": [human("one"), ai("a")]} for t in "12"]
    no_ids = [[human("one"), ai({"name": "a", "args": {}})]] * 2
    for source in (other_request, other_message, other_thread, no_ids):
        assert names(source) == [["a"], ["a"]]


def test_a_long_id_that_comes_again_with_other_arguments_is_another_call():
    calls = [{"name": "a", "args": {"n": n}, "id": "call_0123456789ABCDEF"} for n in range(2)]
    assert names([[human("one"), ai(each)] for each in calls]) == [["a"], ["a"]]


def test_a_repeated_call_is_not_taken_for_a_duplicate():
    assert Evidence.of(read([human("hi"), ai("a"), ai("a"), ai("a")]).streams).calls == 3


def test_a_call_without_arguments_has_no_digest():
    assert read([human("hi"), ai({"name": "a"})]).streams[0].turns[0].calls == (Action("a"),)


def test_prompts_hold_what_the_model_saw():
    tools = [{"name": "search", "input_schema": {"type": "object"}}]
    source = {"system": "Be brief", "messages": LANGCHAIN, "tools": tools}
    first, second = read(source, prompts=True).streams[0].turns
    assert first.offered == ("search",)
    assert first.prompt.messages == OPENAI[:2]
    assert first.prompt.tools[0]["function"] == {"name": "search", "parameters": {"type": "object"}}
    assert second.prompt.messages[2]["tool_calls"][1] == function("list", "{}")
    assert second.prompt.messages[3] == OPENAI[3]
    assert read(source).streams[0].turns[0].prompt is None


@pytest.mark.parametrize("source", [[], {}, [("user", "hi"), ("ai", "Hello")], {"messages": []}])
def test_a_conversation_without_calls_says_so(source):
    with pytest.raises(InputError, match=r"no tool calls|not a log"):
        read(source)


@pytest.mark.parametrize("form", ["dumpd", "openai", "anthropic", "responses"])
@given(st.data())
def test_a_mangled_record_gives_streams_or_an_input_error(form, data):
    outputs = {"generations": [[{"message": ai("a")}]]}
    inputs = {"messages": FORMS[form], "tools": [{"name": "a"}]}
    run = {"run_type": "llm", "inputs": inputs, "outputs": outputs, "extra": {"metadata": {}}}
    tool = {"run_type": "tool", "id": "2", "parent_run_id": "1", "inputs": {"input": "{'a': 1}"}}
    root = {"run_type": "chain", "id": "1", "inputs": {}, "outputs": inputs, "child_runs": [tool]}
    assert_survives_mangling([run, inputs, tool, root], data)
