"""Training sets, session logs, streams and states, and JSON that is no log at all."""

import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from langchain.agents import create_agent
from langchain_core.agents import AgentActionMessageLog
from langchain_core.load import dumpd
from langchain_core.messages import AIMessage

from seqwm_langchain import InputError
from seqwm_langchain.core.actions import Action, digest
from seqwm_langchain.logs import problems
from seqwm_langchain.logs.messages.calls import action
from seqwm_langchain.logs.read import read
from tests.helpers import TOOLS, ask, called, fake
from tests.logs.logs import ai, human, names

ARGS = {"q": "it's"}
CALL = {"name": "a", "arguments": ARGS}
TEXT = json.dumps(CALL)
USER = {"role": "user", "content": "hi"}


def lines(records):
    return io.StringIO("\n".join(map(json.dumps, records)))


def sharegpt(*turns):
    return {
        "conversations": [{"from": who, "value": said} for who, said in (("human", "hi"), *turns)]
    }


def says(text):
    return sharegpt(("gpt", text))


WRITTEN = {
    "function_call turn": sharegpt(("Function_Call ", TEXT)),
    "list of calls": sharegpt(("function_call", f"[{TEXT}]")),
    "Hermes": says(f"<think><tool_call>{{}}</tool_call></think><tool_call>\n{TEXT}\n</tool_call>"),
    "Hermes as a repr": says(f"<tool_call>{CALL!r}</tool_call>"),
    "Hermes left open": says(f"I use <tool_call> tags.\n<tool_call>{TEXT}"),
    "Qwen": says(
        "<tool_call><function=a>\n<parameter=q>\nit's\n</parameter></function></tool_call>"
    ),
    "Llama": says(f"<function=a>{json.dumps(ARGS)}</function>"),
    "Mistral": says(f"[TOOL_CALLS] [{TEXT}]"),
    "Mistral with the name first": says(f"[TOOL_CALLS]a[ARGS]{json.dumps(ARGS)}"),
    "Nemotron": says(f"<TOOLCALL>[{TEXT}]</TOOLCALL>"),
    "GLM": says("<tool_call>a\n<arg_key>q</arg_key>\n<arg_value>it's</arg_value>\n</tool_call>"),
    "Python in a tag": says('<tool_call>a(q="it\'s")</tool_call>'),
    "a thought that the template opened": says(
        f'Not <tool_call>{{"name": "z"}}</tool_call>.</think><tool_call>{TEXT}</tool_call>'
    ),
    "a thought in a call's turn": sharegpt(("function_call", f"<think>Hm.</think>\n{TEXT}")),
    "OLMo": {"messages": [USER, {"role": "assistant", "function_calls": 'a(q="it\'s")'}]},
    "Llama's template": {
        "text": "<|start_header_id|>user<|end_header_id|>\n\nhi<|eot_id|>"
        f"<|start_header_id|>assistant<|end_header_id|>\n\n<tool_call>{TEXT}</tool_call>"
    },
    "ToolACE": says('[a(q="it\'s")]'),
    "xLAM": says(json.dumps({"thought": "", "tool_calls": [CALL]})),
    "Glaive": {
        "chat": "USER: hi\n\n\nASSISTANT: <functioncall> "
        f'{{"name": "a", "arguments": \'{json.dumps(ARGS)}\'}} <|endoftext|>'
    },
    "ChatML": {
        "text": "<|im_start|>user\nhi<|im_end|>\n"
        f"<|im_start|>assistant\n<tool_call>{TEXT}</tool_call><|im_end|>"
    },
    "Alpaca": {"instruction": "hi", "output": f"<tool_call>{TEXT}</tool_call>"},
    "LLaMA-Factory": {
        "messages": [USER, {"role": "assistant", "content": [{"type": "tool_call", "value": TEXT}]}]
    },
    "ms-swift": {"messages": [USER, {"role": "tool_call", "content": TEXT}]},
    "prompt and completion": {
        "prompt": [USER],
        "completion": [{"role": "assistant", "tool_calls": [CALL]}],
    },
    "messages as text": {
        "id": 1,
        "messages": json.dumps([USER, {"role": " AI", "tool_calls": [CALL]}]),
    },
    "Pydantic AI": [
        {"kind": "request", "parts": [{"part_kind": "user-prompt", "content": "hi"}]},
        {"kind": "response", "parts": [{"part_kind": "tool-call", "tool_name": "a", "args": ARGS}]},
    ],
    "Vercel UI": [
        USER,
        {"role": "assistant", "parts": [{"type": "tool-a", "toolCallId": "1", "input": ARGS}]},
    ],
    "an example in the system prompt": says(f"<tool_call>{TEXT}</tool_call>")
    | {
        "system": "USER: hi\nASSISTANT: <function=example>{}</function>",
    },
}


@pytest.mark.parametrize("form", WRITTEN)
def test_each_way_to_write_a_call_gives_the_same_action(form):
    log = read(lines([WRITTEN[form]]))
    [stream] = log.streams
    assert (stream.request, log.warnings) == (digest("hi"), [])
    assert [turn.calls for turn in stream.turns] == [(Action.of("a", ARGS),)]


def test_each_sample_of_a_training_set_is_a_stream_however_alike_they_are():
    samples = [WRITTEN["Hermes"]] * 2 + [WRITTEN["Alpaca"]] * 2
    assert names(lines(samples)) == names({"data": samples}) == [["a"]] * 4


def test_markup_in_a_calls_arguments_is_an_argument():
    arguments = {"text": "<think>x</think> </tool_call> <tool_call>"}
    call = json.dumps({"name": "a", "arguments": arguments})
    [stream] = read(says(f"<tool_call>{call}{TEXT}</tool_call>")).streams
    assert stream.turns[0].calls == (Action.of("a", arguments), Action.of("a", ARGS))


def test_a_listed_calls_name_may_hold_spaces_quotes_and_parentheses():
    assert names(says('[Find (v2)(q="x"), User\'s Feed()]')) == [["Find (v2)", "User's Feed"]]


def test_markup_that_hides_a_values_type_gives_no_digest():
    [stream] = read(says("<function=a><parameter=n>7</parameter></function>")).streams
    assert stream.turns[0].calls == (Action("a"),)


@pytest.mark.parametrize(
    ("odd", "reason"),
    [
        (
            {"role": "assistant", "content": [{"type": "newer_tool_call", "name": "x"}]},
            "UNKNOWN_SHAPE",
        ),
        ({"role": "assistant", "tool_calls": [{"target": "x"}]}, "UNKNOWN_SHAPE"),
        ({"role": "assistant", "content": "", "toolUses": [{"n": "x"}]}, "UNKNOWN_SHAPE"),
        ({"role": "assistant", "content": "<tool_call>x(</tool_call>"}, "UNKNOWN_SHAPE"),
        ({"role": "assistant", "content": '<invoke name="x"></invoke>'}, "UNKNOWN_SHAPE"),
        ({"role": "assistant", "content": f"Sure.\n```json\n{TEXT}\n```"}, "UNKNOWN_SHAPE"),
        ({"role": "assistant", "content": '{"name": "x", "parameters": {}}'}, "UNKNOWN_SHAPE"),
        ({"role": "assistant", "content": "<start_function_call>call:x{}"}, "UNKNOWN_SHAPE"),
        ({"role": "assistant", "content": "", "tool_calls": 1}, "UNKNOWN_SHAPE"),
        ({"event": "tool_start", "tool_name": "x"}, "UNKNOWN_SHAPE"),
        ({"role": "assistant", "content": "Action: x\nAction Input: 1"}, "TEXT_ACTIONS"),
    ],
)
@pytest.mark.parametrize("layout", [lines, lambda messages: [{"log": messages}] * 2])
def test_a_call_that_is_not_read_is_counted_once_and_breaks_the_context(odd, reason, layout):
    log = read(layout([human("hi"), ai("a"), odd, ai("b")]))
    [stream] = log.streams
    assert [(t.calls[0].name, t.after_gap) for t in stream.turns] == [("a", False), ("b", True)]
    assert log.unread == {getattr(problems, reason): 1}
    assert "Could not read" in log.warnings[-1]


def test_a_result_that_answers_no_call_shows_that_one_is_missing():
    sample = sharegpt(("gpt", "I compute: 1+1"), ("observation", "2"), ("function_call", TEXT))
    assert read(sample).unread == {problems.MISSING_CALLS: 1}


def test_what_the_marker_passes_over_is_reported_and_leaves_no_gap():
    broken = {"role": "assistant", "tool_calls": [{"name": "x", "arguments": "{"}]}
    hosted = {"role": "assistant", "content": [{"type": "server_tool_use", "name": "web_search"}]}
    log = read([human("hi"), ai("a"), broken, hosted, ai("b")])
    assert [turn.after_gap for turn in log.streams[0].turns] == [False, False]
    assert (log.unread, len(log.warnings)) == ({problems.INVALID_CALLS: 1}, 2)


def test_a_session_log_joins_a_messages_blocks_and_keeps_a_subagent_apart():
    def line(message, name, **more):
        block = {"type": "tool_use", "id": name, "name": name, "input": {}}
        inner = {"role": "assistant", "id": message, "content": [block]}
        return {"type": "assistant", "sessionId": "s", "message": inner, **more}

    result = {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "a"}]}
    log = [line("1", "a"), {"type": "user", "sessionId": "s", "message": result}, line("1", "b")]
    log += [line("2", "c", isSidechain=True), line("3", "d")]
    assert [[len(t.calls) for t in s.turns] for s in read(lines(log)).streams] == [[2, 1], [1]]


def test_a_session_logs_own_account_of_a_call_is_no_second_call():
    item = {"type": "function_call", "call_id": "1", "name": "a", "arguments": "{}"}
    again = {"type": "mcp_tool_call_begin", "call_id": "1"}
    log = read(lines({"type": "item", "payload": each} for each in (USER, item, again)))
    assert (log.streams[0].names, log.unread) == (["a"], {})


@pytest.mark.parametrize("mode", ["values", "updates", "messages", ["updates", "messages"]])
@pytest.mark.parametrize("subgraphs", [False, True])
@pytest.mark.parametrize("spell", [None, dumpd, str, repr], ids=["objects", "dumpd", "str", "repr"])
def test_what_a_graph_streams_is_one_stream(mode, subgraphs, spell):
    agents = [create_agent(fake(turns=3), TOOLS) for _ in range(2)]
    chunks = list(agents[0].stream(ask(), stream_mode=mode, subgraphs=subgraphs))
    source = (
        io.StringIO("\n".join(json.dumps(c, default=spell) for c in chunks)) if spell else chunks
    )
    log = read(source)
    assert [each.names for each in log.streams] == [called(agents[1].invoke(ask())["messages"])]
    assert not log.unread


async def test_a_graphs_events_are_one_stream():
    agents = [create_agent(fake(turns=3), TOOLS) for _ in range(2)]
    events = [each async for each in agents[0].astream_events(ask(), version="v2")]
    expected = read(agents[1].invoke(ask())).streams[0]
    for source in (events, [json.loads(json.dumps(each, default=dumpd)) for each in events]):
        [stream] = read(source).streams
        assert (stream.request, stream.names) == (expected.request, expected.names)


def test_a_state_may_keep_messages_under_any_key_and_anything_beside_them():
    class Client:
        def __init__(self):
            self.itself, self.history = self, [human("no log"), ai("x")]

    own = [human("hi"), ai("a"), ai("b")]
    state = {"messages": own[:2], "notes": {"deep": {"er": own}}, "team": [[human("go"), ai("c")]]}
    assert names(state | {"client": Client()}) == [["a", "b"], ["c"]]


def test_the_steps_of_an_agent_executor_are_one_stream():
    def step(name):
        message = AIMessage("", id=name, tool_calls=[{"name": name, "args": {}, "id": name}])
        return AgentActionMessageLog(tool=name, tool_input={}, log="", message_log=[message]), "ok"

    [stream] = read({"input": "hi", "intermediate_steps": [step("a"), step("b")]}).streams
    assert (stream.request, stream.names) == (digest("hi"), ["a", "b"])


def test_a_summary_beside_a_conversation_is_no_second_stream():
    record = {"messages": [human("hi"), ai("a")], "tool_calls": [{"tool": "a", "args": {}}]}
    log = read(record | {"expected_actions": [{"tool": "z", "args": {}}]})
    assert ([stream.names for stream in log.streams], log.unread) == ([["a"]], {})


@pytest.mark.parametrize(
    "records",
    [
        [{"name": "web", "image": "nginx", "args": ["--port", "80"]}],
        [{"name": "CI", "steps": ["build", "test"]}],
        [{"name": "CI", "steps": [{"name": "build"}, {"name": "test"}]}],
        [{"effect": "allow", "actions": ["read", "write"]}],
        [{"id": 1, "name": "Ada"}, {"id": 2, "name": "Grace"}],
        [{"action": "opened", "number": 7}, {"action": "login", "timestamp": 1}],
        [["session.open", {"id": 1}], ["click", {"x": 1}]],
        [["events.send", ["session_1", {"n": 1}]], ["session.close", "session_1"]],
        [{"name": "resize", "input": {"width": 3}, "output": "ok"}],
        [{"name": "frame", "ph": "X", "ts": 1, "args": {"n": 1}}],
        [{"tool": "eslint", "version": "9"}],
        [{"query": "hi", "api_list": [{"tool_name": "a", "method": "GET"}]}],
        [{"plan": [{"tool": "a", "args": {}}]}],
        [{"type": "function", "function": {"name": "a", "parameters": {"properties": {}}}}],
        [{"spanId": "1", "name": "GET /", "attributes": {"code.function.name": "get"}}],
    ],
    ids=lambda records: json.dumps(records[0])[:40],
)
def test_json_that_merely_resembles_calls_gives_none(records):
    with pytest.raises(InputError, match=r"not a log|no tool calls"):
        read(lines(records))


WORDS = st.sampled_from(
    "name input output action args parameters type id data steps events attributes kind status "  # noqa: SIM905
    "spans spanId traceId resourceSpans scopeSpans startTime message content role user value from "
    "config request response items source metadata timestamp open run build client info".split()
)
UNRELATED = st.recursive(
    WORDS | st.sampled_from([None, True, 1, ""]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=5),
    max_leaves=15,
)


@given(st.lists(st.dictionaries(WORDS, UNRELATED, max_size=6), min_size=1, max_size=3))
def test_configs_events_and_spans_without_a_model_never_give_a_call(records):
    # With no field of their own, a name and its arguments are the documented list of actions.
    with pytest.raises(InputError, match=r"not a log|no tool calls"):
        read(lines(record | {"service": "shop"} for record in records))


SCALARS = st.text(st.characters()) | st.integers() | st.floats() | st.booleans() | st.none()


@given(st.dictionaries(st.text(max_size=3) | st.integers(), SCALARS, max_size=4))
def test_the_fast_digest_is_the_canonical_one(arguments):
    assert action("a", arguments) == Action.of("a", arguments)
