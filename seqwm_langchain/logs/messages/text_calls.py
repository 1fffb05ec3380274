"""Calls and turns that are written into text, in the markup of a chat template."""

import json
import re
from contextlib import suppress
from typing import Any

from seqwm_langchain.logs.messages import reprs
from seqwm_langchain.logs.messages.strays import strays_in
from seqwm_langchain.logs.messages.values import INVALID, Fields, decoded, is_name, parsed_json
from seqwm_langchain.logs.problems import TEXT_ACTIONS, UNKNOWN_SHAPE

UNREAD = "seqwm_unread"
"""The field of a stand-in for a call that cannot be read. It holds the reason."""
MARKUP = re.compile(
    r"<tool_?calls?[ >]|<function[=_c]|\[TOOL_CALLS\]|<invoke name=|<[|｜]tool.call",  # noqa: RUF001
    re.I,
)

_MARK = re.compile(
    r"<(?P<thought>think|thinking|scratch_pad)>(?:.*?</(?P=thought)>)?|(?P<ended></think>)"
    r"|`</?tool_call>`|<function=(?P<function>[^>\s]+)>(?P<inside>.*?)(?:</function>|\Z)"
    r"|<(?P<tag>tool_?calls?|function_?calls?)(?: name=\"(?P<name>[^\"]+)\"[^>]*)?>"
    r"|(?P<listed>\[TOOL_CALLS\])(?:(?P<tool>[\w.-]+)(?:\[CALL_ID\]\w+)?\[ARGS\])?",
    re.S | re.I,
)
_PARAMETER = re.compile(r"<parameter=([^>]+)>\n?(.*?)\n?</parameter>", re.S)
_KEYED = re.compile(r"<arg_key>(.*?)</arg_key>\s*<arg_value>(.*?)</arg_value>", re.S)  # GLM.
_QUOTED_ARGUMENTS = re.compile(r"(\"arguments\":\s*)'(.*)'(\s*\})$", re.S)  # Glaive's spelling.
_OTHER_MARKUP = re.compile(
    r"<[|｜](tool.calls?.(section.)?begin|python_tag|action_start|tool_call)|to=functions\."  # noqa: RUF001
    r"|<invoke name=|<use_mcp_tool>|<tool_use>|<execute(_\w+)?>|```tool_(code|call)|ToolCall\("
    r"|<\w+[_:](tool|function)_?calls?>"
    r"|(^|>|```json)[\s\[]{0,40}\{\s*['\"](name|tool|tool_name|function|action)['\"]:"
    r"\s*['\"][^'\"]+['\"],\s*['\"](arguments|args|action_input|parameters)['\"]:"
    r"(?!\s*\{\s*['\"](type['\"]:\s*['\"]object|properties))",
    re.M,
)
_SIGNS = re.compile(r"[<{]|```|functions\.|ToolCall|TOOL_CALLS|Action|\)\]")
_REACT = re.compile(
    r"^\W{0,2}Action(?: \d+)?\W{0,2}:.*(?:\s+\W{0,2}Action Input|\w\[.*\]$)"
    r"|\ATHOUGHT:[\s\S]*^```\w*(bash|command)",  # mini-swe-agent.
    re.M,
)
_BLOCK_TYPES = ("function", "tool_use", "tool_call", "function_call", "tool-call")
_TURN = re.compile(
    r"<\|(?:im_start|start_header_id)\|>(\w+)(?:\n|<\|end_header_id\|>)"
    r"|^(USER|ASSISTANT|FUNCTION RESPONSE): ",
    re.M,
)
_END_OF_TURN = re.compile(r"<\|(?:im_end|eot_id|eom_id)\|>")
_SPACE = re.compile(r"\s*")
_decode = json.JSONDecoder(strict=False).raw_decode


def calls_in_text(text: str) -> list[Any]:
    """The calls in an assistant's text, each as fields, or as a stand-in."""
    if not _SIGNS.search(text):
        return []
    if text.lstrip().startswith(("[", "{")) and (calls := _whole_text(text.strip())):
        return calls
    calls, said = _marked_up(text)
    if calls or (said != text.strip() and (calls := _whole_text(said))):
        return calls
    if _OTHER_MARKUP.search(said):
        return [{UNREAD: UNKNOWN_SHAPE}]
    return [{UNREAD: TEXT_ACTIONS}] if _REACT.search(said) else []


def calls_in_turn(content: Any) -> list[Any]:
    """The calls in a turn or a field whose name says that it holds nothing else."""
    if isinstance(content, str):
        content = content.strip().removeprefix("Calling tools:")  # smolagents.
        if not isinstance(value := decoded(content), str):
            return _spelled(value.get("tool_calls", value) if isinstance(value, dict) else value)
        calls, content = _marked_up(content)
        if calls:
            return calls
    return _spelled(content)


def rendered_turns(text: str) -> list[tuple[str, str]]:
    """The roles and texts of a conversation that a template has rendered, if `text` is one."""
    start, *parts = _TURN.split(text)
    if start.strip() and not start.startswith(("SYSTEM", "<")):
        return []
    turns = [
        (tagged or plain.replace("FUNCTION RESPONSE", "tool"), _END_OF_TURN.split(said)[0].strip())
        for tagged, plain, said in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    ]
    return [turn for turn in turns if turn[1]]


def _whole_text(text: str) -> list[Any]:
    """Content blocks that a tracer turned into text, or an answer that is nothing but calls."""
    if not text.startswith(("[", "{")) or text.startswith("[TOOL_CALLS]"):
        return []
    if text.endswith(")]"):
        is_like = re.match(r"\[[^\]\n]{1,100}\(\s*(\)|\w+=)", text)
        return reprs.call_list(text) or [{UNREAD: UNKNOWN_SHAPE}] * bool(is_like)
    if not (strays := list(strays_in(text))):
        return []
    value = decoded(text)
    if isinstance(value, dict) and isinstance(value.get("tool_calls"), list):
        return list(value["tool_calls"])
    if isinstance(value, str) and MARKUP.search(text):
        return []
    blocks = [each for each in _spelled(value) if isinstance(each, dict)]
    calls = [
        b.get("toolUse") or b for b in blocks if "toolUse" in b or b.get("type") in _BLOCK_TYPES
    ]
    return calls or [{UNREAD: UNKNOWN_SHAPE}] * len(strays)


def _marked_up(text: str) -> tuple[list[Any], str]:
    """The calls that markup sets off, and the text without them and the model's thoughts."""
    calls: list[Any] = []
    said, at = "", 0
    while mark := _MARK.search(text, at):
        said, at = said + text[at : mark.start()], mark.end()
        if mark["ended"]:  # The template opened the thought, so all that came before was one.
            calls, said = [], ""
        elif mark["function"]:
            calls.append(_function(mark["function"], mark["inside"], _PARAMETER))
        elif mark["tag"] or mark["listed"]:
            found, at = _after_mark(mark, text)
            calls += found
    return calls, (said + text[at:]).strip()


def _after_mark(mark: re.Match[str], text: str) -> tuple[list[Any], int]:
    """The calls that follow an opening tag, and where they end."""
    name, start = mark["name"] or mark["tool"], mark.end()
    values, end = _json_values(text, start)  # Their arguments may hold any markup.
    if values:
        calls = [call for value in values for call in _spelled(value)]
        return [{"name": name, "arguments": values[0]}] if name else calls, end
    closing = re.compile(rf"(</{mark['tag']}>)|<\|endoftext\|>|(?=<{mark['tag']}>)|\Z")
    closed: Any = closing.search(text, start)
    body = text[start : closed.start()].strip()
    if name:
        return [{"name": name, "arguments": body}], closed.end()
    is_mention = not body.startswith(("{", "[", "`", "\\n")) and not closed[1]
    if not body or is_mention or body.startswith(("<function=", "<tool_call")):
        return [], start
    tool, keyed, _ = body.partition("<arg_key>")
    if is_name(tool.strip()) and (keyed or body.isidentifier()):
        return [_function(tool.strip(), body, _KEYED)], closed.end()
    return _spelled(body), closed.end()


def _json_values(text: str, at: int) -> tuple[list[Any], int]:
    """The objects and arrays that stand back to back from `at` on, and where they end."""
    values = []
    with suppress(ValueError):
        while text.startswith(("{", "["), start := _SPACE.match(text, at).end()):  # type: ignore[union-attr]
            value, at = _decode(text, start)
            values.append(value)
    is_cut = text.startswith(("{", ","), _SPACE.match(text, at).end())  # type: ignore[union-attr]
    return [] if is_cut else values, at


def _function(name: str, inside: str, parameter: re.Pattern[str]) -> Fields:
    if inside.lstrip().startswith("{"):
        return {"name": name, "arguments": inside}
    arguments = dict(parameter.findall(inside))
    # The markup does not say whether 7 is a number or text, and no digest beats a wrong one.
    is_plain = all(parsed_json(value) is INVALID for value in arguments.values())
    return {"name": name, "arguments": arguments} if is_plain else {"name": name}


def _spelled(body: Any) -> list[Any]:
    """One call or several, as JSON, or as Python prints or calls it."""
    if isinstance(body, str):
        text = body.strip().removeprefix("```json").strip("`")
        text = text.removeprefix("\\n").removesuffix("\\n").strip()
        listed = text if text.startswith("[") else "[" + text.replace(")\n", "),") + "]"
        body = listed.endswith(")]") and reprs.call_list(listed)
        body = body or decoded(_QUOTED_ARGUMENTS.sub(r"\1\2\3", text))
        if isinstance(body, str):
            body = [decoded(line) for line in text.splitlines() if line.strip()]
            if not all(isinstance(line, dict) for line in body):
                body = None
    calls = [body] if isinstance(body, dict) else body
    return calls if calls and isinstance(calls, list) else [{UNREAD: UNKNOWN_SHAPE}]
