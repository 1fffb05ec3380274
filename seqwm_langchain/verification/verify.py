"""Reading a log and judging it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.scheme import Scheme
from seqwm_langchain.core.secrecy import hides_keys
from seqwm_langchain.detection.evidence import Evidence
from seqwm_langchain.detection.result import Result
from seqwm_langchain.detection.verdict import judge, judge_each
from seqwm_langchain.logs.log import Log
from seqwm_langchain.logs.problems import by_reason
from seqwm_langchain.logs.read import scan
from seqwm_langchain.logs.streams import assembly
from seqwm_langchain.logs.workers import Workers
from seqwm_langchain.verification import options
from seqwm_langchain.verification.against import verify_against

OnProgress = Callable[[str, int, int | None], object]
_AGAINST = (
    "This test needs whole calls in their order. If they may have been shuffled, renamed or "
    "edited, add your own trace with --against TRACE (against=...)."
)
_SETTINGS = (
    "A bare log does not show how the agent was set up. If it had a label or a beacon, give "
    "--among or --beacon. If it had a budget or a share, only some calls are marked, and it takes "
    "far more of them than this result assumes."
)


@hides_keys
def verify(
    source: Any,
    key: Key | Iterable[Key],
    *,
    against: Any = None,
    scheme: Scheme | None = None,
    alpha: float = 0.01,
    calibration_keys: int = 1000,
    among: Iterable[str] | None = None,
    beacon: str | None = None,
    each: bool = False,
    show_matches: bool = False,
    embeddings: bool | str = False,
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
            that docs/logs.md lists. With `against`, any files, texts or objects.
        key: The key, or several, as after a rotation.
        against: Our own traces or stamped exports. The calls that they served are then looked for
            anywhere in `source`, with the drafts that lost as controls.
        scheme: Overrides the recorded scheme. A log that records none is tested with `Scheme()`.
        alpha: The highest chance of a false detection, over all keys and streams tested.
        calibration_keys: How many random keys to compare with. 0 skips that.
        among: Labels. Each `key.derive(label)` is tested, and the result names the source.
        beacon: The public random value that the agent mixed into its key.
        each: Also test each stream, and for a small marked share.
        show_matches: With `against`, put the clearest matches in `result.against.examples`. They
            quote the material and our drafts.
        embeddings: With `against`, also compare by meaning, for paraphrased calls. A string names
            another model than all-MiniLM-L6-v2. It needs the extra `embeddings`.
        rescore: A chat model that estimates the probabilities which a log with messages lacks.
        tools: For `rescore`, the agent's tools, if the log does not list them.
        skip_damaged: Skip unreadable records with a warning, instead of raising.
        executor: A `concurrent.futures.Executor` or Dask `Client` to read on. It never gets the
            key. By default a large input is read on this machine's cores.
        on_progress: Called with a stage, how much of it is done, and its total if known. The stages
            are `reading` (bytes, or runs), `rescoring` (turns), `tallying` (shares), `scoring`
            (keys), and with `against` also `matching` (turns).
        on_log: Called with what was read, streams and hashes included, which takes memory and time.

    Raises:
        InputError: A setting is invalid, or the log is damaged or holds no tool calls.
    """
    progress = on_progress or (lambda *_: None)

    # 1. Refuse bad settings before any long read.
    options.check(scheme, alpha, calibration_keys)
    keys = options.candidates(key, among, beacon)
    if (show_matches or embeddings) and against is None:
        raise InputError("--show-matches and --embeddings need --against (against=...). Add it.")
    rescoring = rescore is not None

    def keyed_test(log: Log, alpha: float, buckets: Sequence[list[bytes]] = ()) -> Result:
        if rescoring:
            log.warnings += _rescore(log, rescore, tools, progress)
        evidence = Evidence.of(log.streams, scheme)
        jobs = enumerate((partial(_evidence, bucket, scheme) for bucket in buckets), 1)
        for done, share in workers.run(jobs):
            evidence.merge(share)
            progress("tallying", done, len(buckets))
        scored = count(1)
        result = judge(
            evidence,
            keys,
            alpha=alpha,
            calibration_keys=calibration_keys,
            on_key=lambda: progress("scoring", next(scored), len(keys)),
        )
        return judge_each(result, log.streams, keys, scheme) if each else result

    # 2. Read without the key, and then apply it.
    with Workers(executor) as workers:
        if against is not None:
            result, log = verify_against(
                source, against, keys, keyed_test, workers, alpha=alpha, prompts=rescoring,
                skip_damaged=skip_damaged, show_matches=show_matches, embeddings=embeddings,
                progress=progress,
            )  # fmt: skip
        else:
            with _advising_against():
                scanned = scan(
                    source,
                    workers,
                    skip_damaged=skip_damaged,
                    prompts=rescoring,
                    hashes=on_log is not None,
                    on_bytes=partial(progress, "reading"),
                )
                scanned.require_calls()
            log, buckets = scanned.log, list(scanned.buckets.values())
            if on_log or each or rescoring:
                log, buckets = scanned.assembled(), []
            result = _with_advice(keyed_test(log, alpha, buckets), log)
    if on_log:
        on_log(log)
    return replace(result, warnings=(*log.warnings, *result.warnings))


@contextmanager
def _advising_against() -> Iterator[None]:
    """What is no log may still hold our calls."""
    try:
        yield
    except InputError as error:
        if "not a log" in str(error) or "no tool calls" in str(error):
            error.args = (f"{error}\nTo search any file for your own calls, add --against TRACE.",)
        raise


def _with_advice(result: Result, log: Log) -> Result:
    """A miss says nothing of the calls that were not read, or of edited ones."""
    if result.verdict == "detected":
        return result
    is_bare = result.scored and result.evidence != "probabilities"
    hints = result.hint, _SETTINGS if is_bare else None, _AGAINST
    result = replace(result, hint=" ".join(filter(None, hints)))
    if not log.unread or result.verdict == "inconclusive":
        return result
    reason = (
        f"The calls that were read show no mark, but the log also holds {by_reason(log.unread)}"
        ". Verify an export that shows them, or the agent's own trace."
    )
    return replace(result, verdict="inconclusive", reason=reason)


def _evidence(bucket: list[bytes], scheme: Scheme | None) -> Evidence:
    return Evidence.of(assembly.streams(bucket), scheme)


def _rescore(log: Log, model: Any, tools: Any, progress: OnProgress) -> list[str]:
    # Imported here because it brings in LangChain, which verifying otherwise does without.
    from seqwm_langchain.verification.rescore import rescore

    turns = [turn for stream in log.streams for turn in stream.turns[stream.inherited :]]
    total = sum(turn.probability is None and turn.prompt is not None for turn in turns)
    done = count(1)
    return rescore(
        log.streams, model, tools=tools, on_turn=lambda *_: progress("rescoring", next(done), total)
    )
