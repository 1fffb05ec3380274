"""Public data sets, by what makes them hard to read."""

import io
import json
import random
from pathlib import Path

import pytest

from seqwm_langchain import InputError, Watermark, verify
from seqwm_langchain.core.actions import Action, digest
from seqwm_langchain.logs import problems
from seqwm_langchain.logs.read import read
from tests.logs.logs import ai, human, names

FOLDER = Path(__file__).parents[1] / "fixtures/logs/datasets"
CALLS = json.loads((FOLDER / "calls.json").read_text())
TAGGED = '<tool_call>{"name": "z", "arguments": {"x": 1}}</tool_call>'
CHAT = [human("hi"), ai("a"), {"type": "tool", "content": "ok", "tool_call_id": "a"}, ai("b")]
ITEM = {"type": "function_call", "call_id": "9", "name": "z", "arguments": "{}"}


def without_ids(messages):
    return json.loads(
        json.dumps(messages).replace('"id": "a"', '"id": ""').replace('"id": "b"', '"id": ""')
    )


def seen(source):
    log = read(source)
    return [stream.names for stream in log.streams], log.unread


@pytest.mark.parametrize("name", sorted(CALLS.keys() - {"codex_exec_events.jsonl"}))
def test_each_sample_gives_its_calls(name):
    def action(tool, given):
        return Action.of(tool, {"__arg1": given} if isinstance(given, str) else given)

    log = read(FOLDER / name)
    calls = [[call for turn in stream.turns for call in turn.calls] for stream in log.streams]
    assert calls == [[action(*call) for call in stream] for stream in CALLS[name]]
    assert (bool(log.streams[0].request), log.unread) == (True, {})


def test_events_without_the_models_calls_are_refused_by_name():
    with pytest.raises(InputError, match=r"(?s)codex exec --json.*\(1\).*rollout file"):
        read(FOLDER / "codex_exec_events.jsonl")


@pytest.mark.parametrize("label", [ITEM, [ITEM], ai("z")], ids=["item", "items", "message"])
@pytest.mark.parametrize("key", ["expected_action", "expected_next_step", "gold_action", "label"])
def test_a_label_is_no_call_of_the_agent(key, label):
    for record in ({"messages": CHAT}, {"request": {"input": CHAT[:3]}, "response": CHAT[3]}):
        log = read(record | {key: label})
        assert ([stream.names for stream in log.streams], log.unread) == ([["a", "b"]], {})
        assert problems.EXPECTED_TURNS in log.warnings[0]


@pytest.mark.parametrize(
    "copy", [CHAT, CHAT[1:], CHAT[3], without_ids(CHAT), without_ids(CHAT[2:])]
)
def test_a_call_that_a_record_holds_twice_counts_once(copy):
    for record in ({"a": CHAT, "b": {"c": copy}}, {"b": copy, "a": CHAT}):
        assert seen(record) == ([["a", "b"]], {})


def test_two_trials_in_one_record_stay_two():
    again = json.loads(json.dumps(CHAT).replace('"id": "a"', '"id": "a2"'))
    assert names({"first": CHAT, "second": again}) == [["a", "b"]] * 2


@pytest.mark.parametrize(
    "beside",
    [{"task": {"start": CHAT[:1]}}, {"params": [("system", "Help."), CHAT[0]]}, {"question": "hi"}],
)
def test_a_request_beside_the_messages_is_their_request(beside):
    for record in (beside | {"rollout": CHAT[1:]}, {"rollout": CHAT[1:]} | beside):
        [stream] = read(record).streams
        assert (stream.request, stream.names) == (digest("hi"), ["a", "b"])


def test_a_history_that_the_user_retells_is_read_and_joins_its_other_rows():
    first = f"History:\n<user> hi </user>\n{TAGGED}\n<obs> ok </obs>"
    last = TAGGED.replace('"z"', '"y"')
    rows = [
        {"input": first, "output": last},
        {"input": f"{first}\n{last}<obs>1</obs>", "output": TAGGED},
    ]
    assert seen(rows) == ([["z", "y", "z"]], {})
    [stream] = read([human(first), ai("a")]).streams
    assert (stream.request, stream.names) == (digest("hi"), ["z", "a"])


@pytest.mark.parametrize(
    "record",
    [
        [human(f"Earlier you did {TAGGED}"), *CHAT[1:]],
        [human('So far: {"name": "z", "arguments": {"x": 1}}'), *CHAT[1:]],
        {"prompt": [human("Action: z\nAction Input: 1"), *CHAT[1:3]], "completion": CHAT[3:]},
        {"input": f"Earlier you did {TAGGED}", "messages": CHAT},
        [*CHAT[:3], CHAT[3] | {"children": [ai("z")]}],
        {"messages": CHAT, "notes": 'It said {"name": "z", "arguments": {"x": 1}}.'},
        {"messages": CHAT, "scratchpad": "Action: z\nAction Input: 1"},
        [*CHAT, {"role": "assistant", "content": 'So:\n```json\n{"args": {}, "tool": "z"}\n```'}],
    ],
    ids=range(8),
)
def test_what_looks_like_a_call_is_counted(record):
    streams, unread = seen(record)
    assert (streams, unread.total()) == ([["a", "b"]], 1)


def test_instructions_on_how_to_call_are_no_calls():
    asked = 'Answer with <tool_call>{"name": <name>, "arguments": <object>}</tool_call>.'
    tools = [{"name": "a", "description": f"As in {TAGGED}", "input_schema": {"type": "object"}}]
    assert seen({"tools": tools, "messages": [human(asked), *CHAT[1:]]}) == ([["a", "b"]], {})


@pytest.mark.parametrize(
    "text",
    [
        f"The agent wrote {TAGGED} and stopped.",
        json.dumps({"sample": "<|me|>hi<|it|><tool_invocation>z</tool_invocation>"}),
        json.dumps({"trajectory": "Thought: go.\nAction: z\nAction Input: 1"}),
        repr({"messages": CHAT}),
    ],
    ids=range(4),
)
def test_a_file_with_calls_is_never_said_to_be_no_log(text):
    with pytest.raises(InputError) as error:
        read(io.StringIO(text))
    assert "not a log" not in str(error.value)


def test_a_rendered_conversation_may_be_a_text_file():
    text = f"<|im_start|>user\nhi<|im_end|>\n<|im_start|>assistant\n{TAGGED}<|im_end|>\n"
    assert names(io.StringIO(text)) == [["z"]]


@pytest.mark.parametrize("text", ["ls -l", '{"not": "arguments"}', ""])
def test_free_text_has_the_digest_that_langchain_gives_it(text):
    from langchain_openai.chat_models.base import _construct_lc_result_from_responses_api
    from openai.types.responses import Response

    item = {"type": "custom_tool_call", "call_id": "1", "name": "exec", "input": text}
    result = _construct_lc_result_from_responses_api(Response.construct(id="r", output=[item]))
    chat = {"type": "custom", "id": "1", "custom": {"name": "exec", "input": text}}
    expected = read([human("hi"), result.generations[0].message]).streams[0].turns
    for message in (item, {"role": "assistant", "tool_calls": [chat]}):
        assert read([human("hi"), message]).streams[0].turns == expected


@pytest.mark.parametrize(
    "note", [lambda _: None, lambda n: None if n else "x"], ids=["all", "most"]
)
def test_null_arguments_in_parquet_never_clear_a_marked_log(key, tmp_path, note):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    mark, rng, rows = Watermark(key), random.Random(0), []
    for n in range(30):
        episode, messages = mark.episode(str(n), rng=rng), [{"role": "user", "content": str(n)}]
        for turn in range(4):
            drafts = [{"query": str(rng.random()), "note": note(n)} for _ in range(4)]
            episode.record("a", arguments := episode.choose_arguments("a", drafts))
            call = {"id": f"{n}.{turn}", "function": {"name": "a", "arguments": arguments}}
            messages.append({"role": "assistant", "content": "", "tool_calls": [call]})
        rows.append({"messages": messages})
    parquet.write_table(arrow.Table.from_pylist(rows), path := tmp_path / "rows")
    assert verify(rows, key, calibration_keys=0).verdict == "detected"
    result = verify(path, key, calibration_keys=0)
    assert result.verdict == "inconclusive"
    assert problems.NULL_ARGUMENTS in result.warnings[1]


def test_another_tools_columns_in_parquet_cause_no_doubt(tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    calls = [{"name": "a", "args": {"x": 1}}, {"name": "b", "args": {"y": {"z": 2}}}]
    rows = [{"messages": [human("hi"), *map(ai, calls)]}]
    keys = {key: None for message in rows[0]["messages"] for key in message}
    filled = [{"messages": [keys | message for message in rows[0]["messages"]]}]
    parquet.write_table(arrow.Table.from_pylist(filled), tmp_path / "rows")
    log = read(tmp_path / "rows")
    assert (log.streams[0].turns, log.warnings) == (read(rows).streams[0].turns, [])
