"""A request beside its response, as proxies, batch files and training sets keep them."""

from typing import Any

from seqwm_langchain.core.text_calls import calls_in_text
from seqwm_langchain.logs.extract import Origin
from seqwm_langchain.logs.formats.collector import MESSAGES, Collector, Format
from seqwm_langchain.logs.messages.context import Context, is_expected, never_ran
from seqwm_langchain.logs.messages.conversations import retold, unwrapped
from seqwm_langchain.logs.messages.grouping import quoted_in
from seqwm_langchain.logs.messages.payloads import request_of, response_of
from seqwm_langchain.logs.messages.roles import rendered_turns, unwrap
from seqwm_langchain.logs.messages.unparsed import unparsed_in
from seqwm_langchain.logs.problems import EXPECTED_TURNS
from seqwm_langchain.logs.spans.span import Kind, Span
from seqwm_langchain.logs.values import Fields, decoded, fields_of, has_any, items_of, words

_REQUESTS = words(
    "request request_body llm_request prompt input model_input input_messages model_request "
    "responses_create_params request_params messages conversations"
)
_UNASKED = ("assistant", "tool")
_RESPONSES = words(
    "response response_body llm_response completion output model_output output_messages "
    "model_response target chosen"
)


def _halves(record: Fields) -> tuple[str, str] | None:
    """The fields that hold a model's request, and its response."""
    response = next(filter(record.get, _RESPONSES), None)
    if not response or unwrap(record):
        return None
    if isinstance(answer := decoded(record[response]), str):
        if not calls_in_text(answer) or rendered_turns(answer):
            return None
        answer = ("assistant", answer)
    requests = (name for name in filter(record.get, _REQUESTS) if request_of(record[name])[0])
    request = next(requests, None)
    return (request, response) if request and _answers(request, answer) else None


def _answers(request: str, answer: Any) -> bool:
    """Whether a value only goes on from the request. One that starts with the user is whole."""
    fields = fields_of(answer)
    roles = (each[0] for each in map(unwrap, response_of(answer)) if each)
    if "messages" in fields or next((each for each in roles if each != "system"), "user") == "user":
        return False
    # Beside a state's messages, only what is surely a response is one.
    is_sure = unwrap(answer) or any(map(unwrap, items_of(answer)))
    is_sure = is_sure or has_any(fields, ("choices", "candidates", "output", "message", "body"))
    return request not in _REQUESTS[-2:] or bool(is_sure)


def _read(record: Fields, collector: Collector, context: Context) -> None:
    request, response = _halves(record) or ("", "")
    own = context.inside(record)
    given = {"tool_choice": record.get("tool_choice"), "tools": own.tools, "system": own.system}
    span = Span(Kind.MODEL, "", Origin(thread=own.thread), [record[request]], [record[response]])
    span.settings = {name: value for name, value in given.items() if value}
    collector.spans.add(span)
    asked = [m for m in request_of(record[request])[0] if fields_of(m).get("role") not in _UNASKED]
    collector.extract.unparsed += quoted_in(retold(unwrapped(asked)))
    for key, value in record.items():
        if never_ran(key):
            collector.notes.skipped[EXPECTED_TURNS] += any(unparsed_in(value)) or key == "rejected"
        elif key not in (request, response) and not is_expected(key):
            collector.copies(value)


EXCHANGES = Format(MESSAGES, _RESPONSES, _halves, _read)
