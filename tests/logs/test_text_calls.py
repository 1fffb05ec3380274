"""The parser for calls that are written in text."""

import json
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from seqwm_langchain.core import literals
from seqwm_langchain.core.families import MARKED, read_calls
from seqwm_langchain.core.literals import json_value, unquoted
from seqwm_langchain.core.text_calls import UNREAD, calls_in_text, calls_in_turn


def gemma(value, quote):
    if isinstance(value, dict):
        return "{" + ",".join(f"{k}:{gemma(v, quote)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(gemma(each, quote) for each in value) + "]"
    return f"{quote}{value}{quote}" if isinstance(value, str) else json.dumps(value)


def both(name, arguments):
    return json.dumps({"name": name, "arguments": arguments})


def python(name, arguments):
    return f"{name}({', '.join(f'{k}={v!r}' for k, v in arguments.items())})"


QUOTE, BAR = '<|"|>', "\uff5c"
FAMILIES = {
    "hermes": lambda n, a: f"<tool_call>\n{both(n, a)}\n</tool_call>",
    "mistral": lambda n, a: f"[TOOL_CALLS]{n}[CALL_ID]abc123[ARGS]{json.dumps(a)}",
    "mistral-json": lambda n, a: f"[TOOL_CALLS][{both(n, a)}]",
    "gpt-oss": lambda n, a: (
        f"<|channel|>commentary to=functions.{n} <|constrain|>json<|message|>{json.dumps(a)}"
    ),
    "deepseek": lambda n, a: (
        f"<{BAR}tool\u2581call\u2581begin{BAR}>function<{BAR}tool\u2581sep{BAR}>{n}\n"
        f"```json\n{json.dumps(a)}\n```"
    ),
    "kimi": lambda n, a: (
        f"<|tool_call_begin|>functions.{n}:0<|tool_call_argument_begin|>{json.dumps(a)}"
    ),
    "gemma4": lambda n, a: f"<|tool_call>call:{n}{gemma(a, QUOTE)}<tool_call|>",
    "functiongemma": lambda n, a: (
        f"<start_function_call>call:{n}{gemma(a, '<escape>')}<end_function_call>"
    ),
    "lfm": lambda n, a: f"<|tool_call_start|>[{python(n, a)}]<|tool_call_end|>",
}
WHOLE = {
    "bare": lambda calls: f"[{', '.join(both(*call) for call in calls)}]",
    "fenced": lambda calls: f"```json\n[{', '.join(both(*call) for call in calls)}]\n```",
    "pythonic": lambda calls: f"[{', '.join(python(*call) for call in calls)}]",
}
NAMES = st.from_regex(r"[a-z]_[a-z0-9_]{0,8}", fullmatch=True)
VALUES = st.recursive(
    st.text("ab é\"'\\\n{}[]():,=`") | st.integers() | st.booleans() | st.none(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(NAMES, inner, max_size=2),
    max_leaves=4,
)
CALLS = st.lists(
    st.tuples(NAMES, st.dictionaries(NAMES, VALUES, max_size=3)), min_size=1, max_size=3
)
PIECES = (
    *(
        "<think>",
        "</think>",
        "[THINK]",
        "<tool_call>",
        "</tool_call>",
        "<toolcall>",
        "[TOOL_CALLS]",
    ),
    *("<function=", "</function>", "<parameter=a>", "</parameter>", "<arg_key>", "</arg_key>"),
    *("<|tool_call>call:", "<tool_call|>", "<escape>", "<|tool_call_begin|>", "[ARGS]", "<|a|>"),
    *('<tool_call name="', '{"name": "a", "arguments":', '"arguments": \'', "Action: ", "THOUGHT:"),
    *("```bash\n", "```", "to=functions.", "a(b=", ")]", "a[", "\\'", "\\", "a", " ", "\n", "1"),
    *"<>{}[]()\"',:=",
)


def parsed(text):
    return [(call["name"], call["arguments"]) for call in calls_in_text(text)]


@settings(max_examples=30)
@given(CALLS, st.sampled_from(["", "Let me see.\n", "<think><tool_call>{}</tool_call></think>"]))
def test_what_a_family_writes_is_read_back(calls, before):
    for family, write in FAMILIES.items():
        assert parsed(before + "".join(write(*call) for call in calls)) == calls, family
    for form, write in WHOLE.items():
        assert parsed(write(calls)) == calls, form


@settings(max_examples=30)
@given(CALLS)
def test_the_strict_reading_for_vllm_agrees(calls):
    text = "\n".join(FAMILIES["hermes"](*call) for call in calls)
    rest = text[MARKED[0].opening.match(text).end() + len(calls[0][0]) :]
    assert read_calls(MARKED[0], calls[0][0], rest) == parsed(text)


@settings(max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=20).map("".join))
def test_any_text_gives_a_list(text):
    assert isinstance(calls_in_text(text), list)
    assert calls_in_turn(text) or not isinstance(unquoted(text.strip()), str)


@pytest.mark.parametrize("piece", ['<tool_call>{"a": "', "<think>", "[TOOL_CALLS] x"])
def test_twice_the_text_takes_twice_the_work(piece, monkeypatch):
    """Work is counted in calls and in what the JSON decoder is given, since times vary."""
    work = []

    class Counting(json.JSONDecoder):
        def raw_decode(self, text):
            work[-1] += len(text)
            return super().raw_decode(text)

    def count(*_):
        work[-1] += 1

    monkeypatch.setitem(literals._DECODERS, False, Counting(strict=False))
    for repeats in (500, 1000):
        work.append(0)
        sys.setprofile(count)
        try:
            calls_in_text(piece * repeats)
        finally:
            sys.setprofile(None)
    assert work[1] < 2.2 * work[0]


@given(VALUES, st.integers(480, 520))
def test_a_value_may_cross_the_edge_of_the_decoders_window(value, length):
    text = json.dumps(["x" * length, value])
    assert json_value(f"a{text}b", 1) == (json.loads(text), len(text) + 1)
    assert json_value(text[:-1], 0) is None


@pytest.mark.parametrize(
    "text",
    [
        'I will call {"name": "a", "arguments": {"x": 1}} now.',
        "<minimax:tool_call>a</minimax:tool_call>",
        "<tool_invocation>a</tool_invocation>",
        "[TOOL_REQUEST] a [END_TOOL_REQUEST]",
        "```mswea_bash_command\nls\n```\n```mswea_bash_command\npwd\n```",
        "Action 1: Search[Oslo]",
        pytest.param("<tool_call>" + '{"a":' * 100_000, id="too deep"),
    ],
)
def test_what_only_looks_like_a_call_is_counted(text):
    assert [list(call) for call in calls_in_text(text)] == [[UNREAD]]


@pytest.mark.parametrize(
    "text",
    [
        "I use <tool_call> tags, as in `</tool_call>`.",
        '{"name": "Ada", "age": 36}',
        '{"name": "a", "parameters": {"type": "object", "properties": {}}}',
        "Run this:\n```bash\nls\n```",
        "[a link](https://example.com)",
    ],
)
def test_other_text_holds_no_call(text):
    assert calls_in_text(text) == []
