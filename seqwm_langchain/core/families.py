"""How model families write a tool call. The vLLM backbone and the log reader both go by this."""

import re
from typing import Any, NamedTuple

from seqwm_langchain.core.literals import json_value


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


JSON_NAME = r'\{\s*(?:"type"\s*:\s*"function"\s*,\s*)?"name"\s*:\s*"'
_QUOTE = ('",',)
_ARGUMENTS = '", "arguments":'
_TO_FUNCTION = r" ?to=functions\."

# Where two match at the same place, the first listed is meant.
MARKED = (
    _family("hermes", rf"<tool_call>\s*{JSON_NAME}", _QUOTE, _ARGUMENTS, "}\n</tool_call>"),
    _family("smollm2", rf"<tool_call>\s*\[\s*{JSON_NAME}", _QUOTE, _ARGUMENTS, "}"),
    _family("qwen3-coder", r"(?:<tool_call>\s*)?<function=", (">\n", ">")),
    _family("glm", r"<tool_call>\s*(?=\w)", ("\n", "<arg_key>", "</tool_call>")),
    _family("gemma4", r"<\|tool_call>call:", ("{", "{}"), None, "", True),
    _family("mistral-json", rf"\[TOOL_CALLS\]\s*\[\s*{JSON_NAME}", _QUOTE, _ARGUMENTS, "}"),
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
BARE = (
    _family("xlam", rf'(?:\[\s*)?{JSON_NAME}(?=[\w.-]+",\s*"arguments")', _QUOTE, _ARGUMENTS, "}"),
    _family("llama-json", rf"(?:\[\s*)?{JSON_NAME}", _QUOTE, '", "parameters":', "}"),
    _family("pythonic", r"\[\s*(?=[\w.-]+\()", ("(", "()"), None, "", True),
)
_END_OF_TURN = re.compile(r"[\s\]]*+(?:<[^<>]*+>\s*+)*+")


def read_calls(family: Family, name: str, text: str) -> list[tuple[str, dict[str, Any]]]:
    """The calls in the rest of a turn, from the end of `name`. None, unless all of it is sound."""
    ending = re.compile("".join(rf"\s*{re.escape(part)}" for part in family.ending.split()))
    further = re.compile(rf"[\s,;]*(?:{family.opening.pattern}|{JSON_NAME})(?P<name>[\w.-]+)")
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
    start = text.find("{", position)
    return json_value(text, start, strict=True) if start >= 0 else None
