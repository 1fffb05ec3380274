"""Telling a text file's encoding from its first bytes."""

import codecs
import re

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile("[\x01-\x08\x0e-\x1f\ufffd]")
_ENOUGH_TEXT = 16


def encoding_of(head: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32. A legacy code page is never guessed: it fails to decode as UTF-8.

    Example:
        >>> [encoding_of("key".encode(name)) for name in ("utf-8", "utf-16", "utf-16-be")]
        ['utf-8', 'utf-16', 'utf-16-be']
    """
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside its first ASCII character. The zeros that a
    # crash or a rotation leaves in UTF-8 come in a run at the start, or after a stretch of text.
    zero = head.find(0)
    if zero < 0 or head.startswith(b"\0\0"):
        return "utf-8"
    if zero >= _ENOUGH_TEXT and not _CONTROL.search(head[:zero].decode(errors="replace")):
        return "utf-8"
    return "utf-16-le" if zero % 2 else "utf-16-be"
