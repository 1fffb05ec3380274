"""A request is sent twice only if it is known to have no effect at the provider."""

import pytest
from langchain_openai import AzureChatOpenAI

from seqwm_langchain import SampledBackbone, Watermark
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.effects import why_not_twice
from tests.helpers import TOOLS, warnings_in

MCP = {"type": "url", "url": "http://127.0.0.1:9/mcp", "name": "files"}
# The name to refuse: the provider, the model's settings, further tools, and the call's settings.
EFFECTS = [
    ("conversation", "responses", {}, [], {"conversation": "conv_1"}),
    ("conversation", "responses", {"model_kwargs": {"conversation": "conv_1"}}, [], {}),
    ("conversation", "responses", {"extra_body": {"conversation": "conv_1"}}, [], {}),
    ("previous_response_id", "responses", {}, [], {"previous_response_id": "resp_1"}),
    ("use_previous_response_id", "responses", {"use_previous_response_id": True}, [], {}),
    ("prompt", "responses", {}, [], {"prompt": {"id": "pmpt_1"}}),
    ("store", "chat", {"store": True}, [], {}),
    ("web_search_options", "chat", {}, [], {"web_search_options": {}}),
    ("invented_next_year", "chat", {"extra_body": {"invented_next_year": 1}}, [], {}),
    ("callback_url", "chat", {"extra_body": {"callback_url": MCP["url"]}}, [], {}),
    ("session_token", "chat", {}, [], {"extra_body": {"session_token": "one"}}),
    ("gpt-4o-search-preview", "chat", {"model": "gpt-4o-search-preview"}, [], {}),
    ("web_search", "responses", {}, [{"type": "web_search"}], {}),
    ("image_generation", "responses", {}, [{"type": "image_generation"}], {}),
    ("mcp", "responses", {}, [{"type": "mcp", "server_label": "files"}], {}),
    ("mcp_servers", "anthropic", {"mcp_servers": [MCP]}, [], {}),
    ("container", "anthropic", {}, [], {"container": "container_1"}),
    ("web_fetch_20250910", "anthropic", {}, [{"type": "web_fetch_20250910", "name": "f"}], {}),
    ("google_search", "gemini", {}, [{"google_search": {}}], {}),
    ("code_execution", "gemini", {}, [{"code_execution": {}}], {}),
    ("systemTool", "bedrock", {}, ["nova_code_interpreter"], {}),
]


@pytest.mark.parametrize(("name", "provider", "settings", "tools", "kwargs"), EFFECTS)
def test_it_is_sent_once_and_refused_by_name(
    server, lenient, caplog, name, provider, settings, tools, kwargs
):
    model = server.model(provider, **settings)
    lenient.wrap(model).bind_tools([*TOOLS, *tools], **kwargs).invoke("Hi")
    model.bind_tools([*TOOLS, *tools], **kwargs).invoke("Hi")
    marked, plain = server.requests
    assert marked == plain
    assert set(lenient.stats.unmarked) < {"provider_tools", "provider_state"}
    assert f"repeatable=[{name!r}]" in warnings_in(caplog)[0]


def test_what_the_user_vouches_for_is_marked(server, key):
    mark = Watermark(key, backbone=SampledBackbone(), repeatable=["web_search", "store"])
    model = mark.wrap(server.model("responses", store=True))
    model.bind_tools([*TOOLS, {"type": "web_search"}]).invoke("Hi")
    assert (mark.stats.marked, len(server.requests)) == (1, 4)


THINKING = {"thinking": {"type": "enabled", "budget_tokens": 1024}}
HARMLESS = [
    ("chat", {"timeout": 5, "top_p": 0.9, "default_headers": {"x-team": "a"}, "store": False}, []),
    ("responses", {"reasoning": {"effort": "low"}, "include": ["reasoning.encrypted_content"]}, []),
    ("anthropic", THINKING, [{"type": "bash_20250124", "name": "bash"}]),
    ("gemini", {"thinking_budget": 100, "labels": {"team": "a"}}, []),
    ("ollama", {"num_ctx": 8192, "keep_alive": "5m"}, []),
    (
        "bedrock",
        {"additional_model_request_fields": THINKING},
        [{"cachePoint": {"type": "default"}}],
    ),
]


@pytest.mark.parametrize(("provider", "settings", "tools"), HARMLESS)
def test_ordinary_settings_and_the_agents_own_tools_are_safe(server, provider, settings, tools):
    bound = server.model(provider, **settings).bind_tools([*TOOLS, *tools])
    assert why_not_twice(ModelCall(bound.bound, [], kwargs=bound.kwargs)) is None


def test_azure_is_safe(server):
    model = AzureChatOpenAI(
        azure_endpoint=server.url, azure_deployment="a", api_version="2025-01-01", api_key="none"
    )
    assert why_not_twice(ModelCall(model, [])) is None


def test_a_server_that_ignores_strange_fields_is_still_spared_its_known_state(server):
    def refusal(**fields):
        call = ModelCall(server.model("chat", extra_body=fields), [])
        return why_not_twice(call, stateless=True)

    assert refusal(invented_next_year=1) is None
    assert refusal(previous_response_id="resp_1").reason == "provider_state"
