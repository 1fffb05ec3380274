"""Comparing a suspect's material with the draws of our trace."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from seqwm_langchain.core.actions import canonical_json
from seqwm_langchain.core.key import Key
from seqwm_langchain.detection.result import Evidence, Example, Result
from seqwm_langchain.matching import meaning
from seqwm_langchain.matching.bets import RULES, Bets, PairTable
from seqwm_langchain.matching.draws import Draw, Trace
from seqwm_langchain.matching.material import Material
from seqwm_langchain.matching.pairs import Drafts, find_pairs
from seqwm_langchain.matching.verdict import judge_bets

_A_MATCH = 0.25  # The stake from which a turn is told of as a match.
_MOST_EXAMPLES, _LONGEST_EXAMPLE = 50, 1000
_KEEP_DRAFTS = (
    "Our trace has digests alone, so only exact calls were looked for. With "
    "Watermark(keep_drafts=True), edited ones are found too."
)


def compare(
    trace: Trace,
    drafts: Drafts,
    material: Material,
    keys: Mapping[str, Key],
    *,
    alpha: float,
    calls: int,
    encode: meaning.Encode | None = None,
    show_matches: bool = False,
    progress: Callable[[str, int, int], object] = lambda *_: None,
) -> Result:
    """The verdict on `material`, which shows at most `calls` calls. See `verify`."""
    # 1. Find the pieces near each turn's drafts, without a look at any winner.
    draws = trace.draws
    ways = [(find_pairs(drafts, material, lambda n: progress("matching", n, len(draws))), RULES)]
    if encode and len(material.worded):
        on_texts = partial(progress, "embedding")
        pairs = meaning.pairs_by_meaning(draws, drafts, material, encode, on_texts)
        ways.append((pairs, meaning.RULES))

    # 2. Bet by every rule, each bet knowing only earlier winners.
    winners = np.array([draw.winner for draw in draws])
    bets = [b for pairs, rules in ways for b in map(PairTable(drafts, pairs, winners).bets, rules)]
    factors = np.array([each.factors for each in bets])
    shares = np.array([rule.share for _, rules in ways for rule in rules])

    # 3. Judge by all rules together. Explain by the one that won most, or else that bet most.
    won = factors.sum(axis=1) + np.log(shares / shares.sum())
    best = bets[int(np.argmax(won if won.max() > 0 else [each.stakes.sum() for each in bets]))]
    favoured: list[list[int]] = [[] for _ in trace.draws]
    for draft in np.nonzero((best.nearest > 0) & (best.stakes >= _A_MATCH)[drafts.turns])[0]:
        favoured[drafts.turns[draft]].append(int(draft - drafts.starts[drafts.turns[draft]]))
    kept = any(draw.kept for draw in trace.draws)
    evidence: Evidence = "drafts" if kept else "digests"
    result = judge_bets(
        trace, keys, factors, shares, favoured, alpha=alpha, evidence=evidence, calls=calls
    )
    if show_matches and result.against:
        examples = _examples(draws, favoured, best, drafts, material)
        result = replace(result, against=replace(result.against, examples=examples))
    return result if kept or result.verdict == "detected" else replace(result, hint=_KEEP_DRAFTS)


def _examples(
    draws: list[Draw],
    favoured: list[list[int]],
    bets: Bets,
    drafts: Drafts,
    material: Material,
) -> tuple[Example, ...]:
    """The matches with the highest stakes, which were set before their winners were seen."""
    turns = [at for at, some in enumerate(favoured) if 0 < len(some) < len(draws[at].candidates)]
    turns = sorted(sorted(turns, key=lambda at: -bets.stakes[at])[:_MOST_EXAMPLES])
    pieces = bets.nearest[[drafts.starts[at] + favoured[at][0] for at in turns]]
    return tuple(
        Example(
            draws[at].line.turn,
            where,
            material.shown.get(piece, f"{piece:016x}"),
            _as_text(draws[at]),
            draws[at].winner,
            tuple(favoured[at]),
        )
        for at, piece, where in zip(turns, pieces.tolist(), material.where(pieces), strict=True)
    )


def _as_text(draw: Draw) -> tuple[str, ...]:
    return tuple(
        f"{each.tool} {canonical_json(each.arguments) if draw.kept else each.digest}"[
            :_LONGEST_EXAMPLE
        ]
        for each in draw.candidates
    )
