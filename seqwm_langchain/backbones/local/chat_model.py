"""A Hugging Face model in this process, which picks tools by multiple choice."""

import contextlib
import json
from collections.abc import Mapping
from typing import Any

from langchain_core.callbacks import CallbackManagerForLLMRun
from langchain_core.messages import AIMessage, BaseMessage, HumanMessage, ToolMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from pydantic import PrivateAttr

from seqwm_langchain.backbones.local.direct import DirectChatModel, Function
from seqwm_langchain.backbones.local.language_model import LanguageModel, load

DEFAULT_MODEL = "google/flan-t5-base"
_STOP = "Nothing: the request is done"
_SHOWN_CALLS = 6


class LocalChatModel(DirectChatModel):
    """A tool-calling chat model that needs no server, GPU or account. It is meant for trials.

    It needs the extra `local`. It fills in required arguments only, with one question each.

    Example:
        `create_agent(LocalChatModel(), tools, middleware=[WatermarkMiddleware(mark)])`
    """

    model: str = DEFAULT_MODEL
    """A name on the Hugging Face hub, or a folder."""

    _network: LanguageModel = PrivateAttr()

    def __init__(self, **fields: Any) -> None:
        super().__init__(**fields)
        # Outside validation, where pydantic would bury the error's advice.
        self._network = load(self.model)

    @property
    def _llm_type(self) -> str:
        return "seqwm-local"

    def tool_probabilities(
        self, messages: list[BaseMessage], functions: list[Function]
    ) -> Mapping[str, float]:
        masses = self._menu(messages, functions)
        return {function["name"]: masses[index] for index, function in enumerate(functions)}

    def _stops(self, messages: list[BaseMessage], functions: list[Function]) -> bool:
        masses = [
            mass ** (1 / max(self.temperature, 0.05)) for mass in self._menu(messages, functions)
        ]
        return self._rng.choices(range(len(masses)), masses)[0] == len(functions)

    def _menu(self, messages: list[BaseMessage], functions: list[Function]) -> list[float]:
        options = [_line(f.get("description") or f["name"].replace("_", " ")) for f in functions]
        if isinstance(messages[-1], ToolMessage):
            options.append(_STOP)
        question = f"{_story(messages)}\nWhat should the assistant do next?"
        return self._network.choose(question, options)

    def _arguments(
        self, messages: list[BaseMessage], function: Function, temperature: float
    ) -> dict[str, Any]:
        schema = function.get("parameters") or {}
        arguments: dict[str, Any] = {}
        for name in schema.get("required", ()):
            field = schema.get("properties", {}).get(name, {})
            words = name.replace("_", " ")
            question = f"Context: {_request(messages)}\nQuestion: What is the {words}?"
            if values := field.get("enum"):
                masses = self._network.choose(question, [str(value) for value in values])
                arguments[name] = values[masses.index(max(masses))]
                continue
            seed = self._rng.getrandbits(32)
            arguments[name] = self._network.write(f"{question}\nAnswer:", 16, temperature, seed)
            if field.get("type", "string") != "string":
                # If it is no JSON, the tool tells the agent what is wrong.
                with contextlib.suppress(ValueError):
                    arguments[name] = json.loads(arguments[name])
        return arguments

    def _generate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        if call := self._next_call(messages, kwargs):
            message = AIMessage("", tool_calls=[call])
        else:
            text = self._network.write(f"{_story(messages)}\nAnswer the request.", 24)
            message = AIMessage(text)
        return ChatResult(generations=[ChatGeneration(message=message)])


def _request(messages: list[BaseMessage]) -> str:
    return next((m.text for m in reversed(messages) if isinstance(m, HumanMessage)), "")


def _story(messages: list[BaseMessage]) -> str:
    calls = {c["id"]: c["name"] for m in messages if isinstance(m, AIMessage) for c in m.tool_calls}
    done = [
        f"Done: {calls.get(m.tool_call_id, 'a call').replace('_', ' ')}. {_line(m.text)}"
        for m in messages
        if isinstance(m, ToolMessage)
    ]
    return "\n".join([f"Request: {_request(messages)}", *done[-_SHOWN_CALLS:]])


def _line(text: str) -> str:
    return " ".join(text.split())[:200]
