"""`seqwm doctor`: tries each thing that marking needs, and says what to change."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import HumanMessage
from rich.table import Table
from rich.text import Text

from seqwm_langchain import Key, SeqWMError, Watermark
from seqwm_langchain.backbones.loading import AutoBackbone, load_model
from seqwm_langchain.calls import plan
from seqwm_langchain.calls.call import ModelCall
from seqwm_langchain.cli import terminal
from seqwm_langchain.cli.demo.travel import TOOLS

_REQUEST = "Look up one useful fact for my trip to Lisbon."
_TRIES = 8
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
    choice = 0.7 if temperature == 0 else None
    if choice:
        advice = f"At 0 nothing is marked. Pass Watermark(key, temperature={choice})."
        checks.append(Check("Temperature", "warning", advice))
    steps = {"Tool calling": _calling, "Probabilities": _scoring, "Marking": _marking}
    for title, step in steps.items():
        if checks[-1].status == "failed" and checks[-1].name != "Key":
            return
        with _failing_as(title, checks):
            checks.append(Check(title, *step(chat, choice)))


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


def _calling(chat: BaseChatModel, temperature: float | None) -> _Finding:
    if calls := chat.bind_tools(TOOLS).invoke(_REQUEST).tool_calls:
        if calls[0]["name"] not in [tool.name for tool in TOOLS]:
            return "warning", "It called a tool that was not offered. Such steps carry no mark."
        return "ok", f"It called {calls[0]['name']}."
    if chat.bind_tools(TOOLS, tool_choice="any").invoke(_REQUEST).tool_calls:
        return "warning", f"It called a tool only when it had to. {_SERVE}"
    return "failed", f"It called no tool, even when it had to. {_SERVE}"


def _scoring(chat: BaseChatModel, temperature: float | None) -> _Finding:
    bound = getattr(chat.bind_tools(TOOLS), "kwargs", {})
    call = ModelCall(chat, [HumanMessage(_REQUEST)], kwargs=bound, choice_temperature=temperature)
    masses = plan.run(AutoBackbone().of(chat).probabilities(call))
    bits = sum(p * math.log2(1 / p) for p in masses.values() if p)
    found = f"{bits:.2f} bits of doubt among {len(masses)} tools, on a vague request."
    if bits < 0.05:
        return "warning", f"{found} Sure steps carry no mark: try Watermark(key, temperature=1.0)."
    return "ok", found


def _marking(chat: BaseChatModel, temperature: float | None) -> _Finding:
    """Mark steps under throwaway keys until one is swapped, which tries the rewrite too."""
    marked = 0
    for _ in range(_TRIES):
        mark = Watermark(Key.generate(), temperature=temperature, on_error="raise")
        mark.wrap(chat).bind_tools(TOOLS, tool_choice="any").invoke(_REQUEST)
        if mark.stats.swapped:
            return "ok", "The key chose a tool, and the model wrote the call to it."
        marked += mark.stats.marked
    if marked:
        return "warning", f"No swap came up in {_TRIES} steps, so the rewrite was not tried."
    return "failed", "No step was marked. Pass Watermark(key, backbone=SampledBackbone())."
