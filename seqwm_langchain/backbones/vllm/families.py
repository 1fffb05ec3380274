"""Where in a draft a call's name stands, and what follows it."""

import re
from typing import Any, NamedTuple

from seqwm_langchain.core.families import BARE, JSON_NAME, MARKED
from seqwm_langchain.core.families import Family as Family
from seqwm_langchain.core.families import read_arguments as read_arguments
from seqwm_langchain.core.families import read_calls as read_calls

_END_OF_REASONING = re.compile(r"</think>|\[/THINK\]|<channel\|>|<\|(?:end|eom)\w*\|>")
_BRACKET = re.compile(r"[\[{]")


class Place(NamedTuple):
    """Where a call's opening starts, and where its name starts and ends."""

    family: Family
    opening: int
    start: int
    end: int


def locate(text: str, name: str) -> Place | None:
    """Find the first call in a draft, provided that it calls `name`."""
    answer = reasoning.end() if (reasoning := _END_OF_REASONING.search(text)) else 0
    # The marker may end the turn or be part of an argument, so that the call comes before it. But
    # if the name follows it, an earlier call is one that the reasoning only quotes.
    for begin in (answer, 0) if answer and name not in text[answer:] else (answer,):
        found = [(m, family) for family in MARKED if (m := family.opening.search(text, begin))]
        bracket = None if found else _BRACKET.search(text, begin)
        # Some formats choose the tool in a header of their own, and only repeat it in the JSON.
        if bracket and f"{name}<" not in text[begin : bracket.start()]:
            found = [(m, f) for f in BARE if (m := f.opening.match(text, bracket.start()))]
        if found:
            match, family = min(found, key=lambda each: each[0].start())
            closed = tuple(name + closing[0] for closing in family.closings)
            if not text.startswith(closed, match.end()):
                return None
            return Place(family, match.start(), match.end(), match.end() + len(name))
    return None


def read_opening(text: str) -> dict[str, Any] | None:
    """The JSON object that `text` breaks off in, as far as it goes. `None` if it is malformed."""
    import jiter  # It comes with OpenAI's SDK.

    try:
        opening = text[text.index("{") :].rstrip("\ufffd").encode()
        return dict(jiter.from_json(opening, partial_mode="trailing-strings"))
    except ValueError:
        return None


def calls_again(family: Family, text: str) -> bool:
    """Whether a further call opens in `text`, which follows the name of a turn's first one."""
    further = r"\)\s*,\s*[\w.-]+\(" if family.name == "pythonic" else family.opening.pattern
    return bool(re.search(f"{further}|{JSON_NAME}" if family.bridge else further, text))
