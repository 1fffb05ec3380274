"""Reading a model's message as a whole answer: structured output, or text."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from langchain_core.messages import AIMessage, BaseMessage

from seqwm_langchain.calls.call import GROUPS, ModelCall
from seqwm_langchain.core.actions import digest
from seqwm_langchain.core.decision import Answers, Candidate

STRUCTURED, TEXT = "structured", "text"
# The settings by which providers hold an answer's text to JSON.
_FORMATS = (
    *("response_format", "text_format", "output_format", "format"),
    *("response_json_schema", "response_schema", "structured_outputs", "guided_json"),
)
_NESTED_FORMATS = {"text": "format", "output_config": "format", "outputConfig": "textFormat"}
_MIME = "response_mime_type"
_ALL = (*_FORMATS, *_NESTED_FORMATS, _MIME)


@dataclass(frozen=True, repr=False)
class AnswerForm:
    """The answers that one model call may give.

    Attributes:
        outputs: The tools that stand for an answer.
        schema: The name of the JSON that the answer's text must be, if it must.
        may_be_text: Whether the model is free to answer in plain text.
    """

    messages: list[BaseMessage]
    outputs: frozenset[str]
    schema: str | None
    may_be_text: bool

    @classmethod
    def of(cls, call: ModelCall, outputs: frozenset[str], *, structured: bool) -> Self:
        """The form of `call`, which comes from `with_structured_output` if `structured`."""
        schema = _schema(call) or ("json" if structured else None)
        return cls(call.messages, outputs, schema, not schema and not call.must_call)

    def drawn(self, also: frozenset[str]) -> Answers:
        """What a decision needs to draw among the answers of the kinds in `also`."""
        possible = {STRUCTURED: self.outputs or self.schema, TEXT: self.may_be_text}
        kinds = frozenset(kind for kind in also if possible[kind])

        def read(message: AIMessage) -> Candidate | None:
            found = self.read(message)
            return found if found and found.kind in kinds else None

        return Answers(kinds, read, self._prompt) if kinds else Answers()

    def read(self, message: AIMessage) -> Candidate | None:
        """The answer in `message`. `None` if it is an action, or is empty or malformed."""
        if message.invalid_tool_calls:
            return None
        if calls := message.tool_calls:
            is_answer = all(call["name"] in self.outputs for call in calls)
            return Candidate(calls[0]["name"], calls[0]["args"], STRUCTURED) if is_answer else None
        text = str(message.text)
        if not self.schema:
            return Candidate(TEXT, text, TEXT) if text.strip() and self.may_be_text else None
        try:
            bare = text.strip().removeprefix("```json").strip("`")
            return Candidate(self.schema, json.loads(bare, strict=False), STRUCTURED)
        except (ValueError, RecursionError):
            return None

    def _prompt(self) -> str:
        # Ids are left out, as a rerun of the same conversation has other ones.
        return digest(
            [
                [
                    each.type,
                    each.text,
                    [[c["name"], c["args"]] for c in getattr(each, "tool_calls", ())],
                ]
                for each in self.messages
            ]
        )


def _schema(call: ModelCall) -> str | None:
    # Asking for each setting in turn would be a quarter of a step's own time.
    places = [call.kwargs, vars(call.model)]
    places += [
        each for place in places for name in GROUPS if isinstance(each := place.get(name), dict)
    ]
    formats = {name: call.setting(name) for name in _ALL if any(p.get(name) for p in places)}
    for name, inner in _NESTED_FORMATS.items():
        group = formats.pop(name, None)
        formats[name] = group.get(inner) if isinstance(group, Mapping) else None
    formats[_MIME] = formats.get(_MIME) == "application/json"
    return next(filter(None, map(_name, filter(None, formats.values()))), None)


def _name(form: Any) -> str | None:
    if not isinstance(form, Mapping):
        return getattr(form, "__name__", None) or (None if form == TEXT else "json")
    if form.get("type") == TEXT or form.keys() & {"choice", "regex", "grammar"}:
        return None
    if isinstance(name := form.get("name") or form.get("title"), str):
        return name
    return _name(form.get("json_schema") or form.get("schema") or True)
