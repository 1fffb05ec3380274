"""Noticing an agent that goes on running while nothing that it does carries the mark."""

import math
import time
from collections import Counter

_PATIENCE = 20
# Sure turns are common, and so are calls with no tools beside an agent that is marked.
_LONG_PATIENCE = 200
_OFTEN_FINE = ("no_doubt", "budget", "repeated_context", "no_label")
_AS_ASKED = ("disabled", "only_recorded", "not_in_share", "shadow")

_ADVICE = {
    "structured_output": (
        'they ask for structured output. To mark it, set Watermark(also=["structured"]), or for a '
        "router offer its routes as tools with bind_tools."
    ),
    "no_tool_list": (
        "they offer the model no tools. If the agent writes its actions as text, set "
        'Watermark(also=["text"]), or give it tools with bind_tools or create_agent.'
    ),
    "budget": "`budget` is too small to pay for an extra draft. Raise it.",
    "repeated_context": (
        "they repeat earlier requests or calls, and the key settles each context once. Their fresh "
        "draws count only with `seqwm verify --against`. Try the mark on varied requests."
    ),
    "no_label": "`label` gave None for their runs. Check that it finds the tenant in the config.",
    "no_call": (
        "the model answered in text and called no tool. If its calls appear in that text, turn "
        'on tool calling at the server. To mark the text, set Watermark(also=["text"]).'
    ),
    "no_doubt": (
        "the model was sure of every call, so the key had nothing to pick. Raise its "
        "temperature, or set Watermark(temperature=0.7)."
    ),
    "one_tool": (
        "there is one tool to call, and only the choice of tool is marked. Use the default "
        "Scheme() and `samples` above 1, which mark the arguments too."
    ),
    "excluded": "they called excluded tools. Take some out of Watermark(exclude=...).",
    "two_marks": "another Watermark had them first, and a step is marked only once. Use one.",
    "bootstrap": "this scheme skips each conversation's first calls. Use the default Scheme().",
    "several_answers": "they ask for several answers. Leave the model's `n` at 1.",
    "text_streamed": (
        "their text had streamed before the call began. Set disable_streaming='tool_calling' on "
        "the model."
    ),
    "cut_short": "the answers ran out of tokens. Raise the model's max_tokens.",
    "slow_draft": "the model took too long. Raise SampledBackbone's `timeout`.",
}
_ADVICE["forced"] = _ADVICE["one_tool"]
_NO_MODEL = (
    f"{_PATIENCE} runs have ended, and no call to a LangChain chat model was seen in them. If the "
    "model runs in a thread of your own, or in a chain with callbacks of its own, wrap the model "
    "itself. Without one, use mark.episode()."
)
_OTHERWISE = 'their reason is {!r}. See "Why a step is unmarked" in docs/agents.md.'


class Silence:
    """Counts the model calls since the last one that left evidence. The caller holds a lock."""

    def __init__(self) -> None:
        self._causes: Counter[str] = Counter()
        self._ever_marked = self._ever_in_doubt = False
        self._last_counted = -math.inf
        self._runs_without_a_model: int | None = 0

    def run_ended(self) -> tuple[str, str] | None:
        """Note the end of a run. Returns a cause and advice if no run has ever called a model."""
        if self._runs_without_a_model is None:
            return None
        self._runs_without_a_model += 1
        return ("no_model", _NO_MODEL) if self._runs_without_a_model == _PATIENCE else None

    def end(self) -> None:
        """Note a call that left evidence."""
        self._causes.clear()
        self._ever_marked, self._runs_without_a_model = True, None

    def note_doubt(self) -> None:
        """Note a call whose drafts differed, whether or not the key chose among them."""
        self._ever_in_doubt = True

    def extend(self, cause: str, began: float | None = None) -> tuple[str, str] | None:
        """Note a call that left none. Once there are too many, returns their cause and advice.

        Calls that were under way together count as one: in a burst of conversations, all may be
        at an unmarked node at the same moment.
        """
        self._runs_without_a_model = None
        if cause in _AS_ASKED or (began is not None and began < self._last_counted):
            return None
        self._last_counted = time.monotonic()
        if cause == "no_doubt" and self._ever_in_doubt:
            if self._ever_marked:  # The mark is at work, and only waits for the next doubt.
                self._causes.clear()
            return None
        self._causes[cause] += 1
        # A text answer ends every conversation, so it is the cause only where there is no other.
        causes = [name for name, _ in self._causes.most_common() if name != "no_call"]
        cause, count = next(iter(causes), "no_call"), self._causes.total()
        if count < (_LONG_PATIENCE if self._ever_marked or cause in _OFTEN_FINE else _PATIENCE):
            return None
        self._causes.clear()
        advice = _ADVICE.get(cause) or _OTHERWISE.format(cause)
        return cause, f"The last {count} model calls left no mark: {advice}"
