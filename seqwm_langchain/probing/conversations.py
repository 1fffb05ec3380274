"""What a model is shown before a turn: the real conversation up to it, or else the request.

A conversation is found by what came before the turn. Finding it by the turn's own call, or taking
one that went on past the turn, would tell the model who won.
"""

from collections import deque
from collections.abc import Iterable
from typing import Any

from seqwm_langchain.core.actions import Action, Prompt
from seqwm_langchain.core.errors import InputError
from seqwm_langchain.logs.log import Input
from seqwm_langchain.logs.messages.prompts import tool_definitions
from seqwm_langchain.logs.read import read
from seqwm_langchain.matching.draws import Draw
from seqwm_langchain.probing.chats import with_short_ids

_COMPARED = 32  # How many of the last calls a draw knows.
_Place = tuple[str | None, str | None, int, tuple[Action, ...]]
"""The stream if stamps name it, the request's digest, how many calls came before, and the last."""


class Conversations:
    """The prompts of our own logs.

    Args:
        source: Our LangSmith export or transcripts, if any.
        tools: Tool definitions, for prompts that have none.
    """

    def __init__(self, source: Any, tools: Any, *, skip_damaged: bool = False) -> None:
        self.warnings: list[str] = []
        self.inputs: list[Input] = []
        self.tools = _definitions(tools)
        self._prompts: dict[_Place, Prompt | None] = {}
        if source is None:
            return
        log = read(source, prompts=True, skip_damaged=skip_damaged)
        self.warnings, self.inputs = log.warnings, log.inputs
        for stream in log.streams:
            position, before = 0, deque[Action](maxlen=_COMPARED)
            for turn in stream.turns:
                if turn.after_gap:
                    break
                if turn.prompt and (messages := _before_the_answer(turn.prompt.messages)):
                    name = stream.id.partition(" (fork ")[0] if turn.scheme else None
                    place = name, stream.request, position, tuple(before)
                    self._note(place, Prompt(messages, turn.prompt.tools))
                position += len(turn.calls)
                before += turn.calls
        if not self._prompts:
            raise InputError(
                "What --conversations names holds no messages. Give it a LangSmith export of the "
                "marked agent with its inputs, or its transcripts. The trace goes to --against."
            )

    def _note(self, place: _Place, prompt: Prompt) -> None:
        """Keep a place's first prompt. Only stamps tell which is first, and a later one may quote
        the winner, so unstamped prompts that differ leave the place with none."""
        first = self._prompts.setdefault(place, prompt)
        if place[0] is None and first and first is not prompt:
            same = with_short_ids(first.messages) == with_short_ids(prompt.messages)
            self._prompts[place] = first if same and first.tools == prompt.tools else None

    def real(self, draw: Draw) -> Prompt | None:
        """The conversation that the turn answered, if the logs have it."""
        line = draw.line
        # A whole answer has the position of the next call, whose conversation holds that answer.
        if line.kind or draw.before is None:
            return None
        place = line.request, line.position, draw.before[-_COMPARED:]
        found = self._prompts.get((line.stream, *place)) or self._prompts.get((None, *place))
        return found and Prompt(found.messages, found.tools or self.tools)

    def request(self, draw: Draw) -> Prompt:
        """The user's first message alone."""
        message = {"role": "user", "content": draw.line.request_text or ""}
        return Prompt([message], None if draw.line.kind else self.tools)


def _before_the_answer(messages: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Some logs give the text before a call a message of its own. That text is the winner's."""
    end = len(messages)
    while end and messages[end - 1]["role"] == "assistant":
        end -= 1
    return messages[:end]


def _definitions(tools: Any) -> list[dict[str, Any]] | None:
    if tools is None:
        return None
    from langchain_core.utils.function_calling import convert_to_openai_tool

    try:
        if isinstance(tools, str | dict) or not isinstance(tools, Iterable):
            raise ValueError("it is no list")
        return tool_definitions([convert_to_openai_tool(tool) for tool in tools]) or None
    except (ValueError, TypeError) as error:
        raise InputError(
            "The tools cannot be read. Give a list of LangChain tools or OpenAI-style definitions."
        ) from error
