"""A request beside its response, as proxies, batch files and training sets keep them."""

from typing import Any

from seqwm_langchain.logs.extract import Place
from seqwm_langchain.logs.formats.collector import Collector, Format
from seqwm_langchain.logs.messages.context import Context, is_expected
from seqwm_langchain.logs.messages.payloads import request_of, response_of
from seqwm_langchain.logs.messages.roles import unwrap
from seqwm_langchain.logs.messages.text_calls import MARKUP, rendered_turns
from seqwm_langchain.logs.messages.values import Fields, decoded, fields_of, items_of
from seqwm_langchain.logs.problems import EXPECTED_TURNS
from seqwm_langchain.logs.spans.span import Kind, Span

_REQUESTS = (
    *("request", "request_body", "llm_request", "prompt", "input", "model_input", "input_messages"),
    *("model_request", "messages", "conversations"),
)
_RESPONSES = (
    *("response", "response_body", "llm_response", "completion", "output", "model_output"),
    *("output_messages", "model_response", "target", "chosen"),
)


def _halves(record: Fields) -> tuple[str, str] | None:
    """The fields that hold a model's request, and its response."""
    response = next((name for name in _RESPONSES if record.get(name)), None)
    if not response or unwrap(record):
        return None
    if isinstance(answer := decoded(record[response]), str):
        if not MARKUP.search(answer) or rendered_turns(answer):
            return None
        answer = ("assistant", answer)
    for request in _REQUESTS:
        if record.get(request) and request_of(record[request])[0]:
            # An answer that has the user's words too is a whole conversation.
            roles = [found[0] for found in map(unwrap, response_of(answer)) if found]
            is_state = "messages" in fields_of(answer) or (
                request in _REQUESTS[-2:] and not _is_answer(answer)
            )
            return (request, response) if roles and "user" not in roles and not is_state else None
    return None


def _is_answer(answer: Any) -> bool:
    fields = fields_of(answer)
    return bool(
        unwrap(answer)
        or any(map(unwrap, items_of(answer)))
        or fields.keys() & {"choices", "candidates", "output", "message", "body"}
    )


def _read(record: Fields, collector: Collector, context: Context) -> None:
    request, response = _halves(record) or ("", "")
    inside = context.inside(record)
    settings = {
        "tools": inside.tools,
        "system": inside.system,
        "tool_choice": record.get("tool_choice"),
    }
    span = Span(Kind.MODEL, "", Place(thread=inside.thread), [record[request]], [record[response]])
    span.settings = {name: value for name, value in settings.items() if value}
    collector.spans.add(span)
    collector.extract.notes.skipped[EXPECTED_TURNS] += bool(record.get("rejected"))
    collector.copies(
        {
            key: value
            for key, value in record.items()
            if key not in (request, response) and not is_expected(key)
        }
    )


EXCHANGES = Format("chat messages", _halves, _read)
