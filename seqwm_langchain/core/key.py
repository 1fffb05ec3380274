"""The secret key."""

import hashlib
import hmac
import os
import re
import secrets
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Self

from seqwm_langchain.core.encoding import encoding_of
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.secrecy import handles_keys, hides_keys, looks_like_key, redacted

_SIZE = 32
_PREFIX = "seqwm1-"
_LARGEST_FILE = 1 << 16
_LINE = re.compile(
    rf"""(?:(?:export[ ]+)?(?P<name>\w+)[ ]*[=:][ ]*)?
    (?P<quote>["']?)(?P<prefix>{_PREFIX})?(?P<digits>[0-9a-fA-F]+)(?P=quote)[ ]*(?:\#.*)?""",
    re.VERBOSE,
)
_INNER_PAD, _OUTER_PAD = (bytes(byte ^ pad for byte in range(256)) for pad in (0x36, 0x5C))
_ADVICE = "Make one with `seqwm keygen --out seqwm.key` or `Key.generate()`."


class Key:
    """256 secret bits that mark an agent and verify its logs. No `repr` or error shows them.

    Example:
        >>> key = Key.generate()
        >>> key.derive("customer-42") == key.derive("customer-42") != key
        True
    """

    __slots__ = ("_secret",)

    @handles_keys
    def __init__(self, secret: bytes | str) -> None:
        """Take 32 random bytes, or the text of a key file."""
        if isinstance(secret, str):
            secret = _parse(secret, "This text")
        if not isinstance(secret, bytes) or len(secret) != _SIZE:
            raise InputError(f"A key is exactly {_SIZE} random bytes. {_ADVICE}")
        if _is_weak(secret):
            raise InputError(f"This key is weak: it is a pattern or a phrase. {_ADVICE}")
        self._secret = secret

    @classmethod
    def generate(cls) -> Self:
        """Make a key from the operating system's randomness."""
        return cls(secrets.token_bytes(_SIZE))

    @classmethod
    @handles_keys
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a key that `save` or `seqwm keygen` wrote, or that a `.env` file sets."""
        if looks_like_key(path) and not os.path.exists(path):
            raise InputError(
                "That looks like a key, not a file's path. Give the path, or set SEQWM_KEY."
            )
        try:
            with Path(path).open("rb") as file:
                data = file.read(_LARGEST_FILE)
        except OSError as error:
            message = f"Cannot read the key file {path}: {error.strerror}. {_ADVICE}"
            raise InputError(redacted(message)) from None
        return cls(_parse(data.decode(encoding_of(data), "replace"), str(path)))

    @classmethod
    @handles_keys
    def from_env(cls, name: str = "SEQWM_KEY") -> Self:
        """Read the text of a key file from an environment variable."""
        if looks_like_key(name):
            raise InputError(
                "That looks like a key, not a variable's name. Call Key.from_env(), or Key(text)."
            )
        if not os.environ.get(name):
            raise InputError(f"{name} is not set. Set it to the text of a key file. {_ADVICE}")
        return cls(_parse(os.environ[name], name))

    @handles_keys
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the key to a new file that only its owner can read."""
        if _PREFIX in str(path) and looks_like_key(path):
            raise InputError("That looks like a key, not a file's path. Give a path to write to.")
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with os.fdopen(descriptor, "w") as file:
                file.write(f"{_PREFIX}{self._secret.hex()}\n")
                file.flush()
                os.fsync(descriptor)
        except FileExistsError:
            raise InputError(
                f"{path} already exists, and a key file is never overwritten. Choose another path."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write the key file {path}: {error.strerror}. Choose another path."
            ) from None

    @hides_keys
    def derive(self, label: str) -> Self:
        """Give a customer or deployment a key of its own, which reveals nothing of this one."""
        if not isinstance(label, str) or not label or label != label.strip():
            raise InputError(
                "A label is a non-empty string without spaces around it, such as 'customer-42'."
            )
        if _PREFIX in label and looks_like_key(label):
            raise InputError("That looks like a key. Give a label, such as 'customer-42'.")
        # Nobody chose these bytes, so they need no check for weakness.
        derived = object.__new__(type(self))
        derived._secret = self.hmac(b"seqwm/1/derive\0" + label.encode("utf-8", "surrogatepass"))
        return derived

    @property
    def fingerprint(self) -> str:
        """A name for the key that is safe to publish."""
        return self.hmac(b"seqwm/1/fingerprint\0")[:8].hex()

    def hmac(self, message: bytes) -> bytes:
        """The HMAC-SHA256 of `message`."""
        return hmac.digest(self._secret, message, "sha256")

    def hmac_each(self, messages: Iterable[bytes]) -> bytes:
        """Join the HMACs of many messages, hashing the padded key once (RFC 2104, section 4)."""
        # No local holds the padded key, which a traceback would show.
        new_inner = hashlib.sha256(self._secret.ljust(64, b"\0").translate(_INNER_PAD)).copy
        new_outer = hashlib.sha256(self._secret.ljust(64, b"\0").translate(_OUTER_PAD)).copy
        digests = bytearray()
        for message in messages:
            inner, outer = new_inner(), new_outer()
            inner.update(message)
            outer.update(inner.digest())
            digests += outer.digest()
        return bytes(digests)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and hmac.compare_digest(self._secret, other._secret)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"Key(fingerprint={self.fingerprint!r})"


@hides_keys
def require_key(key: object) -> Key:
    """Refuse anything but a `Key`, without echoing what may be a secret."""
    if not isinstance(key, Key):
        raise InputError(
            f"Expected a Key, not {type(key).__name__}. There is no default key: "
            "use Key.from_file(path), Key.from_env() or Key.generate()."
        )
    return key


@hides_keys
def checked_beacon(value: object) -> str:
    """A beacon's value as the label that it is mixed in by: `key.derive(checked_beacon(value))`.

    Hex digits are put in lower case, so that one value gives one key however it was copied.

    Example:
        >>> checked_beacon(" 9F3A77C1 ")
        '9f3a77c1'
    """
    if not isinstance(value, str) or not (text := value.strip()):
        raise InputError(
            "`beacon` must be the public random value as text, such as a drand round's "
            "`randomness` in hex."
        )
    if _PREFIX in text:
        raise InputError("That looks like a key. Give `beacon` the public random value.")
    return text.lower() if re.fullmatch("[0-9a-fA-F]+", text) else text


def _parse(text: str, origin: str) -> bytes:
    """The one key in a text, where it may stand in quotes, among comments, or after `NAME=`."""
    lines = [line.strip().replace("\t", " ") for line in text.replace("\ufeff", "").splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    found = {
        match["digits"].lower()
        for match in map(_LINE.fullmatch, lines)
        # Among other settings, hex digits alone may be some other secret.
        if match
        and (match["prefix"] or match["name"] == "SEQWM_KEY" or lines == [match[0]])
        and (match["prefix"] or match["name"] in (None, "SEQWM_KEY"))
    }
    if len(found) > 1:
        cause = f"holds {len(found)} keys. Keep each in a file of its own"
    elif found and len(digits := found.pop()) == 2 * _SIZE:
        return bytes.fromhex(digits)
    elif any(_PREFIX in line for line in lines):
        cause = (
            f"holds a key that is cut short or has stray text in it. A key is {_PREFIX} and "
            f"{2 * _SIZE} hex digits, on one line"
        )
    elif _PREFIX in text:
        cause = "holds a key only in a comment. Remove the # before it"
    else:
        cause = f"does not hold a key ({_PREFIX} and {2 * _SIZE} hex digits)"
    raise InputError(f"{redacted(origin)} {cause}. {_ADVICE}")


def _is_weak(secret: bytes) -> bool:
    # Random bytes fail one of these checks less than once in 10^13 keys.
    strides = {(after - before) % 256 for before, after in pairwise(secret)}
    repeats = any(secret[period:] == secret[:-period] for period in range(1, 17))
    printable = all(32 <= byte < 127 for byte in secret)
    return len(set(secret)) < 14 or len(strides) < 13 or repeats or printable
