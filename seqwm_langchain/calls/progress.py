"""The tokens that some models, such as Ollama's, report to callbacks even when not streamed."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from langchain_core.callbacks import BaseCallbackHandler

from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import as_chunk
from seqwm_langchain.calls.plan import Plan, perform
from seqwm_langchain.calls.reply import Reply


def reporting_the_winner(
    call: ModelCall, answer: Callable[[ModelCall], Plan[Reply]]
) -> Plan[Reply]:
    """`answer(call)`. Callbacks hear of no draft, and get the final answer as one token."""
    manager = call.run_manager
    if manager is None or not manager.handlers:
        return (yield from answer(call))
    listener, muted = _Listener(), copy.copy(manager)
    muted.handlers, muted.inheritable_handlers = [listener], []
    reply = yield from answer(replace(call, run_manager=muted))
    if listener.heard:
        chunk = as_chunk(reply.message)
        report = partial(manager.on_llm_new_token, chunk.text, chunk=chunk)
        yield from perform(report, report)
    return reply


class _Listener(BaseCallbackHandler):
    run_inline = True
    heard = False

    def on_llm_new_token(self, *args: Any, **kwargs: Any) -> None:
        self.heard = True
