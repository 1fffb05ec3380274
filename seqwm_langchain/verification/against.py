"""Verifying with our own trace at hand: the comparison, and the keyed test beside it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from seqwm_langchain.core.errors import InputError, MissingExtraError
from seqwm_langchain.core.key import Key
from seqwm_langchain.detection.result import Match, Result
from seqwm_langchain.logs.log import Log
from seqwm_langchain.logs.read import scan
from seqwm_langchain.logs.workers import Workers
from seqwm_langchain.matching import meaning
from seqwm_langchain.matching.compare import compare
from seqwm_langchain.matching.draws import read_trace
from seqwm_langchain.matching.material import Material, read_material
from seqwm_langchain.matching.pairs import Drafts
from seqwm_langchain.matching.records import ARCHIVE, BINARY
from seqwm_langchain.matching.sources import Source

KEYED_SHARE = 0.25
"""The share of α that goes to the keyed test, where the material is a log that it can score."""


def verify_against(
    given: Any,
    against: Any,
    keys: Mapping[str, Key],
    keyed_test: Callable[[Log, float], Result],
    workers: Workers,
    *,
    alpha: float,
    skip_damaged: bool,
    prompts: bool,
    show_matches: bool,
    embeddings: bool | str,
    progress: Callable[[str, int, int | None], object],
) -> tuple[Result, Log]:
    """The verdict, and an account of the inputs, with our own last. See `verify`."""
    # 1. Read our side first: a wrong key or trace shows before any long read.
    source = Source.of(given)
    progress("reading our trace", 0, None)
    trace = read_trace(against, keys, skip_damaged=skip_damaged)
    if embeddings and not any(draw.kept for draw in trace.draws):
        raise InputError(
            "Embeddings need the drafts' text, and our trace has digests alone. Leave them out, or "
            "mark with Watermark(keep_drafts=True)."
        )
    name = embeddings if isinstance(embeddings, str) else meaning.MODEL
    encode = meaning.encoder(name) if embeddings else None
    if ours := source.leave_out(each.name for each in trace.inputs):
        trace.warnings.append(f"Left {ours[0]} out of the material: it is our own trace.")
    size = source.size
    workers.expect(8 * size + 2000 * len(trace.draws))  # A byte takes longer here than in a log.
    drafts = Drafts(trace.draws, workers)

    # 2. Read the material as pieces, and then as a log if it is one.
    with_text = show_matches or bool(embeddings)
    material = read_material(
        source, drafts.features, workers, with_text, lambda n: progress("reading", n, size)
    )
    warnings = _unread(material)
    log = Log()
    with suppress(InputError, MissingExtraError):
        log = scan(
            source.again(), workers, skip_damaged=True, prompts=prompts, hashes=False,
            on_bytes=lambda done, total: progress("reading it as a log", done, total),
        ).assembled()  # fmt: skip
    material.add_log(log.streams)

    # 3. Make both tests, and share α between them.
    keyed = keyed_test(log, alpha * KEYED_SHARE) if material.logged.size else None
    keyed = keyed if keyed and keyed.scored else None
    log.streams, share = [], 1 - KEYED_SHARE if keyed else 1.0
    # Of loose pieces, about half are the objects and names around a call.
    calls = keyed.calls if keyed else 0
    at_most = calls or (len(np.unique(material.values)) + 1) // 2
    result = compare(
        trace, drafts, material, keys, alpha=alpha * share, calls=at_most,
        encode=encode, show_matches=show_matches, progress=progress,
    )  # fmt: skip
    result = replace(result, calls=calls, warnings=(*result.warnings, *warnings))
    inputs = [replace(each, kind=f"our own, {each.kind}") for each in trace.inputs]
    return _both(result, keyed, alpha) if keyed else result, Log([], [*material.inputs, *inputs])


def _unread(material: Material) -> list[str]:
    """Warnings of the files that cannot be searched. Refuses material that has nothing else."""
    warnings = []
    for kind, advice in ((ARCHIVE, "Unpack it first."), (BINARY, "Convert it to text first.")):
        if names := [each.name for each in material.inputs if each.kind == kind]:
            more = f" and {len(names) - 1:,} more" if len(names) > 1 else ""
            warnings.append(f"Could not search {names[0]}{more}: it is {kind}. {advice}")
    if not material.values.any():
        name = material.inputs[0].name if len(material.inputs) == 1 else "The material"
        empty = f"{name} is empty: it holds no text and no values. Give the suspect's files."
        raise InputError(warnings[0] if warnings else empty)
    return warnings


def _both(compared: Result, keyed: Result, alpha: float) -> Result:
    """One result for the two tests. Its figures are those of the stronger."""
    assert compared.against
    tests = (compared, 1 - KEYED_SHARE), (keyed, KEYED_SHARE)
    stronger, share = min(tests, key=lambda test: test[0].p_value / test[1])
    by_name: dict[str, float] = {}
    for test, own in tests:
        for match in test.matches:
            by_name[match.name] = min(by_name.get(match.name, 1.0), match.p_value / own)
    matches = tuple(Match(name, by_name[name]) for name in sorted(by_name, key=by_name.__getitem__))
    # A miss is told by the comparison, which is what was asked for.
    result = stronger if stronger.verdict == "detected" else compared
    return replace(
        result,
        p_value=min(1.0, stronger.p_value / share),
        method="bound",
        alpha=alpha,
        streams=keyed.streams,
        source=matches[0].name if matches else None,
        matches=matches,
        marked_streams=keyed.marked_streams
        and tuple(Match(m.name, m.p_value / KEYED_SHARE) for m in keyed.marked_streams),
        warnings=compared.warnings,
        against=replace(compared.against, keyed_p_value=keyed.p_value),
    )
