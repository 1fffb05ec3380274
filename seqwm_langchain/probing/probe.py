"""`probe`: whether a model learnt from the calls that our agent served."""

import logging
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice
from typing import Any

from seqwm_langchain.core.errors import InputError
from seqwm_langchain.core.key import Key
from seqwm_langchain.core.secrecy import hides_keys
from seqwm_langchain.detection.result import Result
from seqwm_langchain.logs.log import Input
from seqwm_langchain.matching.draws import Trace, read_trace
from seqwm_langchain.probing.conversations import Conversations
from seqwm_langchain.probing.local import LocalScorer
from seqwm_langchain.probing.losses import Scorer
from seqwm_langchain.probing.resume import Answers
from seqwm_langchain.probing.run import Question, Run, Suspect, questions
from seqwm_langchain.probing.servers import ChatAPI, ServedScorer, Server
from seqwm_langchain.probing.suspects import ByAnswers, ByLosses
from seqwm_langchain.verification import options

_Name = str | os.PathLike[str]
_LOGGER = logging.getLogger("seqwm_langchain")
_NO_DRAFTS = (
    "Our trace holds only the digests of its drafts, and a model can only be tested on their "
    "text.\nMark with Watermark(trace=..., keep_drafts=True), and give that trace: stamps and "
    "exports never hold drafts."
)


@hides_keys
def probe(
    model: _Name,
    key: Key | Iterable[Key],
    *,
    against: Any,
    base_url: str | None = None,
    own_server: bool = False,
    reference: _Name | None = None,
    reference_url: str | None = None,
    conversations: Any = None,
    tools: Any = None,
    alpha: float = 0.01,
    max_turns: int = 1000,
    since: datetime | None = None,
    max_tokens: int = 1024,
    among: Iterable[str] | None = None,
    beacon: str | None = None,
    resume: _Name | None = None,
    skip_damaged: bool = False,
    on_notice: Callable[[str], object] = _LOGGER.warning,
    on_progress: Callable[[str, int, int | None], object] | None = None,
    on_inputs: Callable[[list[Input]], object] | None = None,
) -> Result:
    """Test whether a model prefers the calls that we served to the drafts that lost.

    `detected` means that it learnt from calls that we served, by whatever route.

    Args:
        model: A Hugging Face model or folder to run here, or a model's name at `base_url`.
        key: The key that marked the trace, or several.
        against: Our traces, written with `keep_drafts=True`: paths, folders or globs.
        base_url: An OpenAI-style chat API, with its key in SEQWM_PROBE_API_KEY. It is sent our
            users' requests, and no draft.
        own_server: The servers are our own vLLM, with their key in VLLM_API_KEY. They are sent
            every draft, for its loss.
        reference: A model whose loss is subtracted, such as the suspect's base.
        reference_url: The server of `reference`. Without it, that model runs here.
        conversations: Our LangSmith export or transcripts, to show each turn's real conversation.
        tools: The agent's tools, where `conversations` do not define them.
        alpha: The highest chance of a false detection. The probe stops once it is reached.
        max_turns: The most turns to probe, from the earliest on.
        since: Leave out the turns before this time, which is in UTC unless it says otherwise.
        max_tokens: The longest answer to ask of a chat API.
        among: Labels. Each `key.derive(label)` is tested, and the result names the source.
        beacon: The public randomness that the marking key was derived with, if any.
        resume: A file that keeps the models' answers, so that another run does not ask again.
        skip_damaged: Skip unreadable records with a warning, instead of raising.
        on_notice: Called with what a chat API is about to be sent. Raise in it to send nothing.
        on_progress: Called with the stage `probing`, the turns done, and the most there will be.
        on_inputs: Called with the files that were read, and their hashes.

    Raises:
        InputError: A setting or the trace cannot be used, or the model takes none of the turns.
        SeqWMError: A server fails, or keeps limiting our requests.
    """
    # 1. Refuse bad settings and traces before a model is loaded or sent anything.
    options.check(None, alpha)
    keys = options.candidates(key, among, beacon)
    _check(model, base_url, own_server, reference, reference_url)
    for name, value in (("max_turns", max_turns), ("max_tokens", max_tokens)):
        if type(value) is not int or value < 1:
            raise InputError(f"`{name}` must be a whole number from 1 up, not {value!r}.")
    trace = read_trace(against, keys, skip_damaged=skip_damaged)
    if since is not None:
        _leave_out_before(since, trace)
    if not any(draw.kept for draw in trace.draws):
        raise InputError(_NO_DRAFTS)

    # 2. Fix the turns and their order, without a look at any winner.
    asking = base_url is not None and not own_server
    prompts = Conversations(conversations, tools, skip_damaged=skip_damaged)
    todo = list(islice(questions(trace, prompts, asking=asking), max_turns))
    if not todo:
        raise InputError("Our trace holds no request to ask. Give our logs with --conversations.")
    if on_inputs:
        on_inputs([*trace.inputs, *prompts.inputs])
    trace.warnings += prompts.warnings
    if conversations is not None and (alone := sum(each.real is None for each in todo)):
        trace.warnings.append(
            f"The conversations lack {alone:,} of the {len(todo):,} turns, or differ there with no "
            "stamp to tell them apart. Those have only their request. If conversations were picked "
            "by how they went, the p-value does not hold."
        )

    # 3. Bet on each turn, until alpha is reached.
    answers = Answers(resume)
    with ExitStack() as stack:

        def server(url: str, variable: str = "VLLM_API_KEY") -> Server:
            return stack.enter_context(closing(Server(url, variable)))

        def scorer(name: _Name, url: str | None) -> Scorer:
            return LocalScorer(name) if url is None else ServedScorer(server(url), os.fspath(name))

        suspect: Suspect
        if base_url is not None and asking:
            theirs = server(base_url, "SEQWM_PROBE_API_KEY")
            suspect = ByAnswers(ChatAPI(theirs, os.fspath(model), max_tokens), answers)
            if unpaid := [each for each in todo if not suspect.is_saved(each.prompt)]:
                on_notice(_notice(unpaid, theirs.url))
        else:
            own = scorer(model, base_url)
            base = None if reference is None else scorer(reference, reference_url)
            if base and base.identity == own.identity:
                raise InputError("The reference is the model itself. Give its base, or none.")
            suspect = ByLosses(own, base, answers)
        progress = on_progress or (lambda *_: None)
        progress("probing", 0, len(todo))
        run = Run(suspect, trace, keys, alpha)
        result = run.through(todo, lambda done: progress("probing", done, len(todo)))
    if answers.reused:
        reused = (
            f"Took {answers.reused:,} answers from {answers.path}. If the model has changed since, "
            "delete that file and probe again."
        )
        result = replace(result, warnings=(*result.warnings, reused))
    return result


def _check(
    model: object, base_url: object, own_server: bool, reference: object, reference_url: object
) -> None:
    for name in (model,) if reference is None else (model, reference):
        if not isinstance(name, str | os.PathLike) or not os.fspath(name):
            raise InputError(
                "A model must be given by its name or folder, such as 'Qwen/Qwen3-4B'. For one on "
                "a server, add `base_url`."
            )
    if type(own_server) is not bool:
        raise InputError("`own_server` must be True or False.")
    if reference_url is not None and reference is None:
        raise InputError("--reference-url needs the model's name. Add --reference NAME.")
    if own_server and base_url is None and reference_url is None:
        raise InputError("--own-server needs the server's address. Add --base-url URL.")
    if reference is not None and not own_server and (base_url, reference_url) != (None, None):
        raise InputError(
            "A reference needs losses, and for those a server must be sent our losing drafts.\n"
            "Add --own-server if the server is yours. For a suspect's API, leave --reference out."
        )


def _leave_out_before(since: datetime, trace: Trace) -> None:
    if not isinstance(since, datetime):
        raise InputError("`since` must be a datetime, such as datetime(2026, 1, 31).")
    since = since if since.tzinfo else since.replace(tzinfo=UTC)
    later = [draw for draw in trace.draws if draw.line.time >= since]
    if not later:
        last = f"{trace.draws[-1].line.time:%Y-%m-%d %H:%M}"
        raise InputError(f"Our trace's last draw was at {last}. Give --since an earlier time.")
    trace.left_out["too_early"] += len(trace.draws) - len(later)
    trace.draws = later


def _notice(unpaid: list[Question], url: str) -> str:
    whole = sum(each.real is not None for each in unpaid)
    notice = (
        f"This sends up to {len(unpaid):,} request{'s' * (len(unpaid) > 1)} to {url}, and shows "
        "whoever runs it our users' requests"
    )
    if whole:
        notice += f", {whole:,} of them with the system prompt, earlier calls and tool results"
    notice += ". No losing draft is sent."
    if any(each.prompt.tools for each in unpaid):
        return f"{notice} Our tools' definitions are."
    return f"{notice}\nWithout --tools or --conversations, the model is offered no tool to call."
