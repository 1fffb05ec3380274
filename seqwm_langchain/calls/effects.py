"""Whether a request may be sent twice. Only what is known to have no effect at the provider may."""

import re
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.tools import BaseTool

from seqwm_langchain.calls import internals
from seqwm_langchain.calls.call import GROUPS, ModelCall
from seqwm_langchain.core.errors import MarkingError

# Tool types whose calls come back to the agent, which runs them.
_CLIENT_TOOLS = re.compile(
    r"function|custom|local_shell|apply_patch|computer_use_preview"
    r"|(bash|text_editor|memory|computer)_\d{8}"
)
# How a tool without a type describes a function, and how Bedrock marks a place for its cache.
_DEFINITIONS = {"function", "toolSpec", "function_declarations", "cachePoint"}
_TOOL_SETTINGS = {"tools", "toolConfig"}
_MODELS_WITH_TOOLS = re.compile(r"-search-(preview|api)|deep-research|^sonar|^compound|:online")

_SAMPLING = """
    temperature top_p top_k min_p typical_p seed random_seed n stop stop_sequences stop_token_ids
    max_tokens max_completion_tokens max_output_tokens max_new_tokens min_tokens num_predict
    presence_penalty frequency_penalty repetition_penalty repeat_penalty repeat_last_n logit_bias
    bad_words allowed_token_ids logprobs top_logprobs mirostat mirostat_eta mirostat_tau tfs_z
    do_sample prediction candidate_count inferenceConfig maxTokens topP stopSequences
"""
_REASONING = """
    reasoning reasoning_effort reasoning_format include_reasoning thinking thinking_budget think
    thinking_config thinking_level include_thoughts enable_thinking effort verbosity
    chat_template_kwargs reasoning_config reasoningConfig
"""
_FORM = """
    tool_choice tool_config parallel_tool_calls strict supports_tool_choice_values response_format
    format text response_schema response_json_schema response_mime_type response_modalities
    modalities output_config output_format include stream streaming stream_usage stream_options
    disable_streaming system instructions convert_system_message_to_human media_resolution
    image_config truncation context_management disabled_params use_responses_api
    use_interactions_api additional_model_response_field_paths safety_settings safe_mode
    guardrail_config guardrails guard_last_turn_only provider_stop_sequence_key_name_map
    provider_stop_reason_key_map beta_use_converse_api structured_outputs _leave_strict_unset
    _structured_output_schema text_format structured_output_format guided_json outputConfig
"""
_SERVING = """
    model model_name model_id base_model_id tiktoken_model_name provider service_tier speed
    priority performance_config inference_geo vertexai project location config betas anthropic_beta
    user user_profile_id safety_identifier metadata default_metadata request_metadata labels
    cache_control cache_salt cached_content prompt_cache_key prompt_cache_retention
    prompt_cache_options keep_alive num_ctx num_gpu num_thread validate_model_on_init
    validate_base_url polling_interval default_query extra_query http_options http_socket_options
    max_concurrent_requests deployment_name openai_api_type aws_access_key_id usage
    app_title app_categories openrouter_provider route custom_llm_provider base_model router
    drop_params
"""
_HARMLESS = frozenset(f"{_SAMPLING} {_REASONING} {_FORM} {_SERVING}".split())
_TRANSPORT = re.compile(
    r"(.*_)?(api_key|api_base|version|timeout(_ms)?|retries|headers)|base_url|ls_.*"
)
# How to reach the provider and sign in, which each class names in its own way. Only a class's own
# fields are read so: in a request, `callback_url` or `session_token` may mean anything.
_CONNECTION = re.compile(
    r"(.*_)?(access_key|token|token_provider|credentials|profile_name|client|client_args"
    r"|client_kwargs|url|endpoint|proxy|region_name|organization)"
    r"|session_id|trace"  # OpenRouter groups and labels requests by these.
)
# Even a server that is known to ignore strange fields has these.
_STATEFUL = re.compile(r".*previous_.*_id|conversation|store|background|prompt|kv_transfer_params")


def why_not_twice(
    call: ModelCall, vouched: Collection[str] = (), *, stateless: bool = False
) -> MarkingError | None:
    """What forbids a second request for `call`, if anything.

    Args:
        call: The agent's call.
        vouched: Settings, tool types and models that the user says are safe to repeat.
        stateless: Whether the server is known to keep nothing for a setting that we do not know.
    """
    settings = [pair for place in (_fields(call.model), call.kwargs) for pair in _flat(place)]
    tools = [t for name, value in settings if name in _TOOL_SETTINGS for t in _provider_run(value)]
    model = "" if stateless else internals.model_name(call.model, call.kwargs) or ""
    for name in [*tools, *([model] if _MODELS_WITH_TOOLS.search(model.split("/")[-1]) else [])]:
        if name not in vouched:
            return _refusal(name, "may run a tool at the provider", "provider_tools")
    for name, _ in settings:
        risky = _STATEFUL.fullmatch(name) if stateless else not _is_harmless(name)
        if risky and name not in vouched:
            reason = "provider_tools" if "mcp" in name else "provider_state"
            return _refusal(name, "may keep state or run a tool at the provider", reason)
    return None


def _refusal(name: str, risk: str, reason: str) -> MarkingError:
    return MarkingError(
        f"{name!r} {risk}, so a request with it is never sent twice. Do without it, or, if "
        f"repeating it is harmless, pass Watermark(repeatable=[{name!r}]).",
        reason,
    )


@lru_cache(maxsize=1024)
def _is_harmless(name: str) -> bool:
    return name in _HARMLESS or name in _TOOL_SETTINGS or bool(_TRANSPORT.fullmatch(name))


def _fields(model: BaseChatModel) -> dict[str, Any]:
    """The fields of a provider's class that are set. What your own class adds is yours to judge."""
    kind: Any = type(model)
    defaults = _provider_fields(kind)
    return {k: v for k, v in vars(model).items() if k in defaults and v is not defaults[k]}


@lru_cache(maxsize=256)
def _provider_fields(kind: type[BaseChatModel]) -> dict[str, Any]:
    """The default of each field that a provider's package gave to `kind` for its requests."""
    for base in kind.__mro__:
        package = base.__module__.partition(".")[0]
        is_provider = package.startswith("langchain_") or package.endswith("_langchain")
        if is_provider and package not in ("langchain_core", "seqwm_langchain"):
            fields = getattr(base, "model_fields", {})
            return {
                name: field.default
                for name, field in fields.items()
                if name not in BaseChatModel.model_fields and not _CONNECTION.fullmatch(name)
            }
    return {}


def _flat(settings: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each setting that is on, with those inside others."""
    for name, value in settings.items():
        if name in GROUPS and isinstance(value, Mapping):
            yield from _flat(value)
        elif value is not None and value is not False and value not in ("", []):
            yield name, value


def _provider_run(tools: Any) -> Iterator[str]:
    """The types of the tools that are not known to be the agent's to run."""
    for tool in tools.get("tools", ()) if isinstance(tools, Mapping) else tools:
        if isinstance(tool, str):
            yield from [tool] if tool.startswith("nova_") else ()
        elif not (isinstance(tool, BaseTool) or callable(tool)):
            members = tool if isinstance(tool, Mapping) else getattr(tool, "__dict__", None)
            yield from _types(members) if members else [type(tool).__name__]


def _types(tool: Mapping[str, Any]) -> list[str]:
    if (kind := tool.get("type")) and kind != "object":
        return [] if _CLIENT_TOOLS.fullmatch(str(kind)) else [str(kind)]
    if tool.get("name") or tool.get("title"):
        return []
    return [name for name, value in tool.items() if value is not None and name not in _DEFINITIONS]
