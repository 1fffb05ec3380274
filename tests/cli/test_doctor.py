import json
import random
import re
from itertools import cycle

import pytest
from langchain_core.messages import AIMessage, HumanMessage, convert_to_openai_messages
from langchain_core.messages.tool import tool_call

from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain import Watermark, verify
from seqwm_langchain.cli.demo.travel import TOOLS
from seqwm_langchain.cli.doctor import calls_to_detect
from tests.conftest import seeded_key

EVEN = {tool.name: 1.0 for tool in TOOLS}


@pytest.fixture
def doctor(key, tmp_path, seqwm):
    key.save(tmp_path / "key")

    def run(*arguments):
        status, out, _ = seqwm("doctor --json --key-file key", *arguments)
        return status, {
            c["name"]: f"{c['status']}: {c['detail']}" for c in json.loads(out)["checks"]
        }

    return run


def serving(probabilities=EVEN, **changes):
    cities = [({"city": f"Lisbon {number}"}, 1.0) for number in range(50)]
    return SimulatedVLLM(probabilities, **{"arguments": cities} | changes)


def following(**changes):
    server = serving(**changes)
    server.interfere = server.follow_the_offer
    return server


def test_a_ready_server_passes_every_check(doctor):
    with following() as server:
        status, checks = doctor("--base-url", server.url)
    assert status == 0
    assert ", ".join(checks) == (
        "Key, Model, Tool calling, Probabilities, Arguments, Calls needed, Marking"
    )
    assert all(check.startswith("ok") for check in checks.values())
    assert "2.81 bits of doubt among 7 tools" in checks["Probabilities"]
    assert 1.5 < float(checks["Arguments"].split()[1]) <= 2  # Four different calls hold 2 bits.
    names, arguments = map(int, re.findall(r"(\d+) with such doubt", checks["Calls needed"]))
    assert names == calls_to_detect([[1] * 7])
    assert calls_to_detect([[1] * 4]) <= arguments <= calls_to_detect([[2, 1, 1]])
    assert "estimate" in checks["Calls needed"]


@pytest.mark.parametrize(
    ("draw", "weights"),
    [("call", [[1, 1, 1, 1]]), ("call", [[4], [2, 1, 1]]), ("tool", [[0.6, 0.3, 0.1], [1]])],
    ids=str,
)
def test_the_calls_that_it_asks_for_suffice_and_a_quarter_of_them_do_not(draw, weights):
    def detected(seed, calls):
        key, rng, transcripts = seeded_key(seed), random.Random(seed), []
        mark = Watermark(key)
        for number, each in zip(range(calls), cycle(weights)):
            episode, name, arguments = mark.episode(str(number), rng=rng), "search", {"q": number}
            if draw == "tool":
                name = episode.choose({f"tool{index}": p for index, p in enumerate(each)})
            else:
                samples = [{"q": index} for index, count in enumerate(each) for _ in range(count)]
                arguments = episode.choose_arguments(name, rng.sample(samples, len(samples)))
            said = AIMessage("", tool_calls=[tool_call(name=name, args=arguments, id=str(number))])
            messages = convert_to_openai_messages([HumanMessage(str(number)), said])
            transcripts.append({"messages": messages})
        return verify(transcripts, key, alpha=0.01, calibration_keys=0).verdict == "detected"

    calls = calls_to_detect(weights)
    assert sum(detected(seed, calls) for seed in range(20)) >= 16
    assert sum(detected(seed, calls // 4) for seed in range(20)) <= 12


def test_doubt_in_arguments_alone_is_enough(doctor):
    with serving({"search": 1.0}) as server:
        _, checks = doctor("--base-url", server.url)
    assert checks["Marking"].startswith("ok")


def test_a_sure_model_shows_no_doubt_in_the_fallback(doctor):
    with serving({"search": 1.0}, processed=True) as server:
        _, checks = doctor("--base-url", server.url)
    assert checks["Probabilities"].startswith("warning: 0.00 bits")
    assert "in arguments" in checks["Calls needed"] and "names" not in checks["Calls needed"]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"write": lambda name, arguments: f"CALL {name} {arguments}"}, "unknown_format"),
        ({"defaults": {"temperature": 1, "top_p": 1, "min_p": 0.2}}, "`min_p`"),
        ({"processed": True}, "--logprobs-mode"),
    ],
)
def test_a_fallback_is_shown_with_its_cause_and_cost(doctor, changes, reason):
    with following(**changes) as server:
        status, checks = doctor("--base-url", server.url)
    assert status == 0
    assert checks["Marking"].startswith("warning: The fallback took over")
    assert reason in checks["Marking"] and "4 times the output tokens" in checks["Marking"]


def refusing(refused):
    return {"interfere": lambda path, body: (400, {}) if path == refused else None}


@pytest.mark.parametrize(
    ("changes", "arguments", "check", "advice"),
    [
        ({"api_key": "secret"}, [], "Server", "VLLM_API_KEY"),
        ({}, ["--model", "other"], "Server", "'toy'"),
        ({"turns": 0}, [], "Tool calling", "--tool-call-parser"),
        (refusing("/v1/chat/completions"), [], "Tool calling", "--enable-auto-tool-choice"),
    ],
)
def test_the_first_failure_says_what_to_change(doctor, changes, arguments, check, advice):
    with serving(**changes) as server:
        status, checks = doctor("--base-url", server.url, *arguments)
    assert (status, list(checks)[-1]) == (1, check)
    assert checks[check].startswith("failed") and advice in checks[check]


def test_a_model_that_invents_its_tools_is_told_why_nothing_was_marked(doctor):
    with serving({"invented": 1.0}) as server:
        status, checks = doctor("--base-url", server.url)
    assert status == 1
    assert "16 for unknown_tool" in checks["Marking"]


def test_a_server_that_is_down_is_named(doctor):
    with serving() as server:
        pass
    assert server.url in doctor("--base-url", server.url)[1]["Server"]


def test_a_greedy_or_sure_model_gets_a_warning(doctor):
    with serving({"currency": 1.0}, arguments={"city": "Lisbon"}) as server:
        status, checks = doctor("--base-url", server.url, "--temperature", "0")
    assert status == 0
    assert "temperature=0.7" in checks["Temperature"]
    for name in ("Probabilities", "Arguments", "Calls needed"):
        assert checks[name].startswith("warning")


def test_a_key_that_others_can_read_gets_a_warning(doctor, tmp_path):
    (tmp_path / "key").chmod(0o644)
    status, checks = doctor()
    assert status == 0
    assert "chmod 600" in checks["Key"]
    assert "--base-url" in checks["Model"]


def test_a_missing_key_fails_in_plain_words(seqwm):
    status, out, _ = seqwm("doctor")
    assert status == 1
    assert "keygen" in out
