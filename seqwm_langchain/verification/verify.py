"""Reading a log and judging it."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.detection.result import Result
from seqwm_langchain.detection.tally import Tally
from seqwm_langchain.detection.verdict import judge, judge_each
from seqwm_langchain.logs.log import Log
from seqwm_langchain.logs.problems import by_reason
from seqwm_langchain.logs.read import scan
from seqwm_langchain.logs.streams import assembly
from seqwm_langchain.logs.workers import Workers
from seqwm_langchain.verification import options

OnProgress = Callable[[str, int, int | None], object]


def verify(
    source: Any,
    key: Key | Iterable[Key],
    *,
    scheme: Scheme | None = None,
    alpha: float = 0.01,
    calibration_keys: int = 1000,
    among: Iterable[str] | None = None,
    each: bool = False,
    rescore: Any = None,
    tools: Any = None,
    skip_damaged: bool = False,
    executor: Any = None,
    on_progress: OnProgress | None = None,
    on_log: Callable[[Log], object] | None = None,
) -> Result:
    """Test whether the tool calls in a log carry the mark of `key`.

    Args:
        source: A path, folder or glob, messages, a graph's state, LangSmith runs, or anything else
            that docs/logs.md lists.
        key: The key, or several, as after a rotation.
        scheme: Overrides the recorded scheme. A log that records none is tested with `Scheme()`.
        alpha: The highest chance of a false detection, over all keys and streams tested.
        calibration_keys: How many random keys to compare with. 0 skips that.
        among: Labels. Each `key.derive(label)` is tested, and the result names the source.
        each: Also test each stream, and for a small marked share.
        rescore: A chat model that estimates the probabilities which a log with messages lacks.
        tools: For `rescore`, the agent's tools, if the log does not list them.
        skip_damaged: Skip unreadable records with a warning, instead of raising.
        executor: A `concurrent.futures.Executor` or Dask `Client` to read on. It never gets the
            key. By default a large input is read on this machine's cores.
        on_progress: Called with a stage, how much of it is done, and its total if known. The stages
            are `reading` (bytes, or runs), `rescoring` (turns), `tallying` (shares) and `scoring`
            (keys).
        on_log: Called with what was read, streams and hashes included, which takes memory and time.

    Raises:
        InputError: A setting is invalid, or the log is damaged or holds no tool calls.
    """
    progress = on_progress or (lambda *_: None)

    # 1. Refuse bad settings before any long read.
    options.check(scheme, alpha, calibration_keys)
    keys = options.candidates(key, among)

    # 2. Read and tally, without the key.
    rescoring = rescore is not None
    with Workers(executor) as workers:
        on_bytes = partial(progress, "reading")
        scanned = scan(
            source,
            workers,
            skip_damaged=skip_damaged,
            prompts=rescoring,
            hashes=on_log is not None,
            on_bytes=on_bytes,
        )
        scanned.require_calls()
        log, buckets = scanned.log, list(scanned.buckets.values())
        if on_log or each or rescoring:
            log, buckets = scanned.assembled(), []
        if rescoring:
            log.warnings += _rescore(log, rescore, tools, progress)
        tally = Tally.of(log.streams, scheme)
        jobs = enumerate((partial(_tally, bucket, scheme) for bucket in buckets), 1)
        for done, share in workers.run(jobs):
            tally.merge(share)
            progress("tallying", done, len(buckets))

    # 3. Apply the keys.
    scored = count(1)
    result = judge(
        tally,
        keys,
        alpha=alpha,
        calibration_keys=calibration_keys,
        on_key=lambda: progress("scoring", next(scored), len(keys)),
    )
    if each:
        result = judge_each(result, log.streams, keys, scheme)

    # 4. A miss says nothing of the calls that were not read.
    if log.unread and result.verdict == "not_detected":
        reason = (
            f"The calls that were read show no mark, but the log also holds {by_reason(log.unread)}"
            ". Verify an export that shows them, or the agent's own trace."
        )
        result = replace(result, verdict="inconclusive", reason=reason)
    if on_log:
        on_log(log)
    return replace(result, warnings=(*log.warnings, *result.warnings))


def _tally(bucket: list[bytes], scheme: Scheme | None) -> Tally:
    return Tally.of((stream for _, stream in assembly.assemble(assembly.unpack(bucket))), scheme)


def _rescore(log: Log, model: Any, tools: Any, progress: OnProgress) -> list[str]:
    # Imported here because it brings in LangChain, which verifying otherwise does without.
    from seqwm_langchain.verification.rescore import rescore

    turns = [turn for stream in log.streams for turn in stream.turns[stream.inherited :]]
    total = sum(turn.probability is None and turn.prompt is not None for turn in turns)
    done = count(1)
    return rescore(
        log.streams, model, tools=tools, on_turn=lambda *_: progress("rescoring", next(done), total)
    )
