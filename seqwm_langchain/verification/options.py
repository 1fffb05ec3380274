"""Checking what `verify` and `Monitor` are given."""

from collections.abc import Iterable
from numbers import Real

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key, checked_beacon, require_key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.core.secrecy import hides_keys


def check(scheme: Scheme | None, alpha: float, calibration_keys: int = 0) -> None:
    """Refuse settings that no test can run with."""
    if not isinstance(scheme, Scheme | None):
        raise InputError("`scheme` must be a Scheme, such as Scheme() or Scheme.paper().")
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha must lie between 0 and 1, such as 0.01, not {alpha!r}.")
    if not isinstance(calibration_keys, int) or not 0 <= calibration_keys <= 1_000_000:
        raise InputError(
            f"The number of calibration keys must be from 0 to 1,000,000, not {calibration_keys!r}."
        )


@hides_keys
def candidates(
    key: Key | Iterable[Key], among: Iterable[str] | None, beacon: str | None = None
) -> dict[str, Key]:
    """The keys to test, by label, or by fingerprint where there are no labels.

    Each is `key.derive(label).derive(beacon)`, without the steps that are not given.
    """
    several = isinstance(key, Iterable) and not isinstance(key, str | bytes)
    keys = [require_key(each) for each in (key if several else [key])]  # type: ignore[union-attr]
    roots = {each.fingerprint: each for each in keys}
    if not roots:
        raise InputError("The list of keys is empty. Give at least one.")
    value = None if beacon is None else checked_beacon(beacon)

    def mixed(key: Key) -> Key:
        return key if value is None else key.derive(value)

    if among is None:
        return {each.fingerprint: each for each in map(mixed, roots.values())}
    names = labels(among)
    return {
        label if len(roots) == 1 else f"{label} ({fingerprint})": mixed(root.derive(label))
        for fingerprint, root in roots.items()
        for label in names
    }


def labels(among: Iterable[str]) -> list[str]:
    """The labels in `among`, of which there must be some."""
    if isinstance(among, str) or not isinstance(among, Iterable) or not (found := list(among)):
        raise InputError("`among` must list at least one label, such as ['customer-42'].")
    return found
