"""The audit, check by check. The numbers in the comments are those in its report."""

import os
from collections.abc import Callable
from typing import Any

from seqwm_langchain.core.commitment import Commitment
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key, checked_beacon, require_key
from seqwm_langchain.core.secrecy import hides_keys
from seqwm_langchain.detection.result import Verdict
from seqwm_langchain.logs.log import Log
from seqwm_langchain.logs.problems import by_reason
from seqwm_langchain.logs.read import read, scan
from seqwm_langchain.logs.workers import Workers
from seqwm_langchain.verification.auditing import score_v1
from seqwm_langchain.verification.auditing.result import Audit, Check
from seqwm_langchain.verification.auditing.timestamp import stamped_at

_Path = str | os.PathLike[str]
_SHORTEST_BEACON = 20
_OWN_TRACE = (
    "This log is a trace that the marker wrote, so only its calls were read. It says nothing of a "
    "suspect unless you got it from the suspect."
)


@hides_keys
def audit(
    source: Any,
    key: Key,
    *,
    commitment: Commitment | _Path,
    beacon: str,
    timestamp: _Path | None = None,
    authority: _Path | None = None,
    on_bytes: Callable[[int, int | None], object] | None = None,
) -> Audit:
    """Test a log for the mark of one committed key, trusting nothing that the key's owner says.

    Args:
        source: The suspect's log, of any kind that `verify` reads.
        key: One label's key, as `seqwm derive` writes it.
        commitment: The published commitment, or its file.
        beacon: The public random value that the commitment names.
        timestamp: A file with an RFC 3161 time stamp of the commitment.
        authority: A PEM file with the time-stamping authority's root certificate.
        on_bytes: Called with the bytes read so far, and their total if it is known.

    Raises:
        InputError: The key is not in the commitment, the commitment was edited, the time stamp does
            not hold, or the log is damaged or has no tool calls.
    """
    key, value = require_key(key), checked_beacon(beacon)
    if (timestamp is None) != (authority is None):
        raise InputError("A time stamp is checked against its authority's certificate. Give both.")

    # 1. The commitment is whole.
    if not isinstance(commitment, Commitment | str | os.PathLike):
        raise InputError("`commitment` must be a Commitment, or the path of its file.")
    terms = commitment if isinstance(commitment, Commitment) else Commitment.from_file(commitment)

    # 2. The key is in it.
    if not terms.holds(key):
        raise InputError(
            f"The key {key.fingerprint} is not in this commitment, so it proves nothing. It is "
            "another key, or the commitment's terms were changed.\nAsk the owner for the label's "
            "key, as `seqwm derive` writes it: not the root key, and without the beacon."
        )

    # 3. Only the bare calls are scored.
    stamp = stamped_at(terms.to_bytes(), timestamp, authority) if timestamp and authority else None
    log = _bare_calls(source, on_bytes)
    conversations = [
        (stream.request, [turn.calls for turn in stream.turns if not turn.kind])
        for stream in log.streams
    ]

    # 4. The p-value pays for every committed key.
    marking = key.derive(value)
    score = score_v1.score(
        conversations,
        marking,
        draw_window=terms.scheme.draw_window,
        name_window=terms.scheme.name_window,
        keys=len(terms.keys),
        alpha=terms.alpha,
    )
    verdict, reason = _verdict(score, terms, log)
    if len(value) < _SHORTEST_BEACON:
        log.warnings.append(
            "The beacon's value is so short that the owner may have tried keys against every "
            "possible one. A drand round's has 64 hex digits."
        )
    when = stamp and stamp[0].isoformat()
    return Audit(
        verdict=verdict,
        p_value=score.p_value,
        alpha=terms.alpha,
        keys=len(terms.keys),
        score=terms.score,
        sums=score.sums,
        calls=sum(len(t.calls) for s in log.streams for t in s.turns[s.inherited :] if not t.kind),
        conversations=len(log.streams),
        commitment=terms.sha256,
        beacon=value,
        fingerprint=marking.fingerprint,
        stamped_at=when,
        reason=reason,
        checks=_checks(terms, value, when, stamp and stamp[1]),
        inputs=tuple(log.inputs),
        warnings=tuple(log.warnings),
    )


def _bare_calls(source: Any, on_bytes: Callable[[int, int | None], object] | None) -> Log:
    """Stamps may depend on the key, so they do not even say how calls are grouped or ordered."""
    with Workers() as workers:
        scanned = scan(source, workers, bare=True, on_bytes=on_bytes)
    if scanned.no_calls and any(each.skipped["trace lines"] for each in scanned.log.inputs):
        log = read(source, on_bytes=on_bytes)
        log.warnings.append(_OWN_TRACE)
        return log
    scanned.require_calls()
    return scanned.assembled()


def _verdict(score: score_v1.Score, terms: Commitment, log: Log) -> tuple[Verdict, str | None]:
    if score.p_value <= terms.alpha:
        if log.unread:
            log.warnings.append("Calls that were not read are not scored. See check 7.")
        return "detected", None
    wrong = "A wrong beacon value, or the key of another label, gives this result too."
    if log.unread:
        return "inconclusive", f"The log also holds {by_reason(log.unread)}. {wrong}"
    if not score.is_enough:
        return "inconclusive", f"A marked log with so few distinct calls is often missed. {wrong}"
    return "not_detected", wrong


def _checks(
    terms: Commitment, beacon: str, when: str | None, authority: str | None
) -> tuple[Check, ...]:
    source, keys = f'"{terms.beacon_source}"', len(terms.keys)
    made = [
        f"The commitment is well formed. Its SHA-256 is {terms.sha256}.",
        "The key is one of those committed to, with this scheme, α and score.",
        "Only requests and calls were scored. Stamps, with their drafts and flags, were ignored.",
        f"The p-value pays for every committed key ({keys:,}), and is held to α = {terms.alpha:g}.",
    ]
    dated = (
        f"Its time stamp, of {when}, was verified and is signed by {authority}."
        if when
        else "No time stamp was given, so find that hash where it was published."
    )
    left = [
        f"The commitment predates the beacon, {source}. {dated}",
        f"The real value of {source} is {beacon}. Look it up yourself.",
        "The log is whole and unedited, and is the suspect's. Get it from the suspect, or record "
        "it yourself: whoever holds the key can make a log look marked by picking from it.",
        "The accuser did not choose or word the requests, or anything else that the agent read. "
        "With the key, they could steer an honest agent into calls that look marked.",
        "The owner has no other commitment that could have been shown instead. If there are "
        "several, multiply the p-value by their number.",
    ]
    texts = enumerate([*made, *left], 1)
    return tuple(Check(number, number <= len(made), text) for number, text in texts)
