"""Streamed calls under sampling: text that flows, and calls that break off."""

import threading
from dataclasses import replace

import pytest
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import ToolMessage

from seqwm_langchain.core.actions import Action
from tests.helpers import TOOLS, agent_through, ask, lines, make_tools, needs_protocol_events
from tests.providers.server import usual
from tests.providers.wire import Answer

BROKEN = '{"query": "half a wo'


def first_text_comes_early(server, model, messages):
    """Whether the agent gets text while the provider is still waiting to send the rest."""
    go_on, waited = threading.Event(), []
    server.between = lambda index: index == 2 and waited.append(go_on.wait(2))
    chunks = model.stream(messages)
    next(chunk for chunk in chunks if chunk.text)
    go_on.set()
    list(chunks)
    return waited[0]


def test_a_long_answer_streams_as_it_is_written(server, mark):
    server.write = lambda number, body: Answer(number, "Some words. " * 60)
    assert first_text_comes_early(server, mark.wrap(server.model("chat")).bind_tools(TOOLS), "Hi")
    assert len(server.requests) == 1


def test_any_text_streams_at_once_from_a_model_that_calls_without_a_word(server, mark):
    server.write = lambda number, body: replace(usual(number, body), text="")
    model = mark.wrap(server.model("chat")).bind_tools(TOOLS)
    call = model.invoke("Hi")
    server.write = usual
    result = ToolMessage("Found.", tool_call_id=call.tool_calls[0]["id"])
    assert first_text_comes_early(server, model, ["Hi", call, result])


def test_text_that_has_gone_out_keeps_its_own_call_and_the_next_turn_waits_longer(server, mark):
    def wordy(number, body):
        return replace(usual(number, {}), text=f"{number} " + "Some words. " * 60)

    server.write, model = wordy, mark.wrap(server.model("chat")).bind_tools(TOOLS)
    first, *rest = model.stream("Hi")
    call = first + rest
    assert (call.tool_calls[0]["args"], len(server.requests)) == ({"query": "000000"}, 1)
    list(model.stream(["Hi", call, ToolMessage("Found.", tool_call_id=call.tool_calls[0]["id"])]))
    assert (mark.stats.marked, mark.stats.unmarked) == (1, {"text_streamed": 1})


def test_a_model_that_always_streams_is_never_asked_otherwise(server, mark):
    mark.wrap(server.model("chat", streaming=True)).bind_tools(TOOLS).invoke("Hi")
    assert [body["streamed"] for body in server.requests] == [True] * 4


@pytest.mark.parametrize("how", ["invoke", "ainvoke"])
@pytest.mark.parametrize("provider", ["ollama", "chat"])
async def test_a_callback_hears_the_winner_if_it_would_have_heard_the_draft(
    server, mark, provider, how
):
    class Listener(BaseCallbackHandler):
        text = ""

        def on_llm_new_token(self, token, **kwargs):
            self.text += token

    for model in (plain := server.model(provider), mark.wrap(plain)):
        listener = Listener()
        answer = getattr(model.bind_tools(TOOLS), how)("Hi", {"callbacks": [listener]})
        answer = answer if how == "invoke" else await answer
        assert listener.text == answer.text * (provider == "ollama")
    assert mark.stats.marked == 1


@pytest.mark.filterwarnings("ignore:.*(beta|experimental|deprecated)")
@pytest.mark.parametrize(
    "how", ["invoke", "stream", pytest.param("events", marks=needs_protocol_events)]
)
@pytest.mark.parametrize("ending", ["length", None])
def test_a_call_that_is_cut_short_is_recorded_as_the_agent_ran_it(
    server, mark, trace, ran, ending, how
):
    def write(number, body):
        answer = usual(number, body)
        return answer if number else replace(answer, arguments=BROKEN, ending=ending)

    server.write = write
    agent = agent_through("model", mark, server.model("chat"), make_tools(ran=ran))
    if how == "events":
        assert list(agent.stream_events(ask(), version="v3").messages)
    else:
        list(agent.stream(ask(), stream_mode="messages" if how == "stream" else "values"))
    recorded = [call for line in lines(trace) for call in line["calls"]] if trace.exists() else []
    assert recorded == [list(Action.of(name, {"query": query})) for name, query in ran]
    assert (("half a wo" in dict(ran).values()), mark.stats.unmarked["cut_short"]) == (
        how == "stream",
    ) * 2


@pytest.mark.parametrize("provider", ["chat", "anthropic", "bedrock"])
def test_an_extra_draft_that_is_cut_short_never_wins(server, mark, provider):
    def write(number, body):
        answer = usual(number, body)
        return replace(answer, arguments=BROKEN, ending="length") if number % 4 else answer

    server.write, model = write, mark.wrap(server.model(provider)).bind_tools(TOOLS)
    for request in range(4):
        first, *rest = model.stream(str(request))
        assert (first + rest).tool_calls[0]["args"] == {"query": f"{4 * request:06}"}


@pytest.mark.skipif("require_finish_signal" not in BaseChatModel.model_fields, reason="too old")
def test_a_stream_that_langchain_rejects_as_unfinished_is_not_recorded(server, mark, trace):
    server.write = lambda number, body: replace(usual(number, body), ending=None)
    chunks = (
        mark.wrap(server.model("chat", require_finish_signal=True)).bind_tools(TOOLS).stream("Hi")
    )
    assert next(chunk for chunk in chunks if chunk.text)
    with pytest.raises(Exception, match="finish signal"):
        list(chunks)
    assert not trace.exists()
