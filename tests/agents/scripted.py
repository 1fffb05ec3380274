"""A chat model whose answers come from a function, with token counts that follow the text."""

import json
import uuid
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.utils.function_calling import convert_to_openai_tool

from seqwm_langchain.calls.reply import usage_of


class Scripted(BaseChatModel):
    """`policy(messages, kwargs)` gives text, or a tool's name and arguments."""

    policy: Any
    temperature: float = 1.0
    counts_tokens: bool = True
    cached_share: float = 0.0

    @property
    def _llm_type(self):
        return "scripted"

    def bind_tools(self, tools, **kwargs):
        return self.bind(tools=[convert_to_openai_tool(tool) for tool in tools], **kwargs)

    def _generate(self, messages, stop=None, run_manager=None, **kwargs):
        answer = self.policy(messages, {"temperature": self.temperature} | kwargs)
        if isinstance(answer, str):
            message = AIMessage(answer)
        else:
            call = {"name": answer[0], "args": answer[1], "id": uuid.uuid4().hex}
            message = AIMessage("", tool_calls=[call])
        if self.counts_tokens:
            read = sum(len(each.text) for each in messages) // 4 + 1
            written = len(json.dumps(answer)) // 4
            message.usage_metadata = usage_of(read, written)
            message.usage_metadata["input_token_details"] = {
                "cache_read": int(read * self.cached_share)
            }
        return ChatResult(generations=[ChatGeneration(message=message)])


def results(messages):
    return sum(message.type == "tool" for message in messages)
