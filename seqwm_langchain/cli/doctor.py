"""`seqwm doctor`: tries each thing that marking needs, and says what to change."""

import math
import os
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import HumanMessage
from rich.table import Table
from rich.text import Text

from seqwm_langchain import Key, Scheme, SeqWMError
from seqwm_langchain.backbones.loading import AutoBackbone, load_model
from seqwm_langchain.calls import plan
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.calls.reply import Reply
from seqwm_langchain.cli import terminal
from seqwm_langchain.cli.demo.travel import TOOLS
from seqwm_langchain.core.decision import Decision
from seqwm_langchain.core.history import History

_REQUEST = "Look up one useful fact for my trip to Lisbon."
_RESEARCH = "Look up what to see in Lisbon."
_SEARCH = [tool for tool in TOOLS if "query" in tool.args]
_TRIES = 8
_SURE = 0.05
_ALPHA = 0.01
# The standard deviations that lie between a random key's mean score and one detected 9 times in 10.
_GAP = 4.2
_STYLES = {"ok": "green", "warning": "yellow", "failed": "bold red"}
_SERVE = "Start vLLM with --enable-auto-tool-choice and the --tool-call-parser of this model."


class Check(NamedTuple):
    """What one check found."""

    name: str
    status: Literal["ok", "warning", "failed"]
    detail: str


def run(
    key_file: Path | None,
    base_url: str | None,
    model: str | None,
    temperature: float | None,
    as_json: bool,
) -> int:
    """Return 0 if no check failed, else 1."""
    checks: list[Check] = []
    with terminal.progress() as on_progress:
        on_progress("Checking", 0, None)
        with _failing_as("Key", checks):
            checks.append(_key(key_file))
        if base_url or model:
            _check_model(checks, base_url, model, temperature)
        else:
            advice = "Not checked. Give your vLLM server: --base-url http://localhost:8000/v1"
            checks.append(Check("Model", "warning", advice))

    ready = all(check.status != "failed" for check in checks)
    if as_json:
        terminal.print_json({"ok": ready, "checks": [check._asdict() for check in checks]})
    else:
        table = Table.grid(padding=(0, 2))
        for name, status, detail in checks:
            table.add_row(Text(status, _STYLES[status]), name, Text(terminal.safe(detail)))
        table.columns[2].overflow = "fold"
        terminal.stdout.print(table)
    return int(not ready)


def _check_model(
    checks: list[Check], base_url: str | None, model: str | None, temperature: float | None
) -> None:
    """Each check needs the one before it, so the first failure is the last check."""
    with _failing_as("Server" if base_url else "Model", checks):
        chat = load_model(model, base_url, temperature=temperature)
        name = getattr(chat, "model_name", model)
        checks.append(Check("Model", "ok", f"{name}, {'served' if base_url else 'embedded'}."))
    if _last_failed(checks):
        return
    choice = 0.7 if temperature == 0 else None
    if choice:
        advice = f"At 0 nothing is marked. Pass Watermark(key, temperature={choice})."
        checks.append(Check("Temperature", "warning", advice))
    trial = _Trial(chat, choice)
    steps = {
        "Tool calling": trial.calling,
        "Probabilities": trial.names,
        "Arguments": trial.arguments,
        "Calls needed": trial.calls_needed,
        "Marking": trial.marking,
    }
    for title, step in steps.items():
        with _failing_as(title, checks):
            checks.append(Check(title, *step()))
        if _last_failed(checks):
            return


def _last_failed(checks: list[Check]) -> bool:
    return checks[-1].status == "failed"


@contextmanager
def _failing_as(name: str, checks: list[Check]) -> Iterator[None]:
    try:
        yield
    except SeqWMError as error:
        detail = " ".join(str(error).replace("Run `seqwm doctor`.", "").split())
        checks.append(Check(name, "failed", detail))
    except Exception as error:
        advice = _SERVE if name == "Tool calling" else "See the server's log."
        checks.append(Check(name, "failed", f"{type(error).__name__}: {error!s:.300} {advice}"))


def _key(path: Path | None) -> Check:
    if path is None and not os.environ.get("SEQWM_KEY"):
        advice = "Give --key-file or set SEQWM_KEY. `seqwm keygen` makes a key."
        return Check("Key", "failed", advice)
    key = Key.from_file(path) if path else Key.from_env()
    if path and sys.platform != "win32" and path.stat().st_mode & 0o077:
        return Check("Key", "warning", f"Other users can open it. Run: chmod 600 {path}")
    return Check("Key", "ok", f"Fingerprint {key.fingerprint}.")


_Finding = tuple[Literal["ok", "warning", "failed"], str]


class _Trial:
    """Steps on the model, under throwaway keys."""

    def __init__(self, chat: BaseChatModel, temperature: float | None) -> None:
        self._chat, self._temperature = chat, temperature
        self._backbone = AutoBackbone().of(chat)
        self._tool_choice: str | None = None
        self._replies: list[Reply] = []
        self._needed: dict[str, int] = {}

    def calling(self) -> _Finding:
        if calls := self._chat.bind_tools(TOOLS).invoke(_REQUEST).tool_calls:
            if calls[0]["name"] not in [tool.name for tool in TOOLS]:
                return "warning", "It called a tool that was not offered. Such steps carry no mark."
            return "ok", f"It called {calls[0]['name']}."
        self._tool_choice = "any"
        if self._chat.bind_tools(TOOLS, tool_choice="any").invoke(_REQUEST).tool_calls:
            return "warning", f"It called a tool only when it had to. {_SERVE}"
        return "failed", f"It called no tool, even when it had to. {_SERVE}"

    def names(self) -> _Finding:
        replies = self._steps(TOOLS, _REQUEST)
        if any(reply.fallback for reply in replies):
            draws = _weights(replies, "tool")
        else:
            draws = [
                [*plan.run(self._backbone.probabilities(self._call(TOOLS, _REQUEST))).values()]
            ]
        place = f"among {len(TOOLS)} tools, on a vague request"
        return self._doubt("names", draws, place, "try Watermark(temperature=1.0)")

    def arguments(self) -> _Finding:
        draws = _weights(self._steps(_SEARCH, _RESEARCH), "call")
        place = "among the sampled calls of a free-text search"
        return self._doubt("arguments", draws, place, "raise the model's temperature")

    def calls_needed(self) -> _Finding:
        if not self._needed:
            return "warning", "No estimate: the model was sure of both names and arguments."
        ways = [f"{count:,} with such doubt in {kind}" for kind, count in self._needed.items()]
        return "ok", (
            f"About {', or '.join(ways)}, to detect 9 in 10 bare transcripts at α={_ALPHA}. "
            "This is an estimate: a trace needs fewer, and a surer agent more."
        )

    def marking(self) -> _Finding:
        marked = [reply for reply in self._replies if reply.choice and not reply.choice.unmarked]
        if not marked:
            reasons = Counter(r.choice.unmarked if r.choice else "no_call" for r in self._replies)
            listed = ", ".join(f"{count} for {reason}" for reason, count in reasons.most_common())
            return "failed", f"No step was marked: {listed}. Try another --temperature or --model."
        if fallback := next((reply.fallback for reply in marked if reply.fallback), None):
            return "warning", f"The fallback took over ({fallback.reason}). {fallback}"
        if any(reply.swapped for reply in marked):
            return "ok", "The key chose a tool, and the model wrote the call to it."
        if any(len(weights) > 1 for weights in _weights(marked, "call")):
            return "ok", "The key chose among the model's calls. No change of tool came up."
        return "warning", f"The key had nothing to change in {len(marked)} steps."

    def _doubt(self, kind: str, draws: list[list[float]], place: str, advice: str) -> _Finding:
        bits = sum(map(_entropy, draws)) / max(len(draws), 1)
        found = f"{bits:.2f} bits of doubt {place}."
        if bits < _SURE:
            return "warning", f"{found} Sure {kind} carry no mark: {advice}."
        self._needed[kind] = calls_to_detect(draws)
        return "ok", found

    def _call(self, tools: list[Any], request: str) -> ModelCall:
        bound = getattr(self._chat.bind_tools(tools, tool_choice=self._tool_choice), "kwargs", {})
        messages: list[Any] = [HumanMessage(request)]
        return ModelCall(self._chat, messages, kwargs=bound, choice_temperature=self._temperature)

    def _steps(self, tools: list[Any], request: str) -> list[Reply]:
        call = self._call(tools, request)
        keys = [Key.generate() for _ in range(_TRIES)]
        decisions = [Decision(key, Scheme(), History(request), call.offered) for key in keys]
        replies = plan.run(plan.together([self._backbone.steer(call, each) for each in decisions]))
        if fault := next((reply.fault for reply in replies if reply.fault), None):
            raise fault
        self._replies += replies
        return replies


def calls_to_detect(draws: Sequence[Sequence[float]]) -> int:
    """How many calls a bare transcript needs, if their draws have such weights.

    A call scores -ln(1 - u). That has mean 1 and deviation 1 under a random key. Under the right
    one, its mean is the harmonic number of 1 / the winner's share.
    """

    def harmonic(x: float) -> float:  # But for a constant.
        return math.log(x + 0.5) + 1 / (24 * (x + 0.5) ** 2)

    shares = [share for weights in draws for share in _shares(weights)]
    gain = sum(share * (harmonic(1 / share) - harmonic(1)) for share in shares) / len(draws)
    return int(float(f"{math.ceil((_GAP / gain) ** 2):.2g}"))


def _weights(replies: list[Reply], draw: str) -> list[list[float]]:
    """Those of each step's tool draw or call draw. There are none where it had no such draw."""
    choices = [reply.choice for reply in replies if reply.choice]
    return [[weight for _, weight in getattr(each.draws, draw, None) or ()] for each in choices]


def _shares(weights: Iterable[float]) -> list[float]:
    total = sum(kept := [weight for weight in weights if weight])
    return [weight / total for weight in kept]


def _entropy(weights: Iterable[float]) -> float:
    """In bits."""
    return sum(share * math.log2(1 / share) for share in _shares(weights))
