"""The offered tools' names as a tree of tokens, with what is known of each branch."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import NamedTuple

from seqwm_langchain.backbones.vllm.capture import NameSpan, TokenCapture
from seqwm_langchain.backbones.vllm.server.client import Server
from seqwm_langchain.backbones.vllm.server.request import Request
from seqwm_langchain.backbones.vllm.server.sampling import Node, Sampling
from seqwm_langchain.calls.plan import Plan, together

Path = tuple[int, ...]
_PLACEHOLDER = "x"
_LOOKAHEAD = 5


class Masses(NamedTuple):
    """Exact masses, upper bounds for the other tools, and an estimate of those tools' total."""

    known: dict[str, float]
    bounds: dict[str, float]
    unscored: float


class Trie:
    """A tool's mass is the chance of its name's tokens, followed by a token that ends a name.

    Attributes:
        paths: Each name's tokens.
        ends: The tokens that end a name, the usual one first.
        nodes: The next-token distribution after each path that has been opened.
    """

    def __init__(self, paths: Mapping[str, Path], ends: Path) -> None:
        self.paths = paths
        self.ends = ends
        self.nodes: dict[Path, Node] = {}

    def masses(self) -> Masses:
        """What the opened nodes say of every tool."""
        known, bounds, frontier = {}, {}, {}
        for name, path in self.paths.items():
            mass, gap = self._follow(path)
            if gap is None:
                known[name] = mass
            else:
                bounds[name] = mass
                if gap[1] is None:
                    frontier[gap[0]] = mass
        return Masses(known, bounds, sum(frontier.values()))

    def wanted(
        self, names: Iterable[str], *, eager: bool
    ) -> tuple[list[Path], list[tuple[Path, int]]]:
        """The nodes to open, and the tokens outside a node's top to ask for, to learn of `names`.

        With `eager`, that is every node on their paths, and otherwise the next on each.
        """
        gaps = {name: gap for name in names if (gap := self._follow(self.paths[name])[1])}
        nodes: set[Path] = set()
        for name, (prefix, token) in gaps.items():
            path = self.paths[name]
            if token is None:
                last = len(path) if eager else len(prefix)
                nodes.update(path[:depth] for depth in range(len(prefix), last + 1))
        tokens = sorted({(prefix, token) for prefix, token in gaps.values() if token is not None})
        return sorted(nodes - self.nodes.keys()), tokens

    def _follow(self, path: Path) -> tuple[float, tuple[Path, int | None] | None]:
        """A path's mass; or a bound on it, and the node (and token) at which knowledge stops."""
        mass = 1.0
        for depth in range(len(path) + 1):
            if not mass:
                break
            prefix = path[:depth]
            node = self.nodes.get(prefix)
            if node is None:
                return mass, (prefix, None)
            tokens = path[depth : depth + 1] or self.ends
            found = [node.masses[token] for token in tokens if token in node.masses]
            if not found and node.omitted:
                return mass * node.omitted, (prefix, tokens[0])
            mass *= sum(found)
        return mass, None


class NameTree:
    """A `Trie` that stands at a draft's name, and has the server open its nodes."""

    def __init__(
        self,
        request: Request,
        server: Server,
        capture: TokenCapture,
        span: NameSpan,
        sampling: Sampling,
    ) -> None:
        self._request, self._server = request, server
        self._capture, self._span, self._sampling = capture, span, sampling
        self._trie = Trie({}, ())
        self._context: list[int] = []

    def plant(self, name: str | None) -> Plan[bool]:
        """Build the trie. Returns whether the draft spelt `name` as usual, and if so uses it."""
        span, ids, offered = self._span, self._capture.ids, self._request.call.offered
        # An opening can share a token with a name, so whole strings are tokenized and then cut.
        spelt = yield from self._server.tokenize([span.opening + tool for tool in ("", *offered)])
        alike = [len(set(column)) == 1 for column in zip(*spelt, strict=False)]
        shared = [*alike, False].index(False)
        paths = {tool: tokens[shared:] for tool, tokens in zip(offered, spelt[1:], strict=True)}
        self._trie = Trie(paths, (yield from self._ends()))

        own = paths.get(name or "", ())
        root = span.closing - len(own)
        usual = own and tuple(ids[root : span.closing]) == own
        if not usual or ids[span.closing] not in self._trie.ends:
            self._context = [*self._capture.prompt, *ids[: span.first], *spelt[0][:shared]]
            return False
        self._context = self._capture.prompt + ids[:root]
        for depth in range(len(own) + 1):
            self._trie.nodes[own[:depth]] = self._capture.node(root + depth, self._sampling)
        return True

    def masses(self) -> Masses:
        """What the opened nodes say of every tool."""
        return self._trie.masses()

    def open(self, names: list[str], *, eager: bool) -> Plan[None]:
        """Learn more of `names`, in one round of requests."""
        paths, tokens = self._trie.wanted(names, eager=eager)
        plans = [self._follow([path], [token], 1) for path, token in tokens]
        if paths:
            # Each prompt costs the server the part of a block that is not cached. Letting the model
            # go on towards the names opens further nodes at one token each.
            ahead = [self._trie.paths[name] for name in names]
            steps = 1 if eager else 1 + max(map(len, ahead)) - min(map(len, paths))
            towards = {*chain(*ahead), *self._trie.ends}
            plans.append(self._follow(paths, sorted(towards), min(steps, _LOOKAHEAD)))
        yield from together(plans)

    def _follow(self, paths: list[Path], allowed: list[int], steps: int) -> Plan[None]:
        """Open the nodes ahead. Allowing only some tokens leaves raw logprobs as they are."""
        prompts = [[*self._context, *path] for path in paths]
        answers = yield from self._server.peek(prompts, allowed_token_ids=allowed, max_tokens=steps)
        for path, tokens in zip(paths, answers, strict=True):
            for token in tokens:
                node = self._trie.nodes.setdefault(path, Node(token.top, self._sampling))
                node.add(token.id, token.logprob)
                path = (*path, token.id)

    def _ends(self) -> Plan[Path]:
        """The tokens that can end a name."""
        family, stem = self._span.family, self._span.opening + _PLACEHOLDER
        schemas = [each.get("parameters") or {} for each in self._request.functions.values()]
        keywords = sorted({name for schema in schemas for name in schema.get("properties") or ()})
        texts = [*family.closings, *(family.closings[0] + k for k in keywords if family.keywords)]
        base, *spelt = yield from self._server.tokenize([stem + text for text in ("", *texts)])
        ends = [each[len(base) :][:1] for each in spelt if each[: len(base)] == base]
        return tuple(dict.fromkeys(token for end in ends for token in end))
