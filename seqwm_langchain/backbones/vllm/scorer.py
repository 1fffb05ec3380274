"""Scoring one draft on a vLLM server."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from langchain_core.messages import ToolCall, UsageMetadata

from seqwm_langchain.backbones.vllm.rewrite import Rewriter
from seqwm_langchain.backbones.vllm.sampling import Node, Sampling
from seqwm_langchain.backbones.vllm.server import Server
from seqwm_langchain.backbones.vllm.tap import Span, Tap
from seqwm_langchain.backbones.vllm.trie import Masses, Path, Trie
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.plan import Plan, together
from seqwm_langchain.calls.reply import usage_of
from seqwm_langchain.core.decision import Choice, Decision, normalised
from seqwm_langchain.core.errors import MarkingError

_PLACEHOLDER = "x"
_TEMPLATE_SETTINGS = (
    "chat_template",
    "chat_template_kwargs",
    "add_generation_prompt",
    "continue_final_message",
)


class Scorer:
    """Decides one step with as few requests as it can, and has the winner's call written.

    Attributes:
        draft: The draft, whose own logprobs are the first thing known.
    """

    def __init__(
        self, call: ModelCall, settings: dict[str, Any], sampling: Sampling, server: Server
    ) -> None:
        self._call = call
        self._settings = settings
        self._sampling = sampling
        self._server = server
        self._tap = Tap(call, settings)
        self.draft = Draft(self._tap.call)
        self._rewriter = Rewriter(call, settings, server)
        self._span: Span
        self._trie: Trie
        self._prompt: list[int] = []
        self._written: list[int] = []
        self._spent = [0, 0]

    @property
    def usage(self) -> UsageMetadata:
        """The tokens spent beside the draft's own report. The shared prompt counts once."""
        read, written = (a + b for a, b in zip(self._spent, self._rewriter.spent, strict=True))
        if self.draft.result is None:  # It was dropped before its report came.
            read, written = read + len(self._prompt), written + len(self._tap.entries)
        return usage_of(read, written)

    def needs_whole_draft(self, name: str, *, to_rewrite: bool) -> bool:
        span = self._tap.span(name)
        return span is None or (to_rewrite and span.family.bridge is None)

    def choose(self, decision: Decision, name: str) -> Plan[Choice]:
        self._span = self._tap.require_span(name)
        # However the names are split into tokens, all rivals share what the draft's path leaves.
        if (own := self._path_mass()) is not None:
            rivals = {rival: 1 - own for rival in decision.offered if rival != name}
            sure = not decision.scheme.floor and 1 - own < decision.scheme.min_p * own
            if sure or (self._draft_is_raw and not decision.undecided({name: own}, rivals, name)):
                return decision.choose({name: own}, name, 1 - own)

        if not (yield from self._plant(name)) and not self._rewriter.under_grammar:
            # P covers the usual spelling of each name. Leaving the others alone keeps it exact.
            return Choice(name, unmarked="odd_spelling")
        known, _, unscored = yield from self._grow(
            lambda masses: decision.undecided(masses.known, masses.bounds, name),
            eager=bool(decision.scheme.floor),
        )
        return decision.choose(known, name, unscored)

    def probabilities(self, name: str, least: float = 0.0) -> Plan[dict[str, float]]:
        """Score every tool, but for those proven to be under `least` times the top one."""

        def open_tools(masses: Masses) -> list[str]:
            top = max(masses.known.values(), default=0.0)
            return [tool for tool, bound in masses.bounds.items() if bound > least * top]

        self._span = self._tap.require_span(name)
        yield from self._plant(name)
        masses = yield from self._grow(open_tools, eager=not least)
        return normalised({tool: masses.known.get(tool, 0.0) for tool in self._call.offered})

    def rewrite(self, winner: str) -> Plan[list[ToolCall]]:
        family = self._span.family
        if family.bridge is None:
            return (yield from self._rewriter.force(winner))
        [bridge] = yield from self._after_a_name([family.bridge])
        written = [*self._written, *self._trie.paths[winner], *bridge]
        return (yield from self._rewriter.resume(winner, family, self._prompt, written))

    @property
    def _draft_is_raw(self) -> bool:
        return not self._server.known.processed and not self._rewriter.under_grammar

    def _path_mass(self) -> float | None:
        """The chance of the very tokens in which the draft wrote its name."""
        sampling = self._sampling
        if self._server.known.processed:
            if self._call.choice_temperature:
                return None
            sampling = Sampling()
        ids, mass = self._tap.ids(), 1.0
        for index in range(self._span.lead, self._span.closing + 1):
            if sampling.keeps_certain(self._tap.entries[index]["logprob"]):
                continue
            if (top := self._tap.top(index)) is None:
                return None
            mass *= Node(top, sampling, ids[:index]).masses.get(ids[index], 0.0)
        return min(mass, 1.0) if math.isfinite(mass) and mass else None

    def _plant(self, name: str) -> Plan[bool]:
        """Build the trie at the draft's name. Returns whether the draft spelt it as usual."""
        span, ids, offered = self._span, self._tap.ids(), self._call.offered
        self._prompt = self._tap.prompt or (yield from self._render())
        # An opening can share a token with a name, so whole strings are tokenized and then cut.
        spelt = yield from self._server.tokenize([span.opening + tool for tool in ("", *offered)])
        alike = [len(set(column)) == 1 for column in zip(*spelt, strict=False)]
        shared = [*alike, False].index(False)
        paths = {tool: tokens[shared:] for tool, tokens in zip(offered, spelt[1:], strict=True)}
        ends = yield from self._after_a_name(self._closings())
        self._trie = Trie(paths, tuple(dict.fromkeys(tokens[0] for tokens in ends if tokens)))

        own = paths.get(name, ())
        root = span.closing - len(own)
        usual = bool(own) and tuple(ids[root : span.closing]) == own
        usual = usual and ids[span.closing] in self._trie.ends
        if usual and not self._rewriter.under_grammar:
            self._written = ids[:root]
        else:  # A grammar splits the opening oddly too, and P must not depend on how.
            self._written = [*ids[: span.first], *spelt[0][:shared]]
        for depth in range(len(own) + 1) if usual and self._draft_is_raw else ():
            if top := self._tap.top(root + depth):
                self._open(own[:depth], top)
        return usual

    def _grow(self, open_tools: Callable[[Masses], Iterable[str]], *, eager: bool) -> Plan[Masses]:
        """Open nodes, a batch at a time, until no tool is left open."""
        trie, context = self._trie, self._prompt + self._written
        while tools := open_tools(masses := trie.masses()):
            paths, tokens = trie.wanted(tools, eager=eager)
            asked = [*paths, *(path for path, _ in tokens)]
            self._spent[0] += sum(len(self._written) + len(path) for path in asked)
            self._spent[1] += len(asked)
            plans: list[Plan[Any]] = [
                self._server.logprob([*context, *path], token, trie.nodes[path].logprobs)
                for path, token in tokens
            ]
            if paths:
                plans.append(self._server.top_logprobs([[*context, *path] for path in paths]))
            answers = yield from together(plans)
            for (path, token), logprob in zip(tokens, answers, strict=False):
                trie.nodes[path].add(token, logprob)
            for path, top in zip(paths, answers[-1] if paths else (), strict=True):
                self._open(path, top)
        return masses

    def _open(self, path: Path, top: dict[int, float]) -> None:
        self._trie.nodes[path] = Node(top, self._sampling, [*self._written, *path])

    def _closings(self) -> list[str]:
        family = self._span.family
        schemas = [
            tool.get("function", {}).get("parameters") or {} for tool in self._settings["tools"]
        ]
        keywords = sorted({name for schema in schemas for name in schema.get("properties") or ()})
        return [*family.closings, *(family.closings[0] + k for k in keywords if family.keywords)]

    def _after_a_name(self, texts: list[str]) -> Plan[list[Path]]:
        """The tokens of each text where it follows a name."""
        stem = self._span.opening + _PLACEHOLDER
        base, *spelt = yield from self._server.tokenize([stem + text for text in ("", *texts)])
        return [tokens[len(base) :] if tokens[: len(base)] == base else () for tokens in spelt]

    def _render(self) -> Plan[list[int]]:
        """The prompt's tokens, from a server too old to send them with the draft."""
        if self._span.family.name == "gpt-oss":
            raise MarkingError(
                "This server does not return a gpt-oss prompt's tokens. Upgrade vLLM.",
                "unknown_format",
            )
        call: Any = self._call
        payload = call.model._get_request_payload(call.messages, **call.kwargs)
        body = {name: self._settings[name] for name in _TEMPLATE_SETTINGS if name in self._settings}
        body |= {"messages": payload["messages"], "tools": payload["tools"]}
        return list((yield from self._server.tokens(body)))
