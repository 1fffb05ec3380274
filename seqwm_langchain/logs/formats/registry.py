"""Every format, in the order in which they are tried. A record that is none of them is searched."""

from seqwm_langchain.logs.formats import (
    actions,
    atif,
    data_frames,
    exchanges,
    inspect_ai,
    openhands,
    own_trace,
)
from seqwm_langchain.logs.formats.tracers import (
    braintrust,
    langchain_events,
    langfuse,
    langsmith,
    mlflow,
    opik,
    otel,
)

FORMATS = (
    own_trace.TRACE,
    data_frames.FRAMES,
    otel.EXPORT,
    langsmith.RUNS,
    otel.LOGS,
    langfuse.OBSERVATIONS,
    mlflow.TRACES,
    braintrust.ROWS,
    opik.SPANS,
    otel.SPANS,
    langchain_events.EVENTS,
    atif.TRAJECTORIES,
    openhands.EVENTS,
    inspect_ai.SAMPLES,
    # These have the weakest evidence, so they stay last.
    langsmith.BARE_RUNS,
    exchanges.EXCHANGES,
    actions.LISTS,
)
