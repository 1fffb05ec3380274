"""Tool probabilities under a grammar, which lets the model write nothing but an offered name.

The draft's logprobs come with the mask applied, and the model may spell a name in any tokens. So
this tree goes by text: a token that leaves one name possible gives it all of its mass.
"""

from collections.abc import Iterator

from seqwm_langchain.backbones.vllm.capture import NameSpan, TokenCapture
from seqwm_langchain.backbones.vllm.names.trie import Masses, Path
from seqwm_langchain.backbones.vllm.server.client import Server
from seqwm_langchain.backbones.vllm.server.request import Request
from seqwm_langchain.backbones.vllm.server.sampling import Node, Sampling
from seqwm_langchain.calls.plan import Plan, together

# Lighter branches are left out, unless they settle the name without a request.
_WORTH_OPENING = 0.005
_WORTH_SPELLING = 1e-4
_LOOKAHEAD = 3


class GrammarTree:
    """The tokens that the model might have written from the start of the draft's name."""

    def __init__(
        self,
        request: Request,
        server: Server,
        capture: TokenCapture,
        span: NameSpan,
        sampling: Sampling,
    ) -> None:
        self._server, self._capture, self._span, self._sampling = server, capture, span, sampling
        self._context = capture.prompt + capture.ids[: span.lead]
        start = span.opening[len("".join(capture.pieces[span.first : span.lead])) :]
        self._texts = [
            (start + name + closing, name)
            for name in request.call.offered
            for closing in span.family.closings
        ]
        self._nodes: dict[Path, Node] = {}
        self._pieces: dict[int, str] = {}

    def plant(self, name: str | None) -> Plan[bool]:
        """Take in the draft's own logprobs. Any spelling of its name will do."""
        capture, lead = self._capture, self._span.lead
        for index in range(lead, self._span.closing + 1):
            self._nodes[tuple(capture.ids[lead:index])] = capture.node(index, self._sampling)
            self._pieces[capture.ids[index]] = capture.pieces[index]
        yield from self._spell()
        return True

    def masses(self) -> Masses:
        """What the opened nodes say of every tool."""
        masses: dict[str, float] = {name: 0.0 for _, name in self._texts}
        bounded: set[str] = set()
        leaves = list(self._leaves((), 1.0))
        for _, mass, names in leaves:
            bounded.update(names if len(names) > 1 else ())
            for name in names:
                masses[name] += mass
        known = {name: mass for name, mass in masses.items() if name not in bounded}
        unscored = sum(mass for _, mass, names in leaves if names & bounded)
        return Masses(known, {name: masses[name] for name in bounded}, unscored)

    def open(self, names: list[str], *, eager: bool) -> Plan[None]:
        """Open the branches that may lead to one of `names`."""
        wanted = set(names)
        paths = [p for p, _, left in self._leaves((), 1.0) if len(left) > 1 and left & wanted]
        yield from together([self._follow(path) for path in paths])
        yield from self._spell()

    def _follow(self, path: Path) -> Plan[None]:
        """Let the model go on for a few tokens, under the same mask as the draft."""
        written = self._text(path)
        endings = [text[len(written) :] for text, _ in self._texts if text.startswith(written)]
        [tokens] = yield from self._server.peek(
            [[*self._context, *path]], max_tokens=_LOOKAHEAD, structured_outputs={"choice": endings}
        )
        for token in tokens:
            self._nodes[path] = Node(token.top, self._sampling)
            path = (*path, token.id)

    def _spell(self) -> Plan[None]:
        tokens = [
            token
            for node in self._nodes.values()
            for token, mass in node.masses.items()
            if mass > _WORTH_SPELLING and token not in self._pieces
        ]
        self._pieces.update(zip(tokens, (yield from self._server.spell(tokens)), strict=True))

    def _leaves(self, path: Path, mass: float) -> Iterator[tuple[Path, float, set[str]]]:
        """Where knowledge ends below `path`: each place, its mass, and the names still possible."""
        written = self._text(path)
        names = {
            n for text, n in self._texts if text.startswith(written) or written.startswith(text)
        }
        if len(names) > 1 and path in self._nodes:
            for token, share in self._nodes[path].masses.items():
                if share > _WORTH_SPELLING and self._pieces[token]:
                    yield from self._leaves((*path, token), mass * share)
        elif len(names) == 1 or mass > _WORTH_OPENING:
            yield path, mass, names

    def _text(self, path: Path) -> str:
        return "".join(self._pieces[token] for token in path)
