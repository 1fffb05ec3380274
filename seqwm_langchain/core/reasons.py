"""Why a step carries no keyed mark. docs/agents.md explains each reason."""

from enum import StrEnum, auto


class Reason(StrEnum):
    """A skip reason. Each member equals the string that traces and stats hold.

    Example:
        >>> Reason.ONE_TOOL == "one_tool"
        True
    """

    # The settings leave the step alone.
    DISABLED = auto()
    ONLY_RECORDED = auto()
    NO_LABEL = auto()
    NOT_IN_SHARE = auto()
    SHADOW = auto()
    SHADOW_BUSY = auto()
    BUDGET = auto()
    EXCLUDED = auto()
    BOOTSTRAP = auto()
    TWO_MARKS = auto()

    # There is nothing for the key to pick.
    ONE_TOOL = auto()
    FORCED = auto()
    GUARDED = auto()
    NO_DOUBT = auto()
    TEMPERATURE_0 = auto()
    REPEATED_CONTEXT = auto()
    NO_CALL = auto()
    NO_TOOL_LIST = auto()
    STRUCTURED_OUTPUT = auto()
    SEVERAL_ANSWERS = auto()

    # The draft cannot give way to another.
    INVALID_CALL = auto()
    UNKNOWN_TOOL = auto()
    CUT_SHORT = auto()
    TEXT_STREAMED = auto()
    SLOW_DRAFT = auto()
    LONG_CALL = auto()
    ODD_SPELLING = auto()
    REWRITE_IGNORED = auto()
    PARALLEL_CALLS = auto()
    NOT_CHOSEN = auto()
    EDITED = auto()

    # Faults.
    NO_BACKBONE = auto()
    PROVIDER_TOOLS = auto()
    PROVIDER_STATE = auto()
    RATE_LIMITED = auto()
    CACHED_DRAFTS = auto()
    TIMEOUT = auto()
    UNREACHABLE = auto()
    REFUSED = auto()
    BAD_LOGPROBS = auto()
    SCORING_FAILED = auto()
    REWRITE_FAILED = auto()
    TRACE_FAILED = auto()
    NOT_INTERCEPTED = auto()
    BAD_LABEL = auto()
    INTERNAL_ERROR = auto()

    # Why vLLM's probabilities cannot be used, so that whole drafts are sampled.
    GRAMMAR = auto()
    RESPONSES_API = auto()
    MULTIMODAL = auto()
    UNKNOWN_SETTING = auto()
    UNKNOWN_FORMAT = auto()
    ARGUMENT_FORMAT = auto()

    def __repr__(self) -> str:
        return repr(self.value)


def as_reason(name: str) -> str:
    """The member called `name`, or `name` itself if a backbone of the user's own coined it."""
    try:
        return Reason(name)
    except ValueError:
        return name
