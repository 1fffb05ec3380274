"""Which turns each key is tested on, where a trace spans a rotation or many tenants."""

from collections.abc import Mapping

from seqwm_langchain.detection.evidence import Evidence

# Each pool is a copy of the turns that name no key, so many keys test those turns apart instead.
_MOST_POOLED = 4


def evidence_for(evidence: Evidence, fingerprints: Mapping[str, str]) -> dict[str, list[Evidence]]:
    """For each key, by name, the evidence to test it on. Keys with the same share one object.

    A fingerprint tells nothing of a key's values, so a false one costs power and never validity.
    """
    if not evidence.parts:
        named = evidence.fingerprints.intersection(fingerprints.values())
        rest = Evidence() if named else evidence
        return {name: [evidence if own in named else rest] for name, own in fingerprints.items()}
    parts, tested = evidence.parts, set(fingerprints.values())
    unnamed = parts.get("")
    # A key that no turn names is still tested, or editing a fingerprint would hide its mark.
    rest = unnamed or Evidence()
    if not unnamed and not tested <= parts.keys():
        rest = Evidence.pooled(part for own, part in parts.items() if own not in tested)

    pooling = len(tested & parts.keys()) <= _MOST_POOLED

    def for_key(own: str) -> list[Evidence]:
        if own not in parts:
            return [rest]
        # Turns that name no key may be this key's from an earlier release, or another's.
        if unnamed and pooling:
            return [parts[own], Evidence.pooled([parts[own], unnamed])]
        return [parts[own], unnamed] if unnamed else [parts[own]]

    return {name: for_key(own) for name, own in fingerprints.items()}
