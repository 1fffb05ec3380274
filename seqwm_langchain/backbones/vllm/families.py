"""How model families write a tool call, and where in a draft its name stands."""

import json
import re
from typing import Any, NamedTuple


class Family(NamedTuple):
    """One way to write a call.

    Attributes:
        opening: Matches the text up to the name.
        closings: What can follow the name directly.
        bridge: The text from the name to its arguments, if those are JSON.
        ending: The text that follows such arguments.
        keywords: Whether a parameter's name follows the first closing, and may share its token.
    """

    name: str
    opening: re.Pattern[str]
    closings: tuple[str, ...]
    bridge: str | None = None
    ending: str = ""
    keywords: bool = False


def _family(name: str, opening: str, *rest: Any) -> Family:
    return Family(name, re.compile(opening), *rest)


_JSON_NAME = r'\{\s*(?:"type"\s*:\s*"function"\s*,\s*)?"name"\s*:\s*"'
_QUOTE = ('",',)
_ARGUMENTS = '", "arguments":'
_TO_FUNCTION = r" ?to=functions\."

# Where two match at the same place, the first listed is meant.
_MARKED = (
    _family("hermes", rf"<tool_call>\s*{_JSON_NAME}", _QUOTE, _ARGUMENTS, "}\n</tool_call>"),
    _family("qwen3-coder", r"(?:<tool_call>\s*)?<function=", (">\n", ">")),
    _family("glm", r"<tool_call>\s*(?=\w)", ("\n", "<arg_key>", "</tool_call>")),
    _family("gemma4", r"<\|tool_call>call:", ("{", "{}"), None, "", True),
    _family("mistral-json", rf"\[TOOL_CALLS\]\s*\[\s*{_JSON_NAME}", _QUOTE, _ARGUMENTS, "}"),
    _family("mistral", r"\[TOOL_CALLS\](?=\w)", ("[ARGS]", "[CALL_ID]", '{"'), "[ARGS]"),
    _family(
        "gpt-oss",
        rf"<\|channel\|>\w+{_TO_FUNCTION}",
        (" ", " json", " code", "<|constrain|>", "<|message|>"),
        " <|constrain|>json<|message|>",
    ),
    _family(
        "gpt-oss",
        rf"(?:(?<=assistant)|^){_TO_FUNCTION}",
        ("<|channel|>",),
        "<|channel|>commentary json<|message|>",
    ),
)
# These have no marker of their own, so they count only at the answer's first bracket.
_BARE = (
    _family("llama-json", rf"(?:\[\s*)?{_JSON_NAME}", _QUOTE, '", "parameters":', "}"),
    _family("pythonic", r"\[\s*(?=[\w.-]+\()", ("(", "()"), None, "", True),
)
_END_OF_REASONING = re.compile(r"</think>|\[/THINK\]|<channel\|>|<\|(?:end|eom)\w*\|>")
_BRACKET = re.compile(r"[\[{]")
_END_OF_TURN = re.compile(r"[\s\]]*(?:<[^<>]*>\s*)*")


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
        found = [(m, family) for family in _MARKED if (m := family.opening.search(text, begin))]
        bracket = None if found else _BRACKET.search(text, begin)
        # Some formats choose the tool in a header of their own, and only repeat it in the JSON.
        if bracket and f"{name}<" not in text[begin : bracket.start()]:
            found = [(m, f) for f in _BARE if (m := f.opening.match(text, bracket.start()))]
        if found:
            match, family = min(found, key=lambda each: each[0].start())
            closed = tuple(name + closing[0] for closing in family.closings)
            if not text.startswith(closed, match.end()):
                return None
            return Place(family, match.start(), match.end(), match.end() + len(name))
    return None


def read_calls(family: Family, name: str, text: str) -> list[tuple[str, dict[str, Any]]]:
    """The calls in the rest of a turn, from the end of `name`. None, unless all of it is sound."""
    ending = re.compile("".join(rf"\s*{re.escape(part)}" for part in family.ending.split()))
    further = re.compile(rf"[\s,;]*(?:{family.opening.pattern}|{_JSON_NAME})(?P<name>[\w.-]+)")
    calls, position = [], 0
    while (found := read_arguments(text, position)) and (end := ending.match(text, found[1])):
        calls.append((name, found[0]))
        if _END_OF_TURN.fullmatch(text, end.end()):
            return calls
        if not (match := further.match(text, end.end())):
            break
        name, position = match["name"], match.end()
    return []


def read_arguments(text: str, position: int = 0) -> tuple[dict[str, Any], int] | None:
    """The next JSON object in `text` and where it ends, if it is whole."""
    try:
        return json.JSONDecoder().raw_decode(text, text.index("{", position))
    except (ValueError, RecursionError):
        return None
