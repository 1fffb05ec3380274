"""Getting a chat model by name, and the backbone that suits a chat model."""

import os
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import convert_to_messages

from seqwm_langchain.backbones.base import Backbone
from seqwm_langchain.backbones.local.backbone import DirectBackbone
from seqwm_langchain.backbones.local.chat_model import DEFAULT_MODEL, LocalChatModel
from seqwm_langchain.backbones.local.direct import DirectChatModel
from seqwm_langchain.backbones.vllm.backbone import VLLMBackbone
from seqwm_langchain.calls import plan
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.core.errors import InputError


class AutoBackbone:
    """Works out the backbone from the chat model, and keeps what it learns of servers."""

    def __init__(self) -> None:
        self._direct = DirectBackbone()
        self._vllm = VLLMBackbone()
        self._vllm.vouched = False

    def of(self, model: BaseChatModel) -> Backbone:
        """The backbone for `model`. The vLLM one says so if it cannot serve it."""
        return self._direct if isinstance(model, DirectChatModel) else self._vllm


_AUTO = AutoBackbone()


def load_model(
    model: str | None, base_url: str | None, *, temperature: float | None = None
) -> BaseChatModel:
    """A model on the vLLM server at `base_url`, by default its first, or else the embedded one."""
    if not base_url:
        own = 1.0 if temperature is None else temperature
        return LocalChatModel(model=model or DEFAULT_MODEL, temperature=own)
    import openai
    from langchain_openai import ChatOpenAI
    from pydantic import SecretStr

    api_key = os.environ.get("VLLM_API_KEY") or "none"
    try:
        with openai.OpenAI(base_url=base_url, api_key=api_key, timeout=10, max_retries=0) as client:
            served = [each.id for each in client.models.list().data]
    except openai.AuthenticationError as error:
        raise InputError(f"{base_url} wants an API key. Set VLLM_API_KEY.") from error
    except (openai.OpenAIError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"No vLLM server answers at {base_url} ({type(error).__name__}).\n"
            "Start one, and give its address with the /v1, such as http://localhost:8000/v1."
        ) from error
    if not served or (model and model not in served):
        raise InputError(f"{base_url} does not serve {model!r}. Choose from {served}.")
    return ChatOpenAI(
        base_url=base_url,
        model=model or served[0],
        api_key=SecretStr(api_key),
        temperature=temperature,
    )


def tool_probabilities(
    model: BaseChatModel, messages: list[dict[str, Any]], tools: list[dict[str, Any]]
) -> dict[str, float]:
    """Each tool's probability after `messages`, both in OpenAI's form."""
    call = ModelCall(model, convert_to_messages(messages), kwargs={"tools": tools})
    return plan.run(_AUTO.of(model).probabilities(call))
