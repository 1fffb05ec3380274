import math
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy.stats import binom

from seqwm_langchain import Monitor, Scheme
from seqwm_langchain.logs.read import read
from tests.conftest import seeded_key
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
    # A tilt site that comes again keeps its first weight, where a whole log takes the least.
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
