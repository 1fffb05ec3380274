"""Running the demo and showing its three verdicts."""

import json
import random
import shlex
import tempfile
from collections.abc import Iterable
from pathlib import Path

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage, ToolCall, convert_to_openai_messages
from rich import box
from rich.table import Table
from rich.text import Text

from seqwm_langchain import Key, Result, Watermark
from seqwm_langchain.backbones.loading import load_model
from seqwm_langchain.cli import terminal
from seqwm_langchain.cli.demo.agent import calls_in, conversations
from seqwm_langchain.cli.demo.travel import TOOLS, requests
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.verification.verify import verify

_CALLS = 36
_ALPHA = 0.001
_SHOWN_REQUESTS = 3
_KEY, _MARKED, _UNMARKED = _FILES = "demo.key", "marked.jsonl", "unmarked.jsonl"
_HEADINGS = {
    "marked": "Marked agent,\nright key",
    "wrong_key": "Marked agent,\nwrong key",
    "unmarked": "Unmarked agent,\nright key",
}


def run(
    model: str | None, base_url: str | None, calls: int | None, out: Path | None, as_json: bool
) -> int:
    """Return 0 if the marked agent is detected and neither control is, else 1."""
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
    return int(detected != ["marked"])


def _verdicts(chat: BaseChatModel, calls: int, folder: Path) -> dict[str, Result]:
    key, trace, transcript = Key.generate(), folder / _MARKED, folder / _UNMARKED
    key.save(folder / _KEY)
    mark = Watermark(key, trace=trace)
    seed = random.getrandbits(64)

    marked = conversations(chat, mark, requests(random.Random(seed)), calls)
    _watch("Marked agent", marked, calls)
    plain = conversations(chat, None, requests(random.Random(seed)), calls)
    with transcript.open("w") as file:
        for messages in _watch("Unmarked agent", plain, calls):
            print(json.dumps({"messages": convert_to_openai_messages(messages)}), file=file)

    with terminal.progress() as on_progress:
        return {
            "marked": verify(trace, key, alpha=_ALPHA),
            "wrong_key": verify(trace, Key.generate(), alpha=_ALPHA),
            # With the model's probabilities, this control gets as sharp a test as the others.
            "unmarked": verify(
                transcript, key, alpha=_ALPHA, rescore=chat, tools=TOOLS, on_progress=on_progress
            ),
        }


def _settled(trace: Path) -> str:
    """How often each draw had a doubt to settle."""
    draws = [json.loads(line)["draws"] or {} for line in trace.read_text().splitlines()]
    tool, call = (sum(len(each.get(kind, ())) > 1 for each in draws) for kind in ("tool", "call"))
    return f"In {len(draws)} turns the key picked the tool {tool} times, and the arguments {call}."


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


def _show(results: dict[str, Result], detected: list[str], out: Path | None) -> None:
    table = Table("", *(_HEADINGS[name] for name in results), box=box.SIMPLE_HEAD)
    columns = results.values()
    table.add_row("Verdict", *(terminal.verdict_text(result.verdict) for result in columns))
    table.add_row("p-value", *(terminal.format_p(result.p_value) for result in columns))
    table.add_row("z", *(f"{result.z:.1f}" for result in columns))
    table.add_row("Tool calls", *(str(result.calls) for result in columns))
    terminal.stdout.print(table)
    terminal.stdout.print(
        "The p-value is the chance that a log made without the key looks this marked.\n"
        f"At {_ALPHA} or less the mark counts as detected."
    )
    if "marked" not in detected:
        advice = "The mark needs more calls with this model. Run again with a higher --calls."
        terminal.stdout.print(Text(advice, "yellow"))
    if set(detected) - {"marked"}:
        chance = (
            f"A control was detected. Each is by chance, at most once in {1 / _ALPHA:.0f} runs."
        )
        terminal.stdout.print(Text(chance, "yellow"))
    if out:
        trace, key = (terminal.safe(shlex.quote(str(out / name))) for name in (_MARKED, _KEY))
        again = f"Next: seqwm verify {trace} --key-file {key} --report report.html"
    else:
        again = "To keep the key and the logs, add --out FOLDER."
    terminal.stdout.print(again, soft_wrap=True)
