"""Running the demo and showing its verdicts."""

import json
import random
import shlex
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage, ToolCall, convert_to_openai_messages
from rich import box
from rich.table import Table
from rich.text import Text

from seqwm_langchain import Key, Result, Watermark
from seqwm_langchain.backbones.loading import load_model
from seqwm_langchain.cli import terminal, wording
from seqwm_langchain.cli.demo.agent import calls_in, conversations, edited
from seqwm_langchain.cli.demo.travel import TOOLS, requests
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.verification.verify import verify

_CALLS = 56
_ALPHA = 0.001
_SHOWN_REQUESTS = 3
_FILES = "demo.key", "marked.jsonl", "unmarked.jsonl", "bare.jsonl", "edited.jsonl"
_KEY, _MARKED, _UNMARKED, _BARE, _EDITED = _FILES
_OURS = ("marked", "bare", "edited")
_SHOWN = {
    "A bare log of the conversations": ("bare", "unmarked"),
    "Calls shuffled, renamed and edited": ("edited", "unmarked_edited"),
}
_HEADINGS = {
    "marked": "Marked agent,\nright key",
    "wrong_key": "Marked agent,\nwrong key",
    "unmarked": "Unmarked agent,\nright key",
}


def run(
    model: str | None, base_url: str | None, calls: int | None, out: Path | None, as_json: bool
) -> int:
    """Return 0 if the marked agent is detected and no control is, else 1."""
    if out and (out.is_file() or any((out / name).exists() for name in _FILES)):
        raise InputError(f"The demo would write over files at {out}. Give --out a new folder.")
    with terminal.progress() as on_progress:
        on_progress("Loading the model", 0, None)
        chat = load_model(model, base_url)
    with tempfile.TemporaryDirectory() as scratch:
        folder = out or Path(scratch)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make {out}: {error.strerror}. Change --out.") from error
        results = _verdicts(chat, calls or _CALLS, folder)
        settled = _settled(folder / _MARKED)

    detected = [name for name, result in results.items() if result.verdict == "detected"]
    if as_json:
        terminal.print_json({name: result.to_dict() for name, result in results.items()})
    else:
        terminal.stdout.print(f"\n{settled}")
        _show(results, detected, out)
    return int("marked" not in detected or any(name not in _OURS for name in detected))


def _verdicts(chat: BaseChatModel, calls: int, folder: Path) -> dict[str, Result]:
    key, trace, seed = Key.generate(), folder / _MARKED, random.getrandbits(64)
    key.save(folder / _KEY)
    mark = Watermark(key, trace=trace, keep_drafts=True)
    asked = partial(conversations, chat, calls=calls)
    ours = _watch("Marked agent", asked(mark, requests(random.Random(seed))), calls)
    theirs = _watch("Unmarked agent", asked(None, requests(random.Random(seed))), calls)
    for name, runs in ((_BARE, ours), (_UNMARKED, theirs)):
        _write(folder / name, ({"messages": convert_to_openai_messages(each)} for each in runs))
    _write(folder / _EDITED, edited(ours, random.Random(seed)))

    with terminal.progress() as on_progress:
        test = partial(verify, alpha=_ALPHA, on_progress=on_progress)
        results = {
            "marked": test(trace, key),
            "wrong_key": test(trace, Key.generate()),
            # A bare log lacks the model's probabilities, so the model gives them again.
            "unmarked": test(folder / _UNMARKED, key, rescore=chat, tools=TOOLS),
            "bare": test(folder / _BARE, key, rescore=chat, tools=TOOLS),
        }
        if _draws(trace, "call"):
            results["edited"] = test(folder / _EDITED, key, against=trace)
            control = edited(theirs, random.Random(seed))
            results["unmarked_edited"] = test(control, key, against=trace)
    return results


def _write(path: Path, rows: Iterable[object]) -> None:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def _draws(trace: Path, kind: str) -> int:
    """How often a draw had a doubt to settle."""
    lines = map(json.loads, trace.read_text().splitlines())
    return sum(len((line["draws"] or {}).get(kind, ())) > 1 for line in lines)


def _settled(trace: Path) -> str:
    tool, call = _draws(trace, "tool"), _draws(trace, "call")
    return f"The key picked the tool {tool} times, and the arguments {call} times."


def _watch(title: str, runs: Iterable[list[BaseMessage]], calls: int) -> list[list[BaseMessage]]:
    """Run the conversations, and show the first few."""
    done: list[list[BaseMessage]] = []
    terminal.stderr.print(f"{title}: {calls} tool calls", style="bold")
    with terminal.progress() as on_progress:
        on_progress(title, 0, calls)
        for messages in runs:
            done.append(messages)
            on_progress(title, sum(len(calls_in(each)) for each in done), calls)
            if len(done) <= _SHOWN_REQUESTS:
                made = [_shown(call) for call in calls_in(messages)]
                terminal.stderr.print(f"  {messages[0].text}")
                for call in made:
                    terminal.stderr.print(f"    {terminal.shortened(call, 72)}", style="dim")
    if len(done) > _SHOWN_REQUESTS:
        terminal.stderr.print(f"  and {len(done) - _SHOWN_REQUESTS} more requests", style="dim")
    return done


def _shown(call: ToolCall) -> str:
    return f"{call['name']}({', '.join(map(str, call['args'].values()))})"


def _cell(result: Result) -> Text:
    p_value = terminal.format_p(result.p_value)
    return Text.assemble(terminal.verdict_text(result.verdict), f"\np = {p_value}")


def _show(results: dict[str, Result], detected: list[str], out: Path | None) -> None:
    table = Table("", *_HEADINGS.values(), box=box.SIMPLE_HEAD)
    columns = [results[name] for name in _HEADINGS]
    table.add_row("Verdict", *(terminal.verdict_text(result.verdict) for result in columns))
    table.add_row("p-value", *(terminal.format_p(result.p_value) for result in columns))
    table.add_row("z", *(f"{result.z:.1f}" for result in columns))
    table.add_row("Tool calls", *(str(result.calls) for result in columns))
    terminal.stdout.print(table)
    table = Table("What a suspect shows", "Marked agent", "Unmarked agent", box=box.SIMPLE_HEAD)
    for title, names in _SHOWN.items():
        if names[0] in results:
            table.add_row(title, *(_cell(results[name]) for name in names))
    terminal.stdout.print(table)
    if "edited" in results:
        terminal.stdout.print(wording.matches(results["edited"]), soft_wrap=True)
    else:
        terminal.stdout.print(
            "This model never doubted its arguments, so edited calls show nothing."
        )
    terminal.stdout.print(
        "The p-value is the chance that a log made without the key looks this marked.\n"
        f"At {_ALPHA} or less the mark counts as detected."
    )
    if any(name in results and name not in detected for name in _OURS):
        advice = "The mark needs more calls with this model. Run again with a higher --calls."
        terminal.stdout.print(Text(advice, "yellow"))
    if set(detected) - set(_OURS):
        chance = (
            f"A control was detected. Each is by chance, at most once in {1 / _ALPHA:.0f} runs."
        )
        terminal.stdout.print(Text(chance, "yellow"))
    if out:
        trace, key, shown = (
            terminal.safe(shlex.quote(str(out / name))) for name in (_MARKED, _KEY, _EDITED)
        )
        what = f"{shown} --against {trace} --show-matches" if "edited" in results else trace
        again = f"Next: seqwm verify {what} --key-file {key} --report report.html"
    else:
        again = "To keep the key and the logs, add --out FOLDER."
    terminal.stdout.print(again, soft_wrap=True)
