"""Turning off the retries of a provider's SDK, which each spells in its own way."""

from dataclasses import replace
from typing import Any

from seqwm_langchain.calls import internals
from seqwm_langchain.calls.call import ModelCall


def one_attempt(call: ModelCall, seconds: float | None = None) -> ModelCall:
    """`call`, tried once. Where the SDK can, it also hangs up after `seconds` of silence."""
    model, kwargs = call.model, {}
    packages, own = _packages(call), own_timeout(call)
    seconds = min(seconds, own) if seconds and own else seconds
    fields = _clients(model, {"max_retries": 0} | ({"timeout": seconds} if seconds else {}))
    if "langchain_openrouter" in packages:
        kwargs = {"retries": None, "timeout_ms": seconds and round(1000 * seconds)}
    elif "langchain_litellm" in packages:
        # LangChain's class, LiteLLM and the SDK under it each retry.
        fields["max_retries"] = 1
        kwargs = {"num_retries": 0, "max_retries": 0, "timeout": seconds or own}
    elif "langchain_google_genai" in packages:
        fields |= {"max_retries": 1, "timeout": seconds or own}  # It counts attempts.
    elif packages & {"langchain_mistralai", "langchain_google_vertexai"}:
        fields["max_retries"] = 0
    return replace(
        call.but(**kwargs), model=internals.variant(model, **fields) if fields else model
    )


def own_timeout(call: ModelCall) -> float | None:
    """The seconds that the agent allows a request, if it says."""
    found = map(call.setting, ("timeout", "request_timeout", "default_request_timeout"))
    own = next((each for each in found if isinstance(each, int | float) and each > 0), None)
    return own / 1000 if own and "langchain_openrouter" in _packages(call) else own


def _packages(call: ModelCall) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(call.model).__mro__}


def _clients(model: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Copies of the model's SDK clients that have `options`, by the name of their field."""
    fields: dict[str, Any] = {}
    for prefix in ("", "async_"):
        chat = vars(model).get(f"{prefix}client")
        root: Any = vars(model).get(f"root_{prefix}client") or getattr(chat, "_client", None)
        own = getattr(model, f"_{prefix}client", None)
        # OpenAI's SDK, and those built like it, such as Groq's.
        if hasattr(root, "with_options") and hasattr(root, "chat"):
            # A client that the user has replaced or patched would not be copied with the rest.
            if chat is root.chat.completions and "create" not in vars(chat):
                root = root.with_options(**options)
                fields[f"{prefix}client"] = root.chat.completions
                if f"root_{prefix}client" in vars(model):
                    fields[f"root_{prefix}client"] = root
        elif own and type(own).__module__.startswith("anthropic"):
            fields[f"_{prefix}client"] = own.with_options(**options)
        elif type(chat).__module__.startswith("botocore") and _boto_retries(chat):
            client = fields[f"{prefix}client"] = _copy(chat)
            client._endpoint = _copy(client._endpoint)
            client._endpoint._needs_retry = lambda *args, **kwargs: False
    return fields


def _boto_retries(client: Any) -> bool:
    return (client.meta.config.retries or {}).get("total_max_attempts") != 1


def _copy(original: Any) -> Any:
    copy = object.__new__(type(original))
    vars(copy).update(vars(original))
    return copy
