"""Checking the tool names and probabilities that a caller or a model gives."""

import math
from collections.abc import Mapping

from seqwm_langchain.core.errors import InputError


def normalised(
    probabilities: Mapping[str, float], temperature: float | None = None
) -> dict[str, float]:
    """Check probabilities, apply a temperature, and scale them to add up to 1."""
    if not isinstance(probabilities, Mapping) or not probabilities:
        raise InputError(
            "Expected each offered tool's probability, such as {'search': 0.7, 'lookup': 0.3}, "
            "but got none."
        )
    masses = {}
    for name, value in probabilities.items():
        check_name(name)
        masses[name] = float(value) if hasattr(value, "__float__") else math.nan
        if not 0 <= masses[name] < math.inf:
            raise InputError(
                f"The probability of {name!r} is {value!r}, but must be finite and 0 or more. "
                "For a logprob, pass math.exp(logprob)."
            )
    top = max(masses.values())
    if not top:
        raise InputError("Every probability is zero. Give at least one tool a positive one.")
    masses = {name: (mass / top) ** (1 / (temperature or 1)) for name, mass in masses.items()}
    total = math.fsum(masses.values())
    return {name: mass / total for name, mass in masses.items()}


def check_name(name: object) -> None:
    """Refuse what cannot be a tool's name."""
    if not isinstance(name, str) or not name:
        raise InputError(f"A tool's name must be a non-empty string, not {name!r}.")
