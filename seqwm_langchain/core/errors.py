"""The errors this package raises. Each message names the cause and the next step."""

from seqwm_langchain.core.reasons import Reason, as_reason


class SeqWMError(Exception):
    """The root of every error this package raises."""


class InputError(SeqWMError, ValueError):
    """A key, scheme, setting or log cannot be used as given."""


class MarkingError(SeqWMError):
    """A step could not be marked or recorded.

    Attributes:
        reason: The short name under which the step is counted and traced.
    """

    def __init__(self, message: str, reason: str = Reason.SCORING_FAILED) -> None:
        super().__init__(message)
        self.reason = as_reason(reason)


class MissingExtraError(SeqWMError, ImportError):
    """A feature needs packages that the base install leaves out."""


def missing_extra(feature: str, extra: str) -> MissingExtraError:
    """Build the error that names an extra's install command."""
    return MissingExtraError(
        f"{feature} needs the extra `{extra}`.\n"
        f'In a clone of seqwm-langchain, run: pip install ".[{extra}]"'
    )
