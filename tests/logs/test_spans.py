"""Spans of other frameworks, in the shapes that public traces have."""

import io
import json

import pytest

from seqwm_langchain import InputError
from seqwm_langchain.core.actions import Action, digest
from seqwm_langchain.logs.problems import HIDDEN_TURNS, MISSING_CALLS
from seqwm_langchain.logs.read import read
from tests.logs.logs import names

ARGS = {"x": 1}
USER = {"role": "user", "content": "hi"}
RESULT = {"role": "tool", "content": "ok"}


def span(own, attributes, parent="root", name="span", end=None, **more):
    encoded = {k: v if isinstance(v, str) else json.dumps(v) for k, v in attributes.items()}
    place = {"trace_id": "t", "span_id": str(own), "parent_id": parent, "name": name}
    return place | {"start_time": own, "end_time": end or own, "attributes": encoded} | more


def asks(*tools, prefix="call_0123456789abcdef_"):
    function = [{"name": name, "arguments": json.dumps(ARGS)} for name in tools]
    calls = [
        {"id": prefix and prefix + each["name"].upper(), "function": each} for each in function
    ]
    return {"role": "assistant", "content": None, "tool_calls": calls}


def chat(own, given, answer, **options):
    content = {"gen_ai.input.messages": given, "gen_ai.output.messages": answer and [answer]}
    content = {key: value for key, value in content.items() if value}
    return span(own, {"gen_ai.operation.name": "chat", **content}, **options)


def tool(own, name, parent="root", call_id=""):
    attributes = {"gen_ai.tool.name": name, "gen_ai.tool.call.arguments": ARGS}
    attributes |= {"gen_ai.operation.name": "execute_tool", "gen_ai.tool.call.id": call_id}
    return span(own, attributes, parent)


def event(name, **attributes):
    return {"name": name, "attributes": {k: json.dumps(v) for k, v in attributes.items()}}


TEXT = json.dumps(ARGS)
CONVENTIONS = {
    "flat OpenLLMetry": span(1, {
        "gen_ai.prompt.0.role": "user", "gen_ai.prompt.0.content": "hi",
        "gen_ai.completion.0.function_call.name": "a",
        "gen_ai.completion.0.function_call.arguments": TEXT,
    }),
    "nested OpenInference": span(1, {}) | {"span_kind": "LLM", "attributes": {"llm": {
        "input_messages": [{"message": USER}],
        "output_messages": [{"message.tool_calls": [
            {"tool_call.function.name": "a", "tool_call.function.arguments": TEXT},
        ]}],
    }}},
    "Strands": span(1, {"gen_ai.operation.name": "chat"}, events=[
        event("gen_ai.user.message", content=[{"text": "hi"}]),
        event("gen_ai.choice", message=[{"text": "."}, {"toolUse": {"name": "a", "input": ARGS}}]),
    ]),
    "Logfire": span(1, {"events": [
        USER | {"event.name": "gen_ai.user.message"},
        {"event.name": "gen_ai.choice", "message": asks("a")},
    ]}),
    "Vercel": span(1, {
        "ai.operationId": "ai.streamText.doStream", "ai.prompt.messages": [USER],
        "ai.response.text": "Let me see.",
        "ai.response.toolCalls": [{"toolCallId": "1", "toolName": "a", "input": TEXT}],
    }),
    "ADK": span(1, {
        "gcp.vertex.agent.llm_request": {"contents": [{"role": "user", "parts": [{"text": "hi"}]}]},
        "gcp.vertex.agent.llm_response": {
            "content": {"role": "model", "parts": [{"function_call": {"name": "a", "args": ARGS}}]},
        },
    }),
    "log records": {"resourceLogs": [{"scopeLogs": [{"logRecords": [
        {"spanId": "1", "eventName": "gen_ai.user.message",
         "body": {"stringValue": json.dumps(USER)}},
        {"spanId": "1", "eventName": "gen_ai.choice", "body": {"kvlistValue": {"values": [
            {"key": "message", "value": {"stringValue": json.dumps(asks("a"))}},
        ]}}},
    ]}]}]},
    "MLflow's chat messages": span(1, {
        "mlflow.spanType": '"LLM"', "mlflow.chat.messages": [USER, asks("a")],
    }),
    "values kept as their repr": chat(1, [USER], {"role": "assistant", "tool_calls": [
        {"function": {"name": repr("a"), "arguments": repr(TEXT)}},
    ]}),
    "Braintrust": {
        "span_id": "1", "root_span_id": "t", "span_attributes": {"type": "llm", "name": "Chat"},
        "input": [USER], "output": [{"index": 0, "message": asks("a")}],
    },
    "Langfuse batch": {"batch": [
        {"type": "generation-create", "body": {"id": "1", "traceId": "t", "input": [USER]}},
        {"type": "generation-update", "body": {"id": "1", "traceId": "t", "output": asks("a")}},
    ]},
    "Opik page": {
        "id": "1", "name": "chat", "type": "llm", "start_time": "2026-01-01",
        "input.messages": [USER], "output.choices": [{"message": asks("a")}],
    },
    "Hermes in a span": chat(1, [USER], {
        "role": "assistant",
        "content": f'<tool_call>{{"name": "a", "arguments": {TEXT}}}</tool_call>',
    }),
}  # fmt: skip


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_each_convention_gives_the_request_and_the_call(convention):
    log = read(CONVENTIONS[convention])
    [stream] = log.streams
    assert (stream.request, log.warnings) == (digest("hi"), [])
    assert [turn.calls for turn in stream.turns] == [(Action.of("a", ARGS),)]


@pytest.mark.parametrize(
    "later",
    [
        [USER, asks("a"), RESULT, asks("b"), RESULT],
        [USER, asks("a", "b", prefix="fc_0123456789abcdef_"), RESULT],
        [USER, asks("a", "b", prefix=None), RESULT],
        [USER, {"role": "assistant", "content": "Calling tools"}, RESULT],
        [RESULT],
        None,
    ],
    ids=["regrouped", "other ids", "no ids", "no calls", "only what is new", "hidden"],
)
def test_a_stream_goes_on_however_its_history_is_retold(later):
    assert names([chat(1, [USER], asks("a", "b")), chat(2, later, asks("c"))]) == [["a", "b", "c"]]


@pytest.mark.parametrize("parent", ["1", "root"])
@pytest.mark.parametrize("prefix", ["call_0123456789abcdef_", None])
def test_two_instrumentations_of_one_request_count_once(parent, prefix):
    answer = asks("a", prefix=prefix)
    flattened = [{"role": "user", "content": "user: hi"}]
    spans = [chat(1, [USER], answer, end=4), chat(2, flattened, answer, parent=parent, end=3)]
    assert names(spans) == [["a"]]


def test_a_model_span_around_a_whole_agent_is_no_turn():
    done = {"role": "assistant", "content": "Done"}
    steps = [chat(2, [USER], asks("a"), parent="1"), chat(3, [RESULT], asks("b"), parent="1")]
    for outer in (done, asks("b"), None):
        log = read([chat(1, [USER], outer, end=9), *steps])
        assert ([stream.names for stream in log.streams], log.unread) == ([["a", "b"]], {})


def test_the_extra_drafts_that_a_marked_model_sampled_are_no_turns():
    stamp = {"seqwm": 1, "stream": "s", "turn": "s", "position": 0, "calls": [["a", digest(ARGS)]]}
    marked = chat(1, [USER], asks("a") | {"response_metadata": {"seqwm": stamp}}, end=9)
    extras = [chat(2 + n, [USER], asks(name), parent=None) for n, name in enumerate("abc")]
    assert names([marked, *extras]) == [["a"]]


def test_a_hidden_turn_is_counted_and_breaks_the_context_unless_a_later_input_shows_it():
    first = [chat(1, [USER], asks("a")), chat(2, None, None)]
    log = read([*first, chat(3, None, asks("c"))])
    assert [turn.after_gap for turn in log.streams[0].turns] == [False, True]
    assert log.unread == {HIDDEN_TURNS: 1}
    log = read([*first, chat(3, [USER, asks("a"), asks("b")], asks("c"))])
    assert (log.streams[0].names, log.unread) == (["a", "b", "c"], {})


def test_a_failed_request_hides_nothing():
    failed = chat(2, [RESULT], None, status={"code": "STATUS_CODE_ERROR"})
    assert not read([chat(1, [USER], asks("a")), failed]).unread


def test_a_turn_that_stopped_to_call_a_tool_and_shows_none_is_hidden():
    stopped = {"role": "assistant", "content": "Let me see.", "finish_reason": "tool_calls"}
    assert read([chat(1, [USER], asks("a")), chat(2, [RESULT], stopped)]).unread == {
        HIDDEN_TURNS: 1
    }


@pytest.mark.parametrize(
    "output", ['{"id": "chatcmpl-1", "choi', {"role": "assistant", "content": ""}]
)
def test_an_output_that_was_cut_or_emptied_is_hidden(output):
    odd = span(2, {"openinference.span.kind": "LLM", "output.value": output})
    assert read([chat(1, [USER], asks("a")), odd]).unread == {HIDDEN_TURNS: 1}


def test_a_thread_that_only_later_requests_name_is_the_first_ones_too():
    later = chat(2, [asks("a"), RESULT], asks("b"), thread_id="kept by the server")
    assert names([chat(1, [USER], asks("a")), later]) == [["a", "b"]]


def test_a_result_ties_a_request_to_the_last_one_across_traces():
    result = RESULT | {"tool_call_id": asks("a")["tool_calls"][0]["id"]}
    spans = [chat(1, [USER], asks("a")), chat(2, [result], asks("b"), trace_id="next")]
    assert names(spans) == [["a", "b"]]


def test_a_span_that_says_it_called_a_tool_and_shows_none_is_hidden():
    told = {"gen_ai.completion": "Let me see.", "gen_ai.response.finish_reasons": ["tool_use"]}
    spans = [chat(1, [USER], asks("a")), span(2, told | {"gen_ai.operation.name": "chat"})]
    assert read(spans).unread == {HIDDEN_TURNS: 1}


@pytest.mark.parametrize(("own", "calls"), [("call_0", 2), ("call_0123456789abcdef", 1)])
def test_a_tool_that_runs_again_is_the_same_call_only_under_a_random_id(own, calls):
    assert names([tool(n, "find", call_id=own) for n in (1, 2)]) == [["find"] * calls]


def test_log_records_are_gathered_by_span():
    def record(own, name, body):
        place = {"trace_id": "t", "span_id": own, "timestamp": int(own)}
        return place | {"attributes": {"event.name": f"gen_ai.{name}"}, "body": body}

    records = [record("1", "user.message", USER), record("1", "choice", {"message": asks("a")})]
    records += [record("2", "user.message", USER), record("2", "assistant.message", asks("a"))]
    records += [record("2", "tool.message", RESULT), record("2", "choice", {"message": asks("b")})]
    log = read([*records, chat(1, None, None), chat(2, None, None)])
    assert ([stream.names for stream in log.streams], log.warnings) == ([["a", "b"]], [])


def test_console_spans_amid_other_output_are_read_once_that_is_skipped():
    own = {"name": "chat", "context": {"trace_id": "t", "span_id": "1"}}
    text = f"Starting.\n{json.dumps(own | chat(1, [USER], asks('a')), indent=4)}\nDone.\n"
    with pytest.raises(InputError, match="--skip-damaged"):
        read(io.StringIO(text))
    assert names(io.StringIO(text), skip_damaged=True) == [["a"]]


def test_a_second_tracers_run_of_a_tool_is_no_second_call():
    again = span(2, {"span.type": "agentic.tool.invocation", "entity.1.name": "a"})
    again |= {"trace_id": "other", "events": [event("data.input", input=ARGS)]}
    spans = [chat(1, [USER], asks("a")), tool(2, "a"), again, chat(1, None, None, trace_id="other")]
    assert names(spans) == [["a"]]
    assert names([*spans, again | {"span_id": "3", "start_time": 3, "end_time": 3}]) == [
        ["a"],
        ["a"],
    ]


def test_a_tool_that_ran_more_often_than_it_was_called_is_counted():
    other = tool(3, "a")
    other["attributes"]["gen_ai.tool.call.arguments"] = '{"x": 2}'
    assert read([chat(1, [USER], asks("a")), tool(2, "a"), other]).unread == {MISSING_CALLS: 1}


def test_spans_without_content_say_how_to_get_it():
    with pytest.raises(InputError, match=r"(?s)OpenTelemetry spans.*hidden \(2\).*message content"):
        read([chat(1, None, None), chat(2, None, None)])


def test_tool_spans_stand_in_for_a_model_and_their_parents_tell_subagents_apart():
    log = read([tool(1, "delegate"), tool(2, "a", "1"), tool(3, "b", "1"), tool(4, "c")])
    assert [stream.names for stream in log.streams] == [["delegate", "c"], ["a", "b"]]
    assert log.streams[1].turns[0].calls == (Action.of("a", ARGS),)
    assert "read from tool runs" in log.warnings[0]


def test_a_tool_in_a_trace_of_its_own_is_no_second_call():
    apart = [tool(2, name, None) | {"trace_id": name, "thread_id": name} for name in "ab"]
    assert names([chat(1, [USER], asks("a")), *apart]) == [["a"], ["b"]]


def test_a_tool_that_ran_for_a_call_which_no_span_shows_is_counted():
    own = asks("a")["tool_calls"][0]["id"]
    log = read(
        [chat(1, [USER], asks("a")), tool(2, "a", call_id=own), tool(3, "a", call_id="lost")]
    )
    assert (log.streams[0].names, log.unread) == (["a"], {MISSING_CALLS: 1})


def test_a_tool_in_a_span_of_an_unknown_convention_is_refused_and_not_guessed():
    with pytest.raises(InputError, match="calls of an unknown shape"):
        read([span(1, {"acme.tool_name": "a"})])
