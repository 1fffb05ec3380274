"""A commitment: the keys and the test, fixed before public randomness picks the keys' values.

docs/audit.md specifies the file.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

from seqwm_langchain.core.actions import canonical_json
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key, require_key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.core.secrecy import hides_keys, redacted

VERSION = SCORE = 1
_FIELD = "seqwm_commitment"
_LARGEST_FILE = 1 << 26
_LONGEST_SOURCE = 500
_HASH = re.compile("[0-9a-f]{64}")


@dataclass(frozen=True, kw_only=True)
class Commitment:
    """What an owner publishes so that an auditor can check a detection. It holds no label or key.

    Attributes:
        keys: The hash of each derived key with the other fields, in order.
        beacon_source: Which public random value, still to come, will be mixed into the keys.
        alpha: The highest chance of a false detection, over all the keys.
        score: The version of the audit's score.

    Example:
        >>> root = Key.generate()
        >>> made = Commitment.make(root, ["acme", "globex"], beacon_source="drand round 9000000")
        >>> made.holds(root.derive("acme")), made.holds(root)
        (True, False)
    """

    keys: tuple[str, ...]
    beacon_source: str
    alpha: float
    scheme: Scheme
    score: int = SCORE

    def __post_init__(self) -> None:
        source, alpha = self.beacon_source, self.alpha
        if not isinstance(source, str) or not source.strip() or len(source) > _LONGEST_SOURCE:
            raise InputError(
                "The beacon source must name public randomness that is still to come, in at most "
                f'{_LONGEST_SOURCE} characters, such as "drand round 9000000".'
            )
        if not source.isprintable() or "seqwm1-" in source:
            raise InputError("The beacon source is published. Give one line of text, and no key.")
        if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
            raise InputError(f"alpha must lie between 0 and 1, such as 1e-6, not {alpha!r}.")
        if not isinstance(self.scheme, Scheme):
            raise InputError("`scheme` must be a Scheme, such as Scheme() or Scheme.names().")
        if not self.scheme.draw_window:
            raise InputError(
                "An audit scores the keyed draws, and a scheme with draw_window=0, such as the "
                "paper's, has none. Mark with the default scheme."
            )

    @classmethod
    @hides_keys
    def make(
        cls,
        root: Key,
        labels: Iterable[str],
        *,
        beacon_source: str,
        alpha: float = 1e-6,
        scheme: Scheme | None = None,
    ) -> Self:
        """Commit to `root.derive(label)` for each of `labels`."""
        is_list = isinstance(labels, Iterable) and not isinstance(labels, str)
        if not is_list or not (keys := set(map(require_key(root).derive, labels))):
            raise InputError("`labels` must list at least one label, such as ['customer-42'].")
        blank = ("",) * len(keys)
        terms = cls(keys=blank, beacon_source=beacon_source, alpha=alpha, scheme=scheme or Scheme())
        message = terms._message()
        return replace(terms, keys=tuple(sorted(key.hmac(message).hex() for key in keys)))

    @classmethod
    @hides_keys
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` or `seqwm commit` wrote, and refuse one that was changed."""
        try:
            with Path(path).open("rb") as file:
                data = file.read(_LARGEST_FILE).strip()
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        if (fields := _fields(data)) is None:
            del data  # It may be a key file, which a traceback must not show.
            raise InputError(f"{path} is no commitment. Give the file that `seqwm commit` wrote.")
        versions = fields[_FIELD], fields.get("score")
        if any(type(version) is int and version > VERSION for version in versions):
            raise InputError(f"{path} is a commitment of a later release. Upgrade seqwm-langchain.")
        try:
            keys, scheme = tuple(sorted(set(fields["keys"]))), Scheme(**fields["scheme"])
            source, alpha = fields["beacon_source"], fields["alpha"]
            found = cls(keys=keys, beacon_source=source, alpha=alpha, scheme=scheme)
            if keys and all(map(_HASH.fullmatch, keys)) and found.to_bytes().strip() == data:
                return found
        except (KeyError, TypeError, ValueError):
            pass
        raise InputError(
            f"{path} was edited or reformatted after it was made, so it commits to nothing.\n"
            "Get the file as it was published."
        )

    def holds(self, key: Key) -> bool:
        """Whether `key` is one of the committed keys, on these very terms."""
        return key.hmac(self._message()).hex() in self.keys

    @property
    def sha256(self) -> str:
        """The hash of its file, which is what to publish and to time-stamp."""
        return hashlib.sha256(self.to_bytes()).hexdigest()

    def to_bytes(self) -> bytes:
        """Its file: one line of canonical JSON."""
        fields = self._terms() | {"keys": self.keys}
        checksum = hashlib.sha256(canonical_json(fields).encode()).hexdigest()
        return canonical_json(fields | {"checksum": checksum}).encode() + b"\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a new file."""
        try:
            with Path(path).open("xb") as file:
                file.write(self.to_bytes())
        except FileExistsError:
            raise InputError(
                f"{path} exists, and a commitment is never overwritten. Choose another path."
            ) from None
        except OSError as error:
            message = f"Cannot write {path}: {error.strerror}. Choose another path."
            raise InputError(redacted(message)) from None

    def _terms(self) -> dict[str, Any]:
        return {
            _FIELD: VERSION,
            "alpha": self.alpha,
            "beacon_source": self.beacon_source,
            "count": len(self.keys),
            "scheme": {name: asdict(self.scheme)[name] for name in _SCHEME_FIELDS},
            "score": self.score,
        }

    def _message(self) -> bytes:
        # With the terms in each key's hash, nobody without the key can change them and keep it.
        return b"seqwm/1/commitment\0" + canonical_json(self._terms()).encode()


# Those of version 1. A field that `Scheme` gains must not change an old commitment's bytes.
_SCHEME_FIELDS = (
    "window", "channels", "gamma", "guided", "floor", "min_p", "draw_window", "name_window",
)  # fmt: skip


def _fields(data: bytes) -> dict[str, Any] | None:
    try:
        fields = json.loads(data)
    except (ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) and _FIELD in fields else None
