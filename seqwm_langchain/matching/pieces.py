"""From records to pieces: every string and object, and the parts of texts, as arrays of hashes."""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from json.encoder import encode_basestring
from typing import Any
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from seqwm_langchain.core.actions import canonical_json, digest
from seqwm_langchain.matching.arrays import Hashes, Indices, joined, runs, sorted_set
from seqwm_langchain.matching.records import Batch, Text

_CJK = "\u2e80-\u9fff\uac00-\ud7af\uf900-\ufaff\u0e00-\u0e7f"  # Scripts without spaces.
_TOKEN = re.compile(rf"[{_CJK}]|[^\W{_CJK}]+|[^\w\s{_CJK}]+")
_ASCII_TOKEN = re.compile(rb"\w+|[^\w\s]+")
_JSON_START = re.compile(r'\{\s*"|^\s*\[\s*[{"]')
_QUOTED = re.compile(
    r'''(?s)```\w*\n(.{8,}?)```|"""(.{8,}?)"""|\'\'\'(.{8,}?)\'\'\'|>([^<>]{8,})</|`([^`]*+)`'''
    r"""|(?<!\\)"((?:[^"\\\n]|\\.)*+)"|(?<![\w\\])'((?:[^'\\\n]|\\.)*+)\'"""
)
_ESCAPE = re.compile(r"""\\(u[0-9a-fA-F]{4}|[nrt"'\\])""")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t"}
_BREAKS = [re.compile(pattern) for pattern in (r"\n", r"\n[ \t\r]*\n", r";[ \t\r]*\n")]
_DECODER = json.JSONDecoder(strict=False)
_WRAPPED = frozenset(("arguments", "args", "function", "tool_calls", "messages"))
_SHORTEST_PART, _LONG_TEXT = 12, 400
_MOST_VALUES, _MOST_TRIES, _DEEPEST = 64, 50, 120
_SHOWN = 1000
_MASK = 2**64 - 1
_Node = tuple[str, int, list[int] | None]
"""A value's canonical JSON, the hash of its values, and which texts they are unless too many."""


@dataclass
class Pieces:
    """What a batch holds. A piece is a string or an object, and may be one of our calls.

    Attributes:
        digests: Each piece's digest, as a trace has it.
        values: The hash of its values alone, whatever their names, order and spacing.
        records: The number of its record.
        worded: The `values` of the distinct pieces that have features.
        is_text: For each of those, whether it is a whole string and not a part or an object.
        features: Their tokens and pairs of tokens: an index into `worded`, joined to a hash.
        shown: If asked for, the start of each piece's text, by its `values`.
    """

    digests: Hashes
    values: Hashes
    records: Indices
    worded: Hashes
    is_text: NDArray[np.bool_]
    features: Hashes
    shown: dict[int, str]


def pieces_of(batch: Batch, worded: bool, show: bool) -> Pieces:
    """The pieces of a batch. Without `worded` they have no features."""
    walk = _Walk(show)
    for walk.record, record in batch():
        if isinstance(record, Text):
            walk.text(record.text, 0, is_file=True)
        else:
            walk.value(record, 0)
    return walk.pieces(worded)


def pieces_of_drafts(drafts: Iterable[Any]) -> Pieces:
    """One piece for each draft's arguments, in order, made as a suspect's copy of them would be."""
    walk, values, texts = _Walk(False), [], []
    for arguments in drafts:
        leaves = [walk.leaf(text) for text in _scalars(arguments) if text.strip()]
        values.append(sum(hashed for _, hashed in leaves) & _MASK)
        texts.append([index for index, _ in leaves])
    hashes, none = np.array(values, np.uint64), np.zeros(0, np.int64)
    return Pieces(hashes, hashes, none, hashes, none > 0, _features(walk.tokens(), texts), {})


class _Walk:
    def __init__(self, show: bool) -> None:
        self.record = 0
        self._show = show
        self._leaves: dict[str, tuple[int, int]] = {}
        self._strings: dict[str, tuple[_Node, list[bytes], list[int]]] = {}
        self._digests: list[bytes] = []
        self._values: list[int] = []
        self._records: list[int] = []
        self._worded: dict[int, list[int]] = {}
        self._whole: set[int] = set()
        self._shown: dict[int, str] = {}

    def leaf(self, text: str) -> tuple[int, int]:
        """The index and the hash of a value's text."""
        text = " ".join(text.split())
        if not (known := self._leaves.get(text)):
            hashed = hashlib.sha256(text.encode(errors="surrogatepass")).digest()[:8]
            known = self._leaves[text] = len(self._leaves), int.from_bytes(hashed)
        return known

    def value(self, value: Any, depth: int) -> _Node:
        kind = type(value)
        if kind is str:
            return self.text(value, depth)
        if value is None or depth > _DEEPEST:
            return "null", 0, []
        if kind is dict or isinstance(value, Mapping):
            return self._object(value, depth + 1)
        if kind is list or isinstance(value, list | tuple):
            nodes = [self.value(item, depth + 1) for item in value]
            written = "[" + ",".join([node[0] for node in nodes]) + "]"
            return written, sum([node[1] for node in nodes]), _texts_of(nodes)
        if hasattr(value, "model_dump") or hasattr(value, "__fields__"):
            return self._object(dict(value), depth + 1)
        if isinstance(value, str | bytes):
            return self.text(_text_of(value), depth)
        written = canonical_json(value)
        index, hashed = self.leaf(_text_of(value))
        return written, hashed, [index]

    def text(self, text: str, depth: int, *, is_file: bool = False) -> _Node:
        if known := self._strings.get(text):
            node, digests, values = known
            self._digests += digests
            self._values += values
            self._records += [self.record] * len(values)
            return node
        start = len(self._values)
        node = self._part(text)
        if (len(text) > _SHORTEST_PART or "{" in text) and depth < _DEEPEST:
            rest = self._embedded(text, depth) if "{" in text or text[0] == "[" else text
            if not rest:  # It is JSON, whose values stand for it.
                self._worded.pop(node[1], None)
                node = node[0], node[1], None
            parts = _parts(rest, is_file or len(rest) > _LONG_TEXT)
            for part in parts:
                self._part(part)
            if is_file:
                self._whole.update(self.leaf(line)[1] for line in text.split("\n"))
        self._whole.add(node[1])
        self._strings[text] = node, self._digests[start:], self._values[start:]
        return node

    def _part(self, text: str) -> _Node:
        written = encode_basestring(text)
        if not text or text.isspace():
            return written, 0, []
        index, hashed = self.leaf(text)
        node = written, hashed, [index]
        self._add(node, text)
        return node

    def _embedded(self, text: str, depth: int) -> str:
        """Walk the JSON inside `text`. Returns the text, or nothing if it is all JSON."""
        at = failures = 0
        while failures < _MOST_TRIES and (start := _JSON_START.search(text, at)):
            at = start.end()
            try:
                value, at = _DECODER.raw_decode(text, at - len(start[0].lstrip()))
            except (ValueError, RecursionError):
                failures += 1
                continue
            self.value(value, depth + 1)
            if not start.start() and at >= len(text.rstrip()):
                return ""
        return text

    def _object(self, value: Mapping[Any, Any], depth: int) -> _Node:
        try:
            names = sorted(value)
            is_plain = "".join(names).isascii()
        except TypeError:
            names, is_plain = list(value), False
        nodes = [self.value(value[name], depth) for name in names]
        if is_plain:
            members = [
                f"{encode_basestring(name)}:{node[0]}"
                for name, node in zip(names, nodes, strict=True)
            ]
            written = "{" + ",".join(members) + "}"
        else:
            members, written = [], canonical_json(value)
        hashed = sum([node[1] for node in nodes]) & _MASK
        node = written, hashed, _texts_of(nodes) if _WRAPPED.isdisjoint(names) else None
        self._add(node, written)
        if ":null" in written and (full := [m for m in members if not m.endswith(":null")]):
            # Parquet gives each row the fields of all rows.
            self._add(("{" + ",".join(full) + "}", hashed, None), written)
        return node

    def _add(self, node: _Node, shown: str) -> None:
        written, hashed, texts = node
        try:
            self._digests.append(hashlib.sha256(written.encode()).digest()[:8])
        except UnicodeError:  # Lone surrogates have a spelling of their own.
            self._digests.append(bytes.fromhex(digest(json.loads(written))))
        self._values.append(hashed)
        self._records.append(self.record)
        if texts:
            self._worded[hashed] = texts
        if self._show:
            self._shown.setdefault(hashed, shown[:_SHOWN])

    def tokens(self) -> list[list[bytes]]:
        return [
            _ASCII_TOKEN.findall(text.encode().lower())
            if text.isascii()
            else [token.encode(errors="replace") for token in _TOKEN.findall(text.lower())]
            for text in self._leaves
        ]

    def pieces(self, with_features: bool) -> Pieces:
        worded = self._worded if with_features else {}
        return Pieces(
            np.frombuffer(b"".join(self._digests), ">u8").astype(np.uint64),
            np.array(self._values, np.uint64),
            np.array(self._records, np.int64),
            np.array(list(worded), np.uint64),
            np.array([hashed in self._whole for hashed in worded], bool),
            _features(self.tokens() if worded else [], list(worded.values())),
            self._shown,
        )


def _texts_of(nodes: list[_Node]) -> list[int] | None:
    texts: list[int] = []
    for node in nodes:
        if node[2] is None:
            return None
        texts += node[2]
    return texts if len(texts) <= _MOST_VALUES else None


def _text_of(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return canonical_json(value) if isinstance(value, int | float) else str(value)


def _scalars(value: Any) -> Iterator[str]:
    pending = [value]
    while pending:
        value = pending.pop()
        if isinstance(value, dict | list):
            pending += value.values() if isinstance(value, dict) else value
        elif value is not None:
            yield _text_of(value)


def _parts(text: str, is_long: bool) -> set[str]:
    """What is quoted in a text and, if it is long, its lines, paragraphs and statements."""
    parts: list[str] = []
    if is_long or "`" in text or "</" in text or "(" in text or "{" in text:
        parts += [_unescaped(match[match.lastindex or 0]) for match in _QUOTED.finditer(text)]
    if is_long:
        parts += [part.strip() for pattern in _BREAKS for part in pattern.split(text)]
    return {part for part in parts if _SHORTEST_PART <= len(part) < len(text)}


def _unescaped(text: str) -> str:
    def plain(match: re.Match[str]) -> str:
        with suppress(ValueError):
            return chr(int(match[1][1:], 16))
        return _ESCAPED.get(match[1], match[1])

    return _ESCAPE.sub(plain, text) if "\\" in text else text


def _features(tokens: list[list[bytes]], pieces: list[list[int]]) -> Hashes:
    """The distinct tokens and pairs of each piece's texts. A text's two ends pair up too."""
    sizes = np.array([len(each) + 1 for each in tokens], np.int64)
    flat = [0]
    for each in tokens:
        flat += map(crc32, each)
        flat.append(0)
    hashes = np.array(flat, np.uint64)
    mixed = (hashes[:-1] << np.uint64(32) | hashes[1:]) * np.uint64(0x9E3779B97F4A7C15)
    both = np.stack([mixed >> np.uint64(32), hashes[1:]], axis=1).ravel()
    texts = np.array([index for piece in pieces for index in piece], np.int64)
    owners = np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces])
    which, at = runs(2 * (np.cumsum(sizes) - sizes)[texts], 2 * sizes[texts] - 1)
    return sorted_set(joined(owners[which], both[at]))
