import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy.stats import binom

from seqwm_langchain import InputError, Monitor, Scheme
from seqwm_langchain.detection import bets
from seqwm_langchain.logs.read import read
from seqwm_langchain.verification import traffic
from tests.conftest import seeded_key
from tests.core.leaks import assert_holds_no_key
from tests.detection.logs import bare_log
from tests.logs.logs import conversations, marked_trace, read_lines


@pytest.fixture
def trace(tmp_path, key):
    marked_trace(key, tmp_path / "trace.jsonl")
    return tmp_path / "trace.jsonl"


@pytest.mark.parametrize("stamped", [True, False])
def test_marked_traffic_is_found_as_it_grows(trace, key, stamped):
    monitor = Monitor([seeded_key(1), key])
    for messages in conversations(trace, stamped):
        for end in range(len(messages)):
            monitor.update(messages[: end + 1])
    assert (monitor.detected, monitor.calls) == (True, 60)


def test_conversations_count_once_whether_they_come_alone_or_together(trace, key):
    monitor, chats = Monitor(key), conversations(trace, stamped=False)
    for messages in chats:
        monitor.update(messages)
    monitor.update([{"messages": each} for each in (*chats, chats[0][:3])])
    assert monitor.calls == 60


def test_a_trace_fed_line_by_line_is_as_strong_as_the_whole(trace, key):
    monitor, whole = Monitor(key), Monitor(key).update(trace)
    for line in read_lines(trace):
        monitor.update(line)
    assert (monitor.detected, monitor.calls) == (True, 60)
    # A tilt input that comes again keeps its first weight, where a whole log takes the least.
    assert math.log(monitor.e_value) == pytest.approx(math.log(whole.e_value), rel=0.1)


@pytest.mark.parametrize("scheme", [Scheme(), Scheme.paper()])
def test_false_alarms_stay_within_alpha_however_often_one_looks(tmp_path, key, scheme):
    marked_trace(key, tmp_path / "trace", episodes=8, calls=8, scheme=scheme)
    streams, alpha, trials = read(tmp_path / "trace").streams, 0.2, 300
    alarms = 0
    for seed in range(1, trials + 1):
        monitor = Monitor(seeded_key(seed), alpha=alpha)
        alarms += any(monitor.update(stream).detected for stream in streams + streams[:2])
    assert 0 < alarms <= binom.ppf(0.99, trials, alpha)


def test_feeding_the_same_log_again_changes_nothing(trace, key):
    monitor = Monitor(key).update(trace)
    before = monitor.e_value, monitor.p_value, monitor.calls
    monitor.update(trace).update(conversations(trace))
    assert (monitor.e_value, monitor.p_value, monitor.calls) == before


def test_detection_outlasts_later_unmarked_traffic(tmp_path, trace, key):
    marked_trace(seeded_key(1), tmp_path / "other", episodes=100, seed=1)
    monitor = Monitor(key).update(trace)
    highest = monitor.e_value
    monitor.update(tmp_path / "other")
    assert monitor.e_value < highest
    assert monitor.p_value == pytest.approx(1 / highest)
    assert monitor.detected


def test_a_conversation_without_calls_is_no_error(key):
    monitor = Monitor(key).update([("user", "hi")]).update([]).update({"messages": []})
    assert (monitor.e_value, monitor.p_value, monitor.calls) == (1, 1, 0)


def test_threads_may_share_a_monitor(trace, key):
    monitor = Monitor(key)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(monitor.update, conversations(trace) * 5))
    assert (monitor.detected, monitor.calls) == (True, 60)


def test_among_names_each_tenant_however_much_of_the_traffic_is_anothers(tmp_path, key):
    marked_trace(seeded_key(2), path := tmp_path / "trace", episodes=100, seed=1)
    marked_trace(key, path, episodes=40, seed=2, label="globex", beacon="9F3A")
    marked_trace(key, path, episodes=8, seed=3, label="acme", beacon="9f3a")
    labels = iter(["acme", "globex", "initech"])

    monitor = Monitor(key, among=labels, beacon="9f3a", alpha=1e-3).update(path)

    assert [match.name for match in monitor.matches] == ["globex", "acme"]
    assert monitor.source == "globex"
    assert Monitor(key, among=["acme", "globex"]).update(path).source is None


def test_among_names_the_source_of_bare_traffic_and_a_single_key_has_none(key):
    log = bare_log(key.derive("acme"), map(str, range(10)), 6, lambda *_: True)

    assert Monitor(key, among=["globex", "acme"]).update(log).source == "acme"
    assert Monitor(key.derive("acme")).update(log).matches == ()


@pytest.mark.parametrize(
    ("requests", "turns", "is_keyed"),
    [
        ([str(n % 60) for n in range(900)], 1, lambda number, _: number < 60),
        ([str(n) for n in range(20)], 50, lambda _, turn: turn < 4),
    ],
    ids=["repeated requests", "early turns"],
)
def test_bare_traffic_that_is_keyed_in_part_is_found(requests, turns, is_keyed, key):
    monitor, log = Monitor(key, alpha=1e-5), bare_log(key, requests, turns, is_keyed)
    for start in range(0, len(log), 10):
        monitor.update(log[start : start + 10])
    assert monitor.detected


def test_a_saved_monitor_holds_no_key_and_goes_on_in_another_process(tmp_path, trace, key):
    key.save(tmp_path / "key")
    marked_trace(key, path := tmp_path / "tenant.jsonl", label="acme")
    lines, settings = read_lines(path), {"among": ["acme", "globex"], "alpha": 1e-4}
    whole = Monitor(key, **settings).update(lines[:32]).update(lines[32:])
    Monitor(key, **settings).update(lines[:32]).save(state := tmp_path / "state")
    program = """
import json
from seqwm_langchain import Key, Monitor
lines = [json.loads(line) for line in open("tenant.jsonl")]
Monitor.load("state", Key.from_file("key")).update(lines[32:]).update(lines[:9]).save("state")
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)

    restored = Monitor.load(state)

    assert (restored.p_value, restored.calls, restored.source) == (whole.p_value, 60, "acme")
    for secret in (key._secret, key.derive("acme")._secret):
        assert secret not in state.read_bytes() and secret.hex().encode() not in state.read_bytes()
    with pytest.raises(InputError, match="without its key"):
        restored.update(trace)
    with pytest.raises(TypeError, match="holds the key"):
        pickle.dumps(whole)


def test_a_wrong_key_and_a_wrong_or_damaged_state_are_refused_by_cause(tmp_path, trace, key):
    monitor, before = Monitor(key, scheme=Scheme(gamma=0)).update(trace), trace.read_bytes()
    monitor.save(state := tmp_path / "state")
    assert Monitor.load(state, key).update(trace).p_value == monitor.p_value
    with pytest.raises(InputError, match="another key"):
        Monitor.load(state, seeded_key(1))
    with pytest.raises(InputError, match="no monitor's state"):
        Monitor.load(trace, key)
    with pytest.raises(InputError, match="no monitor's state"):
        monitor.save(trace)
    state.write_bytes(state.read_bytes()[:-5])
    with pytest.raises(InputError, match="damaged"):
        Monitor.load(state, key)
    assert trace.read_bytes() == before


@pytest.mark.parametrize("slip", [Monitor, Monitor.load, Monitor(seeded_key(1)).update])
def test_a_keys_text_in_the_wrong_place_is_in_no_error(slip, key):
    with pytest.raises(InputError) as raised:
        slip(f"seqwm1-{key._secret.hex()}")
    assert_holds_no_key(raised.value, key)


class TestBoundedMemory:
    @pytest.fixture(autouse=True)
    def small(self, monkeypatch):
        monkeypatch.setattr(bets, "_MOST_VALUES", 1500)
        monkeypatch.setattr(traffic, "_RECENT_TURNS", 100)
        monkeypatch.setattr(traffic, "_COUNTED_TURNS", 100)

    def test_it_stops_growing_and_still_finds_a_later_mark(self, tmp_path, key):
        monitor, sizes = Monitor(key), []
        for seed in range(12):
            marked_trace(seeded_key(1), path := tmp_path / f"{seed}.jsonl", episodes=30, seed=seed)
            monitor.update(path).save(tmp_path / "state")
            sizes.append((tmp_path / "state").stat().st_size)
        marked_trace(key, path := tmp_path / "ours.jsonl", episodes=20, seed=99)

        assert max(sizes[6:]) < 1.2 * max(sizes[:6])
        assert not monitor.detected
        assert (monitor.update(path).detected, monitor.calls) == (True, 1900)

    def test_replaying_a_lucky_log_that_was_forgotten_wins_nothing(self, monkeypatch, key):
        monkeypatch.setattr(bets, "_MOST_VALUES", 10)
        log = bare_log(key, ["request"], 20, lambda *_: True)
        monitor = Monitor(key).update(log)
        once = monitor.p_value

        for _ in range(20):
            monitor.update(log)

        assert monitor.p_value == once < 1
