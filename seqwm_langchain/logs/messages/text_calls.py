"""Calls that a model wrote into its text, in the markup of its chat template."""

import re
from typing import Any

from seqwm_langchain.logs.messages import reprs
from seqwm_langchain.logs.messages.strays import strays_in
from seqwm_langchain.logs.messages.values import INVALID, Fields, decoded, parsed_json
from seqwm_langchain.logs.problems import TEXT_ACTIONS, UNKNOWN_SHAPE

UNREAD = "seqwm_unread"
"""The field of a stand-in for a call that cannot be read. It holds the reason."""
MARKUP = re.compile(r"<tool_calls?[ >]|<function[=_c]|\[TOOL_CALLS\]|<invoke name=|<[|｜]tool.call")  # noqa: RUF001

_THOUGHT = re.compile(r"<(think|thinking|scratch_pad)>.*?</\1>|`</?tool_call>`", re.S)
_TAGGED = re.compile(
    r"<(?P<tag>tool_calls?|function_?calls?)(?: name=\"(?P<name>[^\"]+)\"[^>]*)?>"
    r"(?P<body>(?:(?!<(?P=tag)>).)*?)(?:</(?P=tag)>|<\|endoftext\|>|(?=<(?P=tag)>)|\Z)"
    r"|<function=(?P<function>[^>\s]+)>(?P<inside>.*?)(?:</function>|\Z)"
    r"|\[TOOL_CALLS\](?P<listed>.*)",
    re.S,
)
_PARAMETER = re.compile(r"<parameter=([^>]+)>\n?(.*?)\n?</parameter>", re.S)
_QUOTED_ARGUMENTS = re.compile(r"(\"arguments\":\s*)'(.*)'(\s*\})$", re.S)  # Glaive's spelling.
_OTHER_MARKUP = re.compile(
    r"<[|｜](tool.calls?.(section.)?begin|python_tag|action_start|tool_call)|to=functions\."  # noqa: RUF001
    r"|<invoke name=|<use_mcp_tool>|<tool_use>|<execute(_\w+)?>|```tool_(code|call)|ToolCall\("
)
_REACT = re.compile(r"^\W{0,2}Action(?: \d+)?\W{0,2}:.*(?:\s+\W{0,2}Action Input|\w\[.*\]$)", re.M)
_BLOCK_TYPES = ("function", "tool_use", "tool_call", "function_call", "tool-call")


def calls_in_text(text: str) -> list[Any]:
    """The calls in an assistant's text, each as fields, or as a stand-in."""
    if "<" in text:
        text = _THOUGHT.sub("", text)
    text = text.strip()
    if text.startswith(("[", "{")) and (calls := _whole_text(text)):
        return calls
    if MARKUP.search(text) and (calls := [c for m in _TAGGED.finditer(text) for c in _tagged(m)]):
        return calls
    if _OTHER_MARKUP.search(text):
        return [{UNREAD: UNKNOWN_SHAPE}]
    return [{UNREAD: TEXT_ACTIONS}] if "Action" in text and _REACT.search(text) else []


def calls_in_turn(content: Any) -> list[Any]:
    """The calls in a turn whose role says that it holds nothing else."""
    if isinstance(content, str):
        content = content.strip().removeprefix("Calling tools:")  # smolagents.
        if (calls := calls_in_text(content)) and UNREAD not in calls[0]:
            return calls
    return _spelled(content)


def _whole_text(text: str) -> list[Any]:
    """Content blocks that a tracer turned into text, or an answer that is nothing but calls."""
    if text.endswith(")]") and (calls := reprs.call_list(text)):
        return calls
    if not (strays := list(strays_in(text))):
        return []
    value = decoded(text)
    if isinstance(value, dict) and isinstance(value.get("tool_calls"), list):
        return list(value["tool_calls"])
    blocks = [each for each in _spelled(value) if isinstance(each, dict)]
    calls = [
        b.get("toolUse") or b for b in blocks if "toolUse" in b or b.get("type") in _BLOCK_TYPES
    ]
    return calls or [{UNREAD: UNKNOWN_SHAPE}] * len(strays)


def _tagged(match: re.Match[str]) -> list[Any]:
    if match["function"]:
        return [_function(match["function"], match["inside"])]
    body = (match["body"] or match["listed"] or "").strip()
    if match["name"]:
        return [{"name": match["name"], "arguments": body}]
    if body.startswith(("<function=", "<tool_call")):
        return [call for inner in _TAGGED.finditer(body) for call in _tagged(inner)]
    is_mention = not body.startswith(("{", "[", "`", "\\n")) and "</" not in match[0]
    return [] if not body or is_mention else _spelled(body)


def _function(name: str, inside: str) -> Fields:
    if inside.lstrip().startswith("{"):
        return {"name": name, "arguments": inside}
    arguments = dict(_PARAMETER.findall(inside))
    # The markup does not say whether 7 is a number or text, and no digest beats a wrong one.
    is_plain = all(parsed_json(value) is INVALID for value in arguments.values())
    return {"name": name, "arguments": arguments} if is_plain else {"name": name}


def _spelled(body: Any) -> list[Any]:
    """One call or several, as JSON or as Python prints it."""
    if isinstance(body, str):
        text = (
            body.strip().removeprefix("```json").strip("`").removeprefix("\\n").removesuffix("\\n")
        )
        body = decoded(_QUOTED_ARGUMENTS.sub(r"\1\2\3", text.strip()))
        if isinstance(body, str):
            body = [decoded(line) for line in text.splitlines() if line.strip()]
            if not all(isinstance(line, dict) for line in body):
                body = None
    calls = [body] if isinstance(body, dict) else body
    return calls if calls and isinstance(calls, list) else [{UNREAD: UNKNOWN_SHAPE}]
