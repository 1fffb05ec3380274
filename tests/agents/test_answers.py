"""Agents that act through structured output or text, and agents at temperature 0."""

import json
import math
import random
import re
from collections import Counter
from typing import Literal

import pytest
from langchain.agents import create_agent
from langchain.agents.structured_output import ProviderStrategy, ToolStrategy
from langchain_core.messages import HumanMessage
from langgraph.graph import END, START, MessagesState, StateGraph
from pydantic import BaseModel

from seqwm_langchain import SampledBackbone, Watermark, WatermarkMiddleware, verify
from seqwm_langchain.logs.read import read
from tests.agents.scripted import Scripted, results
from tests.conftest import seeded_key
from tests.helpers import TOOLS, ask, called, fake, lines, marked_agent, warnings_in
from tests.providers.server import Server
from tests.providers.wire import Answer

ROUTES = {"billing": 0.5, "support": 0.3, "sales": 0.2}


class Route(BaseModel):
    """Where to go."""

    next: Literal["billing", "support", "sales"]


class Summary(BaseModel):
    """The final answer."""

    text: str


def marking(key, trace, *also, **settings):
    usual = {"backbone": SampledBackbone(), "on_error": "raise", "keep_drafts": True}
    return Watermark(key, trace=trace, also=also, **usual | settings)


def looping(node, done):
    graph = StateGraph(MessagesState).add_node("agent", node).add_edge(START, "agent")
    return graph.add_conditional_edges("agent", lambda s: END if done(s) else "agent").compile()


@pytest.fixture(scope="module")
def server():
    with Server() as running:
        yield running
        running.shutdown()


def test_a_router_is_detected_and_keeps_its_routes_under_one_key(key, trace):
    rng, mark = random.Random(0), marking(key, trace, "structured")
    model = Scripted(
        policy=lambda *_: ("Route", {"next": rng.choices([*ROUTES], ROUTES.values())[0]})
    )
    router = model.with_structured_output(Route)
    graph = looping(lambda s: {"messages": router.invoke(s["messages"]).next}, lambda s: True)
    # Half of the requests are one and the same.
    states = [mark.wrap(graph).invoke(ask(number * (number % 2))) for number in range(120)]

    counts = Counter(state["messages"][-1].text for state in states)
    for route, share in ROUTES.items():
        assert abs(counts[route] - 120 * share) < 4.5 * math.sqrt(120 * share * (1 - share))
    assert {(line["kind"], line["node"]) for line in lines(trace)} == {("structured", "agent")}
    assert verify(trace, key).p_value < 1e-4
    assert verify(trace, seeded_key(1)).p_value > 1e-6


@pytest.mark.parametrize(
    ("provider", "method"),
    [
        *(("chat", method) for method in ("function_calling", "json_schema", "json_mode")),
        ("responses", "json_schema"),
        ("anthropic", "function_calling"),
        ("anthropic", "json_schema"),
        ("gemini", "json_schema"),
        ("ollama", "json_schema"),
    ],
)
def test_every_method_of_structured_output_is_drawn(server, key, trace, provider, method):
    def write(number, body):
        text = json.dumps({"text": f"{number:06}"})
        return Answer(number, "", "Summary", text) if body.get("tools") else Answer(number, text)

    server.reset()
    server.write = write
    model = marking(key, trace, "structured").wrap(server.model(provider))
    answer = model.with_structured_output(Summary, method=method, include_raw=True).invoke("Hi")

    [line] = lines(trace)
    assert line["kind"] == "structured"
    drafts = {draft[1]["text"]: draft for draft in line["drafts"]}
    assert len(drafts) == 4
    assert answer["parsed"].text in drafts
    assert line["calls"][0][1] == next(iter(line["draws"]["call"])) and "winner" not in line
    assert answer["raw"].response_metadata["seqwm"]["answer"]["turn"] == line["turn"]


@pytest.mark.parametrize("strategy", [ToolStrategy, ProviderStrategy])
def test_a_response_format_is_drawn_and_leaves_the_contexts_of_calls_alone(key, tmp_path, strategy):
    def run(*also):
        rng, trace = random.Random(0), tmp_path / f"{len(also)}.jsonl"

        def policy(messages, kwargs):
            if messages[-1].type == "human":
                return "search", {"query": "the same"}
            text = {"text": str(rng.random())}
            return ("Summary", text) if strategy is ToolStrategy else json.dumps(text)

        model = marking(key, trace, *also).wrap(Scripted(policy=policy))
        state = create_agent(model, TOOLS, response_format=strategy(Summary)).invoke(ask())
        assert isinstance(state["structured_response"], Summary)
        last = [m for m in state["messages"] if m.type == "ai"][-1].response_metadata["seqwm"]
        [stream] = read(trace).streams
        assert [t.calls[0].name for t in stream.turns if not t.kind] == called(state["messages"])
        return [line for line in lines(trace) if "kind" in line], last["state"]

    (none, plain), ([line], drawn) = run(), run("structured")
    assert not none and len(line["draws"]["call"]) == 4
    assert (drawn["position"], drawn["used"]) == (plain["position"], plain["used"])


@pytest.mark.parametrize("streams", [False, True])
def test_a_react_agent_that_acts_in_text_is_found_by_its_commands(key, trace, streams):
    def react(mark):
        def policy(messages, kwargs):
            words = " ".join(f"{random.getrandbits(30):x}" for _ in range(4))
            return f"Thought: I should look.\nAction: search\nAction Input: {words}"

        model = Scripted(policy=policy).bind(stop=["Observation"])
        model = mark.wrap(model) if mark else model

        def node(state):
            text = "".join(c.text for c in model.stream(state["messages"])) if streams else None
            text = text or model.invoke(state["messages"]).text
            return {"messages": [("ai", text), HumanMessage("Observation: nothing.")]}

        state = looping(node, lambda s: len(s["messages"]) > 40).invoke(ask())
        return [{"input": re.split("Input: ", m.text)[1]} for m in state["messages"][1::2]]

    commands = react(marking(key, trace, "text"))
    assert verify(trace, key).p_value < 1e-6
    assert verify(commands, key, against=trace).p_value < 1e-6
    assert verify(react(None), key, against=trace).p_value > 1e-4


def test_a_code_agent_is_found_by_the_files_that_it_wrote(key, trace, tmp_path):
    (folder := tmp_path / "repository").mkdir()

    def policy(messages, kwargs):
        a, b, c = (f"name_{random.getrandbits(24):x}" for _ in range(3))
        return f"Here it is.\n```python\ndef {a}({b}):\n    {c} = len({b})\n    return {c} + 1\n```"

    def node(state):
        answer = model.invoke(state["messages"])
        code = answer.text.split("```")[1].removeprefix("python\n")
        (folder / f"module_{len(state['messages'])}.py").write_text(code)
        return {"messages": [answer, HumanMessage("Written. The next one.")]}

    model = marking(key, trace, "text").wrap(Scripted(policy=policy))
    looping(node, lambda state: len(state["messages"]) > 40).invoke(ask())
    assert verify(folder, key, against=trace).p_value < 1e-6


def test_only_the_named_kind_is_paid_for_and_without_also_none_is(key, trace):
    for also, extra in ([(), 0], [("structured",), 0], [("text",), 6]):
        mark = marking(key, trace, *also, backbone=None)
        marked_agent(mark, fake(turns=0)).invoke(ask())
        assert mark.stats.extra_output_tokens == extra
    mark = marking(key, trace, "text")
    mark.wrap(fake()).with_structured_output(Summary).invoke("Hi")
    assert (mark.stats.extra_output_tokens, mark.stats.passed_over) == (0, {"structured_output": 1})


@pytest.mark.parametrize("backbone", ["sampled", "direct"])
def test_at_temperature_0_only_the_named_tools_arguments_vary(key, trace, caplog, backbone):
    def tool_at(messages):
        return ["search", "lookup"][results(messages) % 2]

    def policy(messages, kwargs):
        if results(messages) == 30:
            return "Done."
        query = str(random.random()) if kwargs["temperature"] == 0.7 else "greedy"
        return kwargs.get("tool_choice") or tool_at(messages), {"query": query}

    def probabilities(messages):
        return {"search": 1, "lookup": 1} | {tool_at(messages): 2}

    if backbone == "sampled":
        model, settings = Scripted(policy=policy, temperature=0), {}
    else:
        model, settings = (
            fake(temperature=0, turns=30, probabilities=probabilities),
            {"backbone": None},
        )
    mark = marking(key, trace, sample_arguments={"search": 0.7}, **settings)
    state = create_agent(model, TOOLS, middleware=[WatermarkMiddleware(mark)]).invoke(ask())

    assert called(state["messages"]) == ["search", "lookup"] * 15
    assert [line["unmarked"] for line in lines(trace)] == [None, "temperature_0"] * 15
    assert not any(line["tokens"]["extra_output"] for line in lines(trace)[1::2])
    assert verify(state, key).p_value < 1e-6
    assert not warnings_in(caplog)
