"""What users stored or wrote against a release works in every later one."""

import inspect
import json
from pathlib import Path

import pytest

import seqwm_langchain
from seqwm_langchain import Key, Scheme, Watermark, verify
from seqwm_langchain.core import keyed
from seqwm_langchain.core.actions import Action, canonical_json, digest
from seqwm_langchain.core.decision import Choice, Decision
from seqwm_langchain.core.history import History
from tests.helpers import lines

ROOT = Path(__file__).parents[2]
V1 = ROOT / "tests/fixtures/v1"
KEY = Key.from_file(V1 / "public-test.key")
VECTORS = json.loads((ROOT / "docs/vectors.json").read_text("utf-8"))
DRAWS = json.loads((ROOT / "docs/vectors-draws.json").read_text("utf-8"))


@pytest.mark.parametrize(
    ("name", "calls", "streams", "highest_p"),
    [
        ("trace.jsonl", 18, 3, 1e-6),
        ("langsmith.jsonl.gz", 18, 3, 1e-6),
        ("paper-trace.jsonl", 120, 1, 1e-3),
    ],
)
def test_a_version_1_log_opens_whole_and_verifies(name, calls, streams, highest_p):
    result = verify(V1 / name, KEY)
    assert (result.calls, result.streams, result.warnings) == (calls, streams, ())
    assert result.p_value < highest_p


def test_logs_that_0_1_marked_keep_their_evidence():
    stamped = lines(V1 / "trace.jsonl")
    bare = [line | {"probability": None} for line in stamped]

    # The p-values that 0.1 gave.
    assert verify(stamped, KEY).p_value == pytest.approx(5.887947e-08, rel=1e-6)
    assert verify(bare, KEY).p_value <= 2 * 5.617254e-06


def test_a_version_1_customer_is_named():
    result = verify(V1 / "customer-trace.jsonl", KEY, among=["customer-41", "customer-42"])
    assert result.source == "customer-42"


def test_the_key_vectors():
    assert Key(VECTORS["key"]) == KEY
    assert KEY.fingerprint == VECTORS["fingerprint"]
    assert all(KEY.derive(label) == Key(text) for label, text in VECTORS["derived"].items())


@pytest.mark.parametrize("vector", VECTORS["digests"])
def test_the_digest_vectors(vector):
    assert canonical_json(vector["value"]) == vector["canonical"]
    assert digest(vector["value"]) == vector["digest"]


@pytest.mark.parametrize("vector", VECTORS["steps"])
def test_the_step_vectors(vector):
    scheme, masses = Scheme(**vector["scheme"]), vector["probabilities"]
    history = History(vector["request"], tuple(Action(*each) for each in vector["actions"]))
    tilt = keyed.tilt_context(scheme, history.recent)
    draw = keyed.draw_context(scheme, history.request, history.recent)
    assert (tilt.hex(), draw.hex()) == (vector["tilt_context"], vector["draw_context"])
    for name in masses:
        [values] = keyed.channel_values(
            KEY, [keyed.keyed_input(tilt, name)], scheme.channels
        ).tolist()
        assert values == vector["channel_values"][name]
        assert keyed.uniforms(KEY, [keyed.keyed_input(draw, name)])[0] == vector["u"][name]
    decision = Decision(KEY, scheme, history, tuple(masses))
    assert decision.choose(masses, "search").name == vector["winner"]


@pytest.mark.parametrize("vector", DRAWS["calls"])
def test_the_call_vectors(vector):
    history = History(vector["request"], tuple(Action(*each) for each in vector["actions"]))
    context = keyed.call_context(history.unused_draw_context(Scheme()), vector["tool"])
    assert context.hex() == vector["call_context"]
    inputs = [keyed.keyed_input(context, each) for each in vector["u"]]
    assert keyed.uniforms(KEY, inputs).tolist() == list(vector["u"].values())
    decision = Decision(KEY, Scheme(), history, (vector["tool"],))
    index, _ = decision.choose_call(Choice(vector["tool"]), vector["samples"])
    assert vector["samples"][index] == vector["winner"]


@pytest.mark.parametrize("vector", DRAWS["names"])
def test_the_names_vectors(vector):
    scheme, masses = Scheme.names(), vector["probabilities"]
    history = History("", tuple(Action(*each) for each in vector["actions"]))
    assert scheme == Scheme(gamma=0, name_window=vector["name_window"])
    assert history.tool_context(scheme).hex() == vector["names_context"]
    decision = Decision(KEY, scheme, history, tuple(masses))
    assert decision.choose(masses, "search").name == vector["winner"]


def test_the_default_scheme_is_the_one_that_logs_without_a_scheme_were_marked_with():
    assert Scheme() == Scheme(**VECTORS["steps"][0]["scheme"])


def test_every_export_loads_and_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    for name in seqwm_langchain.__all__:
        assert getattr(seqwm_langchain, name).__doc__
        assert f"`{name}" in reference
    for parameter in [
        *inspect.signature(verify).parameters,
        *inspect.signature(Watermark).parameters,
    ]:
        assert f"`{parameter}`" in reference
