"""The way in for any run that takes `callbacks`."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from langchain_core.messages import AIMessage, BaseMessage
from langchain_core.outputs import LLMResult

from seqwm_langchain.agents import interception, stamp
from seqwm_langchain.agents.model import MARKED_BY
from seqwm_langchain.agents.watermark import Watermark, require_mark
from seqwm_langchain.calls.call import offered_names
from seqwm_langchain.core.actions import Turn
from seqwm_langchain.core.history import History
from seqwm_langchain.logs.trace.line import FIELD


class WatermarkCallbackHandler(interception.Steering):
    """Marks and records every chat-model call of the runs that it is given to.

    LangChain has no hook for steering from a callback, so this patches `BaseChatModel`. Runs
    without the handler are not affected.

    Args:
        mark: The watermark.
        steer: With `False`, only record the calls to the trace, and patch nothing.

    Example:
        `agent.invoke(inputs, {"callbacks": [WatermarkCallbackHandler(mark)]})`
    """

    def __init__(self, mark: Watermark, *, steer: bool = True) -> None:
        self._mark = require_mark(mark)
        self._open: dict[UUID, tuple[History, tuple[str, ...]]] = {}
        self.raise_error = mark._ledger.raises
        self.run_inline = steer  # Recording writes a file, which must stay off the event loop.
        if steer:
            interception.install()
            self.steers = mark

    @property
    def ignore_chain(self) -> bool:
        return True

    @property
    def ignore_agent(self) -> bool:
        return True

    def on_chat_model_start(
        self,
        serialized: dict[str, Any],
        messages: Sequence[list[BaseMessage]],
        *,
        run_id: UUID,
        metadata: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        if interception.is_structured_output(kwargs.get("options") or {}):
            return
        marked_by = (metadata or {}).get(MARKED_BY)
        if self.steers and not marked_by:
            self._mark._ledger.fault(interception.not_intercepted("a model call went around it"))
        if not self.steers and marked_by != self._mark._id:
            offered = offered_names(kwargs.get("invocation_params") or {})
            self._open[run_id] = stamp.history_of(messages[0], self._mark.scheme), offered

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
        self._mark._ledger.count("only_recorded")
        self._mark._ledger.write(line)

    def on_llm_error(self, error: BaseException, *, run_id: UUID, **kwargs: Any) -> None:
        self._open.pop(run_id, None)
