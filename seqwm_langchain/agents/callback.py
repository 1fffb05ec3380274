"""The way in for any run that takes `callbacks`."""

from typing import Any
from uuid import UUID

from langchain_core.messages import AIMessage, BaseMessage
from langchain_core.outputs import LLMResult

from seqwm_langchain.agents import stamp
from seqwm_langchain.agents.proxies.interception import Steering
from seqwm_langchain.agents.proxies.model import MARKED_BY, is_structured_output
from seqwm_langchain.agents.step import Step
from seqwm_langchain.agents.watermark import Watermark, require_mark
from seqwm_langchain.calls.tools import offered_names
from seqwm_langchain.core.actions import Turn
from seqwm_langchain.core.decision import Choice
from seqwm_langchain.core.history import History
from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.core.secrecy import hides_keys
from seqwm_langchain.logs.trace.line import FIELD


class WatermarkCallbackHandler(Steering):
    """Marks and records every chat-model call of the runs that it is given to.

    LangChain has no hook for steering from a callback, so this patches `BaseChatModel`. Runs
    without the handler are not affected.

    Args:
        mark: The watermark.
        steer: With `False`, only record the calls to the trace, and patch nothing.

    Example:
        `agent.invoke(inputs, {"callbacks": [WatermarkCallbackHandler(mark)]})`
    """

    @hides_keys
    def __init__(self, mark: Watermark, *, steer: bool = True) -> None:
        self._mark = require_mark(mark)
        super().__init__(Step(mark) if steer else None)
        self._open: dict[UUID, tuple[History, tuple[str, ...]]] = {}
        self.raise_error = mark.recorder.raises

    def on_chat_model_start(
        self, serialized: dict[str, Any], messages: list[list[BaseMessage]], **kwargs: Any
    ) -> None:
        super().on_chat_model_start(serialized, messages, **kwargs)
        recorded = self.step or (kwargs.get("metadata") or {}).get(MARKED_BY) == self._mark.id
        if not recorded and not is_structured_output(kwargs.get("options") or {}):
            history = stamp.history_of(messages[0], self._mark.scheme)
            offered = offered_names(kwargs.get("invocation_params") or {})
            self._open[kwargs["run_id"]] = history, offered

    def on_llm_end(self, response: LLMResult, *, run_id: UUID, **kwargs: Any) -> None:
        if not (opened := self._open.pop(run_id, None)):
            return
        history, offered = opened
        message = getattr(response.generations[0][0], "message", None)
        if not isinstance(message, AIMessage):
            return
        if not message.tool_calls:
            if history.position:
                message.response_metadata.setdefault(FIELD, stamp.carrying(history))
            return
        if not (line := stamp.own_line(message, history)):
            # The line does not say "unmarked": something upstream may have marked the call.
            turn = Turn(stamp.actions_of(message), offered or None)
            line, own = stamp.line_and_stamp(history, message, turn, self._mark.scheme)
            message.response_metadata[FIELD] = own
        self._mark.recorder.count(
            Choice(message.tool_calls[0]["name"], unmarked=Reason.ONLY_RECORDED)
        )
        self._mark.recorder.write(line)

    def on_llm_error(self, error: BaseException, *, run_id: UUID, **kwargs: Any) -> None:
        self._open.pop(run_id, None)
