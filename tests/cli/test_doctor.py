import json

import pytest

from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain.cli.demo.travel import TOOLS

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
    # Four different calls hold 2 bits, and 4 × log2(100) bits at 2.4 bits a call take 12 calls.
    assert 1.5 < float(checks["Arguments"].split()[1]) <= 2
    assert checks["Calls needed"].split()[2] in ("12", "13")
    assert "estimate" in checks["Calls needed"]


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
