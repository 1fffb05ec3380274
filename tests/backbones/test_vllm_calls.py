"""The call draw on vLLM, against the simulated server."""

import json
from collections import Counter

import pytest
from scipy.stats import chisquare

from benchmarks.simulated_vllm import SimulatedVLLM, hermes
from seqwm_langchain import Scheme, VLLMBackbone, Watermark, verify
from seqwm_langchain.backbones.vllm import step, writer
from tests.backbones.helpers import drawn
from tests.backbones.test_vllm import CHAT, resuming
from tests.helpers import lines, make_tools

SEARCH = make_tools(["search"])
QUERIES = [({"query": f"trains to Oslo {number}"}, 1.0) for number in range(12)]
FILE = {"query": "line " * 300}


async def answer(model, request, how="invoke"):
    if how == "invoke":
        return model.invoke(request)
    if how == "ainvoke":
        return await model.ainvoke(request)
    chunks = (
        list(model.stream(request))
        if how == "stream"
        else [c async for c in model.astream(request)]
    )
    return chunks[0] + chunks[1:]


def query(message):
    return message.tool_calls[0]["args"]["query"]


@pytest.mark.parametrize(
    ("how", "server_options", "binding"),
    [
        *((how, {}, {}) for how in ("invoke", "ainvoke", "stream", "astream")),
        ("invoke", {}, {"seed": 7}),
        ("invoke", {"watermark": True}, {}),
        ("invoke", {"watermark": True}, {"tool_choice": "search"}),
        ("stream", {}, {"tool_choice": "required", "strict": True}),
        ("ainvoke", {"grammar": True}, {"seed": 7}),
    ],
    ids=str,
)
async def test_one_tool_is_detected_from_a_bare_transcript(mark, key, how, server_options, binding):
    transcripts = []
    with SimulatedVLLM({"search": 1.0}, arguments=QUERIES, **server_options) as server:
        model = mark.wrap(server.model()).bind_tools(SEARCH, **binding)
        for request in map(str, range(24)):
            [call] = (await answer(model, request, how)).tool_calls
            function = {"name": call["name"], "arguments": json.dumps(call["args"])}
            said = {"role": "assistant", "tool_calls": [{"id": call["id"], "function": function}]}
            transcripts.append({"messages": [{"role": "user", "content": request}, said]})
    assert drawn(mark) == 24
    assert verify(transcripts, key, calibration_keys=0).verdict == "detected"
    drafts = [body for path, body in server.requests if path == CHAT and body.get("tools")]
    assert {body["stream"] for body in drafts} == {"stream" in how}
    assert sum("watermarking" not in body for body in drafts) >= 24


def test_extra_drafts_go_on_from_the_first_doubt_in_one_request(mark):
    with SimulatedVLLM({"search": 1.0}, arguments=QUERIES, preamble="Let me see. ") as server:
        assert mark.wrap(server.model()).bind_tools(SEARCH).invoke("Hi").text == "Let me see. "
        [body] = [body for path, body in server.requests if resuming(path, body)]
        prompt = server.tokenizer.decode(body["prompt"])
    assert prompt.endswith(
        'Let me see. <tool_call>\n{"name": "search", "arguments": {"query": "trains to Oslo'
    )
    assert (body["n"], body["max_tokens"]) == (3, writer.LONGEST_DRAFT)


def test_only_the_winner_goes_on_past_its_first_call(mark):
    def twice(name, arguments):
        return f"{hermes(name, arguments)}\n{hermes(name, {'query': arguments['query'] + '!'})}"

    kept = 0
    with SimulatedVLLM({"search": 1.0}, arguments=QUERIES, write=twice) as server:
        model = mark.wrap(server.model()).bind_tools(SEARCH)
        for request in map(str, range(8)):
            server.requests.clear()
            first, *others = [call["args"]["query"] for call in model.invoke(request).tool_calls]
            extras, *rest = [body for path, body in server.requests if resuming(path, body)]
            assert server.tokenizer.decode(extras["stop_token_ids"]) == '"}}\n'
            assert [body["n"] for body in rest] in ([], [1])
            # The simulated parser shows the first call of a draft, and no more.
            assert others == [f"{first}!"] * len(rest)
            kept += not rest
    assert drawn(mark) == 8 > kept


@pytest.mark.parametrize(
    "arguments",
    [[({"query": "a"}, 0.95), ({"query": "b"}, 0.05)], [(FILE, 1.0)]],
    ids=["near certain", "long and certain"],
)
def test_nothing_is_spent_on_a_sure_call(mark, arguments):
    with SimulatedVLLM({"search": 1.0}, arguments=arguments) as server:
        mark.wrap(server.model()).bind_tools(SEARCH).batch(list("01234"))
    assert not any(resuming(*request) for request in server.requests)
    assert not mark.stats.unmarked
    assert sum(path == "/v1/responses" for path, _ in server.requests) == 1


@pytest.mark.parametrize(
    "options",
    [{"backbone": VLLMBackbone(samples=1)}, {"exclude": ["search"]}, {"scheme": Scheme.paper()}],
    ids=["samples=1", "excluded", "the paper's scheme"],
)
def test_arguments_are_left_alone_on_request(key, options):
    mark = Watermark(key, on_error="raise", **options)
    with SimulatedVLLM({"search": 1.0}, arguments=QUERIES) as server:
        mark.wrap(server.model()).bind_tools(make_tools(["search", "lookup"])).invoke("Hi")
        mark.wrap(server.model()).bind_tools(SEARCH).invoke("Hi")
    assert not any(resuming(*request) for request in server.requests)
    assert not mark.stats.swapped


def test_a_seeded_run_repeats_and_its_requests_share_no_seed(key, trace):
    mark = Watermark(key, trace=trace, on_error="raise")
    with SimulatedVLLM({"search": 0.5, "lookup": 0.5}, arguments=QUERIES) as server:
        model = mark.wrap(server.model(seed=1)).bind_tools(make_tools(server.probabilities))
        first = [query(model.invoke(str(number))) for number in range(8)]
        bodies = [body for path, body in server.requests if resuming(path, body)]
        model = (
            Watermark(key).wrap(server.model(seed=1)).bind_tools(make_tools(server.probabilities))
        )
        assert [query(model.invoke(str(number))) for number in range(8)] == first
    seeds = [1, *(body["seed"] + index for body in bodies for index in range(body.get("n", 1)))]
    assert len(set(seeds)) == len(seeds) > 24
    assert all(line["draws"].keys() == {"tool", "call"} for line in lines(trace))


def test_no_request_has_a_seed_unless_the_agent_set_one(key):
    mark = Watermark(key, on_error="raise")
    with SimulatedVLLM({"search": 0.5, "lookup": 0.5}, arguments=QUERIES) as server:
        mark.wrap(server.model()).bind_tools(make_tools(server.probabilities)).invoke("Go")
    assert drawn(mark) == 1
    assert not [body for _, body in server.requests if body and "seed" in body]


def test_a_failure_to_sample_extra_drafts_leaves_the_draft(key):
    mark = Watermark(key)
    with SimulatedVLLM({"search": 1.0}, arguments=QUERIES) as server:
        server.interfere = lambda path, body: resuming(path, body) and (500, {})
        assert query(mark.wrap(server.model()).bind_tools(SEARCH).invoke("Hi"))
    assert mark.stats.unmarked == {"refused": 1}


@pytest.mark.parametrize(("how", "total"), [("invoke", 2000), ("stream", 1000)])
async def test_without_the_tilt_whole_calls_keep_their_frequencies(key, monkeypatch, how, total):
    """One call is dominant and one enters by its opening. For `search` alone, one is malformed and
    one has text after it. One seems to close early. Others pause, unless the draft is streamed."""
    for module in (step, writer):
        monkeypatch.setattr(module, "LONGEST_DRAFT", 20)
    monkeypatch.setattr(step, "_SHORT_TAIL", 0)
    tools = {"search": 0.65, "lookup": 0.35}
    shares = {"usual": 0.4, "rare": 0.06, "long " * 22: 0.12}
    shares |= dict.fromkeys(("broken", "chatty", "nested"), 0.14)

    def write(name, arguments):
        text = hermes(name, arguments).replace('"}}}}', '"}}\n}}')
        if name == "lookup":
            return text
        return text.replace('broken"', "broken") + " Done" * ("chatty" in text)

    mark = Watermark(key, scheme=Scheme(gamma=0), on_error="raise")
    extra = {"nested": {"a": {"b": {"c": "d"}}}}
    arguments = [({"query": text, **extra.get(text, {})}, p) for text, p in shares.items()]
    counts = Counter()
    with SimulatedVLLM(tools, arguments=arguments, write=write) as server:
        model = mark.wrap(server.model(**server.in_process())).bind_tools(make_tools(tools))
        for number in range(total):
            said = await answer(model, str(number), how)
            call = said.tool_calls[0] if said.tool_calls else {"name": "search", "args": {}}
            counts[call["name"], call["args"].get("query", "broken")] += 1
    truth = {
        (n, text): total * p * share for n, p in tools.items() for text, share in shares.items()
    }
    assert mark.stats.swapped > total / 6
    assert chisquare([counts[call] for call in truth], list(truth.values())).pvalue > 0.001
