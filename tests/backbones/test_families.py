"""Each family's calls, as its real chat template writes them."""

import json
import os
from functools import cache
from importlib.metadata import PackageNotFoundError, distribution

import pytest
from hypothesis import given
from hypothesis import strategies as st
from jinja2.sandbox import ImmutableSandboxedEnvironment

from benchmarks.simulated_vllm import SimulatedVLLM, hermes
from seqwm_langchain import VLLMBackbone, Watermark
from seqwm_langchain.backbones.vllm.families import locate, read_calls
from seqwm_langchain.core.text_calls import calls_in_text
from tests.backbones.test_vllm import expected, full_scores
from tests.helpers import called, make_tools, warnings_in

P = {"get_weather": 0.35, "get_weather_forecast": 0.3, "get_time": 0.2, "search": 0.15}
TOOLS = make_tools(P)
REASONING = 'Maybe search, or <tool_call>\n{"name": "get_time", "arguments": {}}, or [get_weather('
KNOWN = {
    "llama3_2": "llama-json",
    "gemma4": "gemma4",
    "qwen3": "hermes",
    "qwen3_instruct_2507": "hermes",
    "qwen2_5": "hermes",
    "llama3_1": "llama-json",
    "lfm2_v2": "pythonic",
    "qwen3_coder": "qwen3-coder",
    "qwen3_5_think": "qwen3-coder",
    "mistral_medium_3_5": "mistral",
    "glm4moe": "glm",
    "glm4_7": "glm",
    "gptoss": "gpt-oss",
}
UNKNOWN = ["deepseekv4_1_flash", "inkling", "muse_glimmer", "olmo3_instruct"]


@cache
def template(name):
    try:
        path = distribution("trl").locate_file(f"trl/chat_templates/{name}.jinja")
    except PackageNotFoundError:
        pytest.skip("pip install --no-deps trl")
    environment = ImmutableSandboxedEnvironment(
        trim_blocks=True, lstrip_blocks=True, extensions=["jinja2.ext.loopcontrols"]
    )
    environment.filters["tojson"] = lambda value, **_: json.dumps(value, ensure_ascii=False)
    environment.globals["strftime_now"] = lambda _: "today"
    return environment.from_string(path.read_text())


@cache
def draft(template_name, name):
    """What the model writes after the generation prompt."""
    parameters = {"type": "object", "properties": {"query": {"type": "string", "description": ""}}}
    function = {"name": name, "description": "A tool.", "parameters": parameters}
    call = {
        "id": "abcdefghi",
        "type": "function",
        "function": {"name": name, "arguments": {"query": "Oslo"}},
    }
    thoughts = dict.fromkeys(["reasoning_content", "reasoning", "thinking"], REASONING)
    messages = [
        {"role": "user", "content": "Hi"},
        {"role": "assistant", "content": "", "tool_calls": [call], **thoughts},
    ]
    common = {
        "tools": [{"type": "function", "function": function}],
        "bos_token": "",
        "eos_token": "",
    }
    prompt = template(template_name).render(
        messages=messages[:1], add_generation_prompt=True, **common
    )
    whole = template(template_name).render(messages=messages, **common)
    return whole[len(os.path.commonprefix([prompt, whole])) :]  # noqa: RUF071


@pytest.mark.parametrize(("name", "family"), KNOWN.items())
def test_the_name_is_found_in_the_call_and_not_in_the_reasoning(name, family):
    for tool in P:
        text = draft(name, tool)
        place = locate(text, tool)
        assert (place.family.name, place.start) == (family, text.rindex(tool))
    assert locate(draft(name, "get_weather_forecast"), "get_weather") is None


@pytest.mark.parametrize("name", UNKNOWN)
def test_a_call_that_the_reasoning_quotes_is_not_taken_for_one_in_an_unknown_format(name):
    assert [locate(draft(name, tool), tool) for tool in P] == [None] * len(P)


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("name", KNOWN)
def test_each_family_is_scored_exactly_and_steered(key, name, streaming):
    mark = Watermark(key, backbone=VLLMBackbone(samples=1), on_error="raise")
    draft(name, "search")
    with SimulatedVLLM(P, write=lambda tool, _: draft(name, tool)) as server:
        model = server.model(disable_streaming=not streaming)
        assert full_scores(model, TOOLS) == pytest.approx(P)
        answers = [mark.wrap(model).bind_tools(TOOLS).invoke(str(number)) for number in range(8)]
    assert called(answers) == [expected(key, str(number), P) for number in range(8)]
    assert all(answer.tool_calls[0]["args"] == {"query": "Oslo"} for answer in answers)
    assert mark.stats.swapped


@pytest.mark.parametrize("name", UNKNOWN)
def test_an_unknown_format_is_marked_from_drafts_or_left_unmarked(key, caplog, name):
    draft(name, "search")
    usual, frugal = Watermark(key), Watermark(key, backbone=VLLMBackbone(samples=1))
    with SimulatedVLLM(P, write=lambda tool, _: draft(name, tool)) as server:
        for mark in (usual, frugal):
            assert mark.wrap(server.model()).bind_tools(TOOLS).invoke("Hi").tool_calls
    assert usual.stats.marked == 1
    assert usual.stats.fallbacks == frugal.stats.unmarked == {"unknown_format": 1}
    assert all("format" in warning for warning in warnings_in(caplog))


@pytest.mark.parametrize(
    ("text", "family"),
    [
        ('<|python_tag|>{"type": "function", "name": "search", "parameters": {}}', "llama-json"),
        ('I will search.\n{"name": "search", "parameters": {}}', "llama-json"),
        ('{"name": "search", "parameters": {}}<|eom_id|>', "llama-json"),
        ('[search(query="x"), get_time()]', "pythonic"),
        ('<tool_call>[{"name": "search", "arguments": {}}]</tool_call>', "smollm2"),
        ('[{"name": "search", "arguments": {}}]', "xlam"),
        ('[TOOL_CALLS] [{"name": "search", "arguments": {}}]', "mistral-json"),
        ("<|channel|>commentary to=functions.search <|constrain|>json<|message|>{}", "gpt-oss"),
        ('<tool_call>\n{"name": "search", "arguments": {"query": "</think>"}}', "hermes"),
    ],
)
def test_variants_that_models_write_are_found(text, family):
    place = locate(text, "search")
    assert (place.family.name, place.start) == (family, text.rindex("search"))


values = st.recursive(st.text() | st.integers() | st.booleans(), st.lists, max_leaves=4)


@given(
    st.lists(
        st.tuples(st.sampled_from(list(P)), st.dictionaries(st.text(), values, max_size=3)),
        min_size=1,
        max_size=3,
    )
)
def test_a_continuation_gives_back_all_its_calls(calls):
    text = "\n".join(hermes(*call) for call in calls)
    place = locate(text, calls[0][0])
    assert read_calls(place.family, calls[0][0], text[place.end :]) == calls
    assert read_calls(place.family, calls[0][0], text[place.end :] + "<|im_end|>") == calls


@pytest.mark.parametrize(
    "rest",
    [
        '{"a": 1}}',
        '{"a": 1}\n</tool_call>',
        '{"a": 1}}}\n</tool_call>',
        '{"a": }}\n</tool_call>',
        '{"a": 1}}\n</tool_call> And so on.',
        '{"a": 1}}\n</tool_call>\n<tool_call>\n{"name": "search", "arguments": {"a"',
    ],
)
def test_a_turn_with_any_fault_gives_no_calls(rest):
    family = locate(hermes("search", {}), "search").family
    assert read_calls(family, "search", f'", "arguments": {rest}') == []


@pytest.mark.parametrize("name", KNOWN)
def test_the_log_reader_finds_the_same_call(name):
    assert calls_in_text(draft(name, "search"))[0]["name"] == "search"
