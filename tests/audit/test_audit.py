"""The audit's result: frozen, valid, and beyond the owner's reach."""

import copy
import json
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqwm_langchain import InputError, Key, Scheme, verify
from seqwm_langchain.core.actions import Action, Stream, Turn
from seqwm_langchain.core.commitment import Commitment
from seqwm_langchain.logs.read import read
from seqwm_langchain.verification.auditing import score_v1
from seqwm_langchain.verification.auditing.audit import audit
from tests.audit.chats import BEACON, SOURCE, chats
from tests.conftest import seeded_key
from tests.core.leaks import assert_holds_no_key
from tests.detection.logs import bare_log
from tests.helpers import lines

VECTORS = json.loads((Path(__file__).parents[2] / "docs/vectors-audit.json").read_text("utf-8"))


def committed(root, labels=("acme", "globex"), **terms):
    return Commitment.make(root, labels, beacon_source=SOURCE, **terms)


def audited(log, root, beacon=BEACON, **terms):
    return audit(log, root.derive("acme"), commitment=committed(root, **terms), beacon=beacon)


def figures(found):
    return found.verdict, found.p_value, found.sums, found.calls, found.conversations


@pytest.mark.parametrize("case", VECTORS["cases"], ids=lambda case: case["name"])
def test_the_frozen_vectors_hold(case, tmp_path):
    (path := tmp_path / "commitment.json").write_text(case["commitment"], "utf-8")
    terms, log = Commitment.from_file(path), []
    for conversation in case["log"]:
        calls = [[{"name": n, "args": a} for n, a in turn] for turn in conversation["turns"]]
        replies = [{"role": "assistant", "tool_calls": each} for each in calls]
        log.append({"messages": [{"role": "user", "content": conversation["request"]}, *replies]})

    found = audit(log, Key(VECTORS["key"]), commitment=path, beacon=VECTORS["beacon"])

    again = committed(Key(VECTORS["root_key"]), VECTORS["labels"], scheme=terms.scheme)
    assert again.to_bytes().decode() == case["commitment"]
    assert (found.verdict, found.fingerprint) == (case["verdict"], VECTORS["fingerprint"])
    assert [list(each) for each in found.sums] == case["sums"]
    assert found.p_value == pytest.approx(case["p_value"], rel=1e-12, abs=0)


def test_it_pays_for_every_committed_key(key):
    log = chats(key, label="acme", beacon=BEACON)

    few, many = audited(log, key), audited(log, key, labels=["acme", *map(str, range(999))])

    assert (few.verdict, many.keys) == ("detected", 1000)
    assert many.p_value == pytest.approx(500 * few.p_value, rel=1e-9, abs=0)


def test_a_wrong_beacon_detects_nothing_and_is_named_as_a_cause(key):
    log = chats(key, 40, label="acme", beacon=BEACON)

    found = audited(log, key, BEACON[::-1])

    assert found.verdict == "not_detected" and "wrong beacon" in found.reason
    assert audited(log, key, f" {BEACON.upper()}").verdict == "detected"
    assert audited(log[:2], key, BEACON[::-1]).verdict == "inconclusive"
    assert "so short" in audited(log, key, "42").warnings[0]


def test_a_log_that_a_budget_marked_in_its_early_turns_is_detected(key):
    marking = key.derive("acme").derive(BEACON)

    log = bare_log(marking, map(str, range(20)), 50, lambda _, turn: turn < 4)

    assert audited(log, key).verdict == "detected"


def test_a_key_shopped_for_on_old_logs_detects_no_more_than_alpha_once_the_beacon_is_in():
    scheme, alpha, rng = Scheme.names(), 0.05, random.Random(0)

    def suspects_log():
        """An innocent agent with habits: the same few routes, with arguments of its own."""
        routes = [random.Random(n).choices("abcdef", k=5) for n in range(3)]
        turns = [[Turn((Action(name, rng.randbytes(8).hex()),)) for name in r] for r in routes]
        return [Stream(str(n), rng.randbytes(8).hex(), each) for n, each in enumerate(turns)]

    def p_value(log, key):
        conversations = [(each.request, [turn.calls for turn in each.turns]) for each in log]
        settings = {"draw_window": 2, "name_window": 4, "keys": 1, "alpha": alpha}
        return score_v1.score(conversations, key, **settings).p_value

    old = [
        Stream(each.id, None, [Turn((Action(n),)) for n in each.names]) for each in suspects_log()
    ]
    root = min(map(seeded_key, range(6000)), key=lambda root: p_value(old, root.derive("acme")))
    key, future = root.derive("acme"), [suspects_log() for _ in range(200)]
    terms = committed(root, ["acme"], scheme=scheme, alpha=alpha)

    def share_accused(verdicts):
        return sum(verdict == "detected" for verdict in verdicts) / len(future)

    checked = (verify(f, key, scheme=scheme, alpha=alpha, calibration_keys=0) for f in future[:40])
    assert sum(each.verdict == "detected" for each in checked) >= 20
    found = (audit(f, key, commitment=terms, beacon=rng.randbytes(32).hex()) for f in future)
    assert share_accused(each.verdict for each in found) <= alpha


@pytest.mark.parametrize("values", [1, 3, 30])
def test_the_bound_is_above_the_true_tail(values):
    chances = [1.0]
    for _ in range(values):
        chances = np.convolve(chances, [1 / 256] * 256)
    tails = chances[::-1].cumsum()[::-1]
    for total, tail in enumerate(tails):
        assert np.exp(-score_v1.Sum("", "", values, total).exponent) >= tail * 0.999999


def test_repeating_or_reordering_conversations_changes_nothing(key):
    streams = read(chats(seeded_key(1))).streams

    assert audited(streams[::-1] * 30, key).sums == audited(streams, key).sums


class TestForgedStamps:
    """An accuser who holds the key adds to a log whatever would make it look marked."""

    @pytest.fixture(params=["innocent", "marked"])
    def log(self, request, key):
        marker = key if request.param == "marked" else seeded_key(1)
        return chats(marker, label="acme", beacon=BEACON)

    @pytest.fixture
    def ours(self, key, trace):
        chats(key, label="acme", beacon=BEACON, trace=trace, seed=1)
        return lines(trace)

    @pytest.mark.parametrize(
        "forgery",
        [
            lambda line, _: line,
            lambda line, rng: line | {"unmarked": rng.choice([None, "timeout"])},
            lambda line, _: line | {"draws": {"tool": {"sql": 1e-9, "search": 1}}, "opening": True},
            lambda line, rng: (
                line | {"stream": "one", "parent": None, "position": rng.randrange(9)}
            ),
            lambda line, _: line | {"turn": "the same"},
            lambda line, _: line | {"seqwm": 99},
            lambda line, _: {
                "answer": line,
                "tool_calls": [{"name": "sql", "args": {}, "id": "x"}],
            },
        ],
        ids=["real", "flags", "rivals", "places", "ids", "newer", "calls"],
    )
    def test_they_change_nothing(self, forgery, log, ours, key):
        forged, rng = copy.deepcopy(log), random.Random(0)
        replies = [m for chat in forged for m in chat["messages"] if m["role"] == "assistant"]
        for reply, line in zip(replies, ours, strict=True):
            reply["response_metadata"] = {"seqwm": forgery(line, rng)}

        assert figures(audited(forged, key)) == figures(audited(log, key))

    def test_trace_lines_beside_the_log_change_nothing(self, log, ours, key):
        assert figures(audited([*log, *ours], key)) == figures(audited(log, key))

    def test_of_a_trace_alone_only_the_calls_count(self, ours, key):
        flagged = [line | {"unmarked": "timeout", "draws": None, "scheme": None} for line in ours]

        found = audited(flagged, key)

        assert figures(found) == figures(
            audited(chats(key, label="acme", beacon=BEACON, seed=1), key)
        )
        assert "a trace that the marker wrote" in found.warnings[-1]


class TestTheCommitment:
    def test_it_shows_no_label_and_no_key(self, key):
        text = committed(key).to_bytes().decode()
        acme = key.derive("acme")

        for secret in ("acme", "globex", key._secret.hex(), acme._secret.hex(), acme.fingerprint):
            assert secret not in text
        assert committed(key, ["globex", "acme", "acme"]).to_bytes().decode() == text

    @pytest.mark.parametrize("given", ["root", "other label", "with the beacon", "shopped for"])
    def test_any_other_key_is_refused(self, given, key):
        keys = {
            "root": key,
            "other label": key.derive("initech"),
            "with the beacon": key.derive("acme").derive(BEACON),
            "shopped for": seeded_key(1),
        }
        with pytest.raises(InputError, match="is not in this commitment"):
            audit("never read", keys[given], commitment=committed(key), beacon=BEACON)

    @given(st.data())
    def test_no_edited_file_is_taken(self, tmp_path_factory, data):
        text = committed(seeded_key(0)).to_bytes()[:-1]
        at, byte = data.draw(st.integers(0, len(text) - 1)), data.draw(st.binary(max_size=2))
        edited = text[:at] + byte + text[at + 1 :]
        (path := tmp_path_factory.getbasetemp() / "edited.json").write_bytes(edited)
        if edited.strip() != text:
            with pytest.raises(InputError, match=r"was edited|is no commitment|a later release"):
                Commitment.from_file(path)

    @pytest.mark.parametrize("change", ["alpha", "beacon_source", "scheme", "keys"])
    def test_terms_that_were_rewritten_with_their_checksum_no_longer_hold_the_key(
        self, change, key
    ):
        real = committed(key)
        own = tuple(
            h
            for h in real.keys
            if Commitment(**vars(real) | {"keys": (h, "")}).holds(key.derive("acme"))
        )
        values = {"alpha": 0.5, "beacon_source": "round 1", "scheme": Scheme.names(), "keys": own}

        assert len(own) == 1
        assert not Commitment(**vars(real) | {change: values[change]}).holds(key.derive("acme"))

    @pytest.mark.parametrize(
        ("terms", "cause"),
        [
            ({"labels": []}, "at least one label"),
            ({"labels": "acme"}, "at least one label"),
            ({"alpha": 1}, "between 0 and 1"),
            ({"scheme": Scheme.paper()}, "has none"),
        ],
    )
    def test_terms_that_cannot_be_audited_are_refused(self, terms, cause, key):
        with pytest.raises(InputError, match=cause):
            committed(key, **terms)

    def test_a_key_in_its_place_is_in_no_error(self, key, tmp_path):
        key.save(path := tmp_path / "seqwm.key")
        for slip in (path, path.read_text().strip()):
            with pytest.raises(InputError) as raised:
                audit("log", key, commitment=slip, beacon=BEACON)
            assert_holds_no_key(raised.value, key)
