"""The way in for `create_agent`."""

from __future__ import annotations  # ModelRequest takes no parameter in LangChain 1.1.

from collections.abc import Awaitable, Callable
from typing import Any

from langchain.agents.middleware import AgentMiddleware, ModelRequest, ModelResponse

from seqwm_langchain.agents.proxies.wrapping import wrap
from seqwm_langchain.agents.step import Step
from seqwm_langchain.agents.watermark import Watermark, require_mark
from seqwm_langchain.core.secrecy import hides_keys
from seqwm_langchain.logs.trace.line import FIELD


class WatermarkMiddleware(AgentMiddleware[Any, Any]):
    """Marks an agent's tool calls. List it last, so that it also marks a fallback model.

    Example:
        `create_agent(model, tools, middleware=[WatermarkMiddleware(mark)])`
    """

    @hides_keys
    def __init__(self, mark: Watermark) -> None:
        super().__init__()
        self._mark = require_mark(mark)

    def wrap_model_call(
        self, request: ModelRequest[Any], handler: Callable[[ModelRequest[Any]], ModelResponse]
    ) -> ModelResponse:
        return self._checked(handler(self._marked(request)))

    async def awrap_model_call(
        self,
        request: ModelRequest[Any],
        handler: Callable[[ModelRequest[Any]], Awaitable[ModelResponse]],
    ) -> ModelResponse:
        return self._checked(await handler(self._marked(request)))

    def _marked(self, request: ModelRequest[Any]) -> ModelRequest[Any]:
        step = Step(self._mark, conversation=request.state.get("messages"))
        return request.override(model=wrap(request.model, step))

    def _checked(self, response: ModelResponse) -> ModelResponse:
        for message in response.result:
            if getattr(message, "tool_calls", None) and FIELD not in message.response_metadata:
                self._mark.recorder.warn(
                    "went_around",
                    "Tool calls went around WatermarkMiddleware, unmarked and unrecorded. List it "
                    "last, after any middleware that picks another model.",
                )
        return response
