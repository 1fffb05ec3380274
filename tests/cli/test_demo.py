import json
from functools import partial

import pytest

from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain import Key, verify
from seqwm_langchain.cli.demo.travel import TOOLS
from tests.conftest import seeded_key
from tests.helpers import lines

OSLO = dict.fromkeys(["city", "query"], "Oslo")


@pytest.fixture
def demo(seqwm, monkeypatch):
    keys = map(seeded_key, range(2))
    monkeypatch.setattr(Key, "generate", lambda: next(keys))
    monkeypatch.setattr("random.getrandbits", lambda bits: 0)
    return partial(seqwm, "demo")


def test_the_embedded_model_is_detected_and_no_control_is(demo, tmp_path, monkeypatch):
    pytest.importorskip("transformers")
    from seqwm_langchain.backbones import loading

    unseeded = loading.LocalChatModel
    monkeypatch.setattr(loading, "LocalChatModel", lambda **given: unseeded(**given, seed=0))
    status, out, _ = demo("--out", tmp_path, "--json")
    results = json.loads(out)
    assert status == 0
    detected = [name for name, result in results.items() if result["verdict"] == "detected"]
    assert (detected, len(results)) == (["marked", "bare", "edited"], 6)
    assert {results[name]["calls"] for name in ("marked", "wrong_key", "unmarked", "bare")} == {56}
    again = verify(tmp_path / "marked.jsonl", Key.from_file(tmp_path / "demo.key"))
    assert again.p_value == results["marked"]["p_value"]
    draws = [line["draws"] for line in lines(tmp_path / "marked.jsonl")]
    assert all(any(len(each[kind]) > 1 for each in draws) for kind in ("tool", "call"))
    # The model filled in each city, so the tools had an answer.
    assert "No data" not in (tmp_path / "unmarked.jsonl").read_text()


def test_the_same_demo_runs_on_a_server(demo):
    with SimulatedVLLM({"any": 1}, arguments=OSLO) as server:
        server.interfere = server.follow_the_offer
        status, out, _ = demo("--base-url", server.url, "--calls", 30)
    assert status == 0
    [verdicts] = [line.split() for line in out.splitlines() if "Verdict" in line]
    assert verdicts == ["Verdict", "Detected", "Not", "detected", "Not", "detected"]


def test_a_model_that_calls_no_tool_ends_the_demo(demo):
    with SimulatedVLLM({"any": 1}, turns=0) as server:
        status, _, err = demo("--base-url", server.url)
    assert status == 2
    assert "seqwm doctor" in err


def test_an_earlier_demo_is_not_overwritten(demo, tmp_path):
    (tmp_path / "marked.jsonl").write_text("kept")
    assert demo("--out", tmp_path)[0] == 2
    assert (tmp_path / "marked.jsonl").read_text() == "kept"


def test_the_tools_work():
    answers = {tool.name: tool.invoke(dict.fromkeys(tool.args, "paris")) for tool in TOOLS}
    assert "Paris" in answers["search"]
    assert TOOLS[1].invoke({"city": "Toronto is a city in Ontario."}) == "The Canadian dollar."
    assert answers["distance"].startswith("34")
    assert 7.9 < float(answers["daylight"].split()[0]) < 16.5
