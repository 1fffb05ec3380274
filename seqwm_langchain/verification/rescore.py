"""Estimating the probabilities that a log lacks, with the owner's model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import convert_to_messages
from langchain_core.utils.function_calling import convert_to_openai_tool

from seqwm_langchain.agents.proxies.model import ModelProxy, taken_apart
from seqwm_langchain.backbones.loading import AutoBackbone
from seqwm_langchain.calls import plan
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.faults import as_fault
from seqwm_langchain.core.actions import Stream, Turn
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.scheme import Scheme

_BATCH = 8
# A tool that the model all but rules out more likely shows a different prompt than a lucky draw.
_LEAST_BELIEVED = 0.002
_LEAST_SHARE = Scheme().min_p  # Of the top tool's probability. A guarded tool never raced.


def rescore(
    streams: Sequence[Stream],
    model: object,
    *,
    tools: Sequence[Any] | None = None,
    on_turn: Callable[[], object] | None = None,
) -> list[str]:
    """Estimate each turn's missing distribution, and return warnings. The key plays no part.

    Args:
        streams: Streams that were read with their prompts.
        model: The owner's chat model. A wrapped one brings its backbone and temperature.
        tools: The agent's tools, for logs that do not define them.
        on_turn: Called as each turn is done.
    """
    if not isinstance(model, BaseChatModel):
        raise InputError(
            "`rescore` must be a chat model, such as a ChatOpenAI that points at vLLM."
        )
    backbone, temperature = None, None
    if isinstance(model, ModelProxy):
        model, step = taken_apart(model)
        backbone, temperature = step.mark.backbone, step.mark.temperature
    base = ModelCall(
        model,
        [],
        choice_temperature=temperature
        or (1.0 if getattr(model, "temperature", None) == 0 else None),
    )
    backbone = backbone or AutoBackbone().of(model)
    given = [convert_to_openai_tool(tool) for tool in tools or ()]

    turns = [
        t
        for s in streams
        for t in s.turns[s.inherited :]
        if t.probability is None and not t.draws and not t.unmarked
    ]
    ready = [turn for turn in turns if turn.prompt and (turn.prompt.tools or given)]
    if turns and not ready:
        raise InputError(
            "The log does not define its tools, so it cannot be rescored. Give them with --tools."
            if any(turn.prompt for turn in turns)
            else "The log holds no messages, so it cannot be rescored. Verify it without --rescore."
        )

    def estimate(turn: Turn) -> plan.Plan[str | None]:
        assert turn.prompt is not None
        try:
            bound: Any = base.model.bind_tools(turn.prompt.tools or given)
            messages = convert_to_messages(turn.prompt.messages)
            call = replace(base, messages=messages, kwargs=bound.kwargs)
            masses = dict.fromkeys(call.offered, 1.0)
            if len(masses) > 1:
                masses = yield from backbone.probabilities(call)
        except Exception as error:
            return str(as_fault(error, "Rescoring", "scoring_failed"))
        if (own := masses.get(name := turn.calls[0].name, 0.0)) >= _LEAST_BELIEVED:
            least = _LEAST_SHARE * max(masses.values())
            turn.probability = own
            turn.estimate = tuple((n, p) for n, p in masses.items() if p >= least or n == name)
        return None

    faults: list[str] = []
    for start in range(0, len(ready), _BATCH):
        for fault in plan.run(plan.together([estimate(t) for t in ready[start : start + _BATCH]])):
            faults += [fault] if fault else []
            if on_turn:
                on_turn()
    if ready and len(faults) == len(ready):
        raise InputError(f"No turn could be rescored. {faults[0]}")
    if missed := len(faults) + len(turns) - len(ready):
        cause = faults[0] if faults else "They come without messages or tools."
        return [f"{missed} of {len(turns)} turns were not rescored. {cause}"]
    return []
