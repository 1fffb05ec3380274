"""A result in plain words, for the terminal and the report alike."""

import math
from collections.abc import Mapping

from seqwm_langchain.detection.result import Result

EVIDENCE = {
    "probabilities": "names, arguments and probabilities",
    "arguments": "names and arguments, no probabilities",
    "names": "tool names alone",
    "mixed": "a mixture: some calls lack arguments or probabilities",
    "drafts": "the text of their drafts",
    "digests": "the digests of their drafts",
    "losses": "the model's loss on each draft",
    "answers": "the model's answers to our requests",
}
PROBED = ("losses", "answers")
COMPARED = ("drafts", "digests", *PROBED)
METHODS = {"exact": "exact", "bound": "an upper bound", "random_keys": "from random keys"}
_NAMED_NUMBERS = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"), (1, ""))


def headline(result: Result) -> str:
    """The verdict as a sentence."""
    several = result.keys_tested > 1
    others = f" and {count(len(result.matches) - 1, 'other')}" if len(result.matches) > 1 else ""
    if result.against:
        whom = f" to {result.source}{others}" if result.source else ""
        if result.evidence in PROBED:
            return {
                "detected": f"This model learnt from calls that our agent served{whom}.",
                "not_detected": "This model favours the calls that we served no more than chance.",
                "inconclusive": "These turns are too few to tell.",
            }[result.verdict]
        return {
            "detected": f"This material holds calls that our agent served{whom}.",
            "not_detected": "This material is no nearer to the calls that we served than chance.",
            "inconclusive": "There is too little here to tell.",
        }[result.verdict]
    if result.verdict == "inconclusive":
        lacks = "holds too little" if result.calls_needed else "could not be read fully enough"
        return f"This log {lacks} to tell."
    if result.verdict == "not_detected":
        whose = f"any of the {result.keys_tested:,} keys" if several else "this key"
        return f"This log shows no mark of {whose}."
    return f"This log carries the mark of {result.source or 'this key'}{others}."


def matches(result: Result) -> str:
    """A comparison with our trace, in three numbers."""
    comparison = result.against
    assert comparison
    subject = "this model favours" if result.evidence in PROBED else "this material matches"
    if not comparison.matched:
        return f"Of our {count(comparison.turns, 'turn')}, there is none where {subject} a draft."
    return (
        f"At {count(comparison.matched, 'turn')} {subject} one of our drafts; in "
        f"{comparison.served:,} it is the one we served; chance would give "
        f"{comparison.expected:,.{0 if comparison.expected >= 3 else 1}f}."
    )


def needed(result: Result) -> str:
    """What an inconclusive result lacks, such as `12 more calls`."""
    return count(
        result.calls_needed or 0, "more turn" if result.evidence in PROBED else "more call"
    )


def power(result: Result) -> str:
    """How often a marked log of this size is found. It is an estimate, so never "always"."""
    share = min(math.floor(100 * result.power), 99)
    how_often = f"about {share}%" if share else "under 1%"
    if result.evidence in PROBED:
        return f"A model just tuned on these calls alone would be found {how_often} of the time."
    if result.against:
        return f"If all of it were our calls, unedited, it would be found {how_often} of the time."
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
