"""Keeping a key's text out of errors, and out of the frames that error trackers record."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from functools import wraps
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")
# A hash that is a part of a path or of a longer word is not taken for a key.
_KEY_TEXT = re.compile(r"seqwm1-[0-9a-f]{8,}|(?<![\w/])[0-9a-f]{48,80}(?!\.?\w|/)", re.IGNORECASE)
_LONGEST_SLIP = 4096


def looks_like_key(value: object) -> bool:
    """Whether a name or a path may be a key that was given in its place."""
    return any(_key_texts([value]))


def redacted(text: str) -> str:
    """`text` without anything that may be a key.

    Example:
        >>> redacted("No such file: seqwm1-" + "3f" * 32)
        'No such file: <a key?>'
    """
    return _KEY_TEXT.sub("<a key?>", text)


def hides_keys(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Guard an entry point against a key's text or bytes in any of its arguments.

    If such a call fails, the error loses the key's text, its causes, and the frames below the
    caller's, whose locals hold the key. Other errors are left as they are.
    """
    return _scrubbing(function, always=False)


def handles_keys(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """The same for a function that reads a key itself, so that every error loses its frames."""
    return _scrubbing(function, always=True)


def _scrubbing(function: Callable[_P, _T], always: bool) -> Callable[_P, _T]:
    @wraps(function)
    def scrubbing(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        try:
            return function(*args, **kwargs)
        except BaseException as error:
            if not _scrub(error, args, kwargs, always):
                raise
            del args, kwargs
            raise error.with_traceback(None) from None

    return scrubbing


def _scrub(
    error: BaseException, args: Iterable[object], kwargs: dict[str, object], always: bool
) -> bool:
    # A beacon is public, and is usually 64 hex digits too.
    named = [v for name, v in kwargs.items() if name != "beacon" or "seqwm1-" in str(v)]
    texts = set(_key_texts([*args, *named]))
    if not texts and not always:
        return False

    def clean(value: object) -> object:
        shown = value if isinstance(value, str) else repr(value)
        kept = shown
        for text in texts:
            kept = kept.replace(text, "<a key?>")
        return value if kept == shown else kept

    error.args = tuple(map(clean, error.args))
    if isinstance(error, OSError) and error.filename is not None:
        error.filename = clean(error.filename)
    error.__context__ = None
    return True


def _key_texts(values: Iterable[object], depth: int = 2) -> Iterator[str]:
    for value in values:
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if isinstance(value, bytes | bytearray) and len(value) <= _LONGEST_SLIP:
            yield from [repr(bytes(value))] if len(value) == 32 else ()
            value = value.decode("latin-1")
        if isinstance(value, str) and len(value) <= _LONGEST_SLIP:
            yield from _KEY_TEXT.findall(value)
        elif depth and isinstance(value, list | tuple | set | frozenset | dict):
            yield from _key_texts(value.values() if isinstance(value, dict) else value, depth - 1)
