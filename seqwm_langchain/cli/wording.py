"""A result in plain words, for the terminal and the report alike."""

import math
from collections.abc import Mapping

from seqwm_langchain.detection.result import Result

EVIDENCE = {
    "probabilities": "names, arguments and probabilities",
    "arguments": "names and arguments, no probabilities",
    "names": "tool names alone",
    "mixed": "a mixture: some calls lack arguments or probabilities",
}
METHODS = {"exact": "exact", "bound": "an upper bound", "random_keys": "from random keys"}
_NAMED_NUMBERS = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"), (1, ""))


def headline(result: Result) -> str:
    """The verdict as a sentence."""
    several = result.keys_tested > 1
    if result.verdict == "inconclusive":
        lacks = "holds too little" if result.calls_needed else "could not be read fully enough"
        return f"This log {lacks} to tell."
    if result.verdict == "not_detected":
        whose = f"any of the {result.keys_tested:,} keys" if several else "this key"
        return f"This log shows no mark of {whose}."
    others = f" and {count(len(result.matches) - 1, 'other')}" if len(result.matches) > 1 else ""
    return f"This log carries the mark of {result.source or 'this key'}{others}."


def power(result: Result) -> str:
    """How often a marked log of this size is found. It is an estimate, so never "always"."""
    share = min(math.floor(100 * result.power), 99)
    how_often = f"about {share}%" if share else "under 1%"
    sentence = f"A marked log with this much evidence is found {how_often} of the time"
    if result.evidence == "probabilities":
        return f"{sentence}."
    return f"{sentence}, if its model doubts as often as is usual. A surer one needs more calls."


def odds(p_value: float) -> str:
    """A chance as "1 in N", with N rounded down.

    Example:
        >>> [odds(p) for p in (0.01, 0.3, 2.9e-7, 4e-31)]
        ['1 in 100', '1 in 3.3', '1 in 3.4 million', '1 in 10³⁰']
    """
    exponent = math.floor(1e-9 - math.log10(p_value))
    if exponent >= 15:
        return "1 in 10" + str(exponent).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
    unit = 10.0 ** (exponent - 1)
    number = math.floor(1e-9 + 1 / p_value / unit) * unit
    size, name = next(pair for pair in _NAMED_NUMBERS if number >= pair[0])
    return f"1 in {number / size:,g}{name}"


def count(number: int, noun: str) -> str:
    """Such as `1 call` or `1,200 calls`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def by_reason(counts: Mapping[str, int], most: int = 8) -> str:
    """Such as `guarded (12), timeout (3)`, the most common first."""
    ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    parts = [f"{reason[:80]} ({number:,})" for reason, number in ranked[:most]]
    return ", ".join(parts + ["others"] * (len(ranked) > most))
