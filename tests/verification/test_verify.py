import gc
import pickle
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from seqwm_langchain import InputError, Scheme, Watermark, verify
from seqwm_langchain.logs import workers
from seqwm_langchain.logs.read import read
from seqwm_langchain.logs.sources import files
from tests.conftest import seeded_key
from tests.logs.logs import (
    conversations,
    llm_runs,
    marked_trace,
    read_lines,
    run_recipe,
    summary,
    write_lines,
)


@pytest.fixture
def trace(tmp_path, key):
    marked_trace(key, tmp_path / "trace.jsonl")
    return tmp_path / "trace.jsonl"


@pytest.fixture
def scattered(tmp_path, trace):
    """A folder in which every thread spans files: half as trace lines, half as unstamped runs."""
    records = read_lines(trace)[:30]
    for index, messages in enumerate(conversations(trace, stamped=False)[6:]):
        records += llm_runs(messages, trace=str(index), thread_id=f"thread {index}")
    random.Random(0).shuffle(records)
    (folder := tmp_path / "logs").mkdir()
    for index in range(3):
        write_lines(folder / f"{index}.jsonl", records[index::3])
    return folder


def test_the_right_key_is_detected_and_another_is_not(trace, key):
    result = verify(trace, key)
    assert (result.verdict, result.calls, result.streams) == ("detected", 60, 12)
    verdicts = [verify(trace, seeded_key(n), calibration_keys=0).verdict for n in range(1, 21)]
    assert verdicts.count("not_detected") >= 18  # One wrong key in a hundred is detected.


def test_the_recorded_scheme_is_used(tmp_path, key):
    marked_trace(key, tmp_path / "t", episodes=2, calls=100, scheme=Scheme.paper())
    result = verify(tmp_path / "t", key)
    assert (result.verdict, result.schemes) == ("detected", (Scheme.paper(),))


def test_a_trace_its_streams_and_its_messages_give_one_result(trace, key):
    log = read(trace)
    for source in (log, log.streams, conversations(trace)):
        assert verify(source, key) == verify(trace, key)
    kept = []
    assert (verify(trace, key, on_log=kept.append), kept) == (verify(trace, key), [log])


def test_messages_without_stamps_are_still_detected(trace, key):
    result = verify(conversations(trace, stamped=False), key)
    assert (result.verdict, result.evidence) == ("detected", "arguments")


def test_a_miss_names_the_settings_that_only_a_bare_log_hides(trace):
    messages = [{"role": "user", "content": "Go."}]
    for n in range(5):
        call = {"id": str(n), "function": {"name": "search", "arguments": f'{{"n": {n}}}'}}
        messages.append({"role": "assistant", "tool_calls": [call]})
    hint = verify([{"messages": messages}], seeded_key(7)).hint
    assert all(word in hint for word in ("--among", "--beacon", "budget"))
    assert "budget" not in verify(trace, seeded_key(7)).hint


def test_calls_that_tell_nothing_are_not_asked_for_again(tmp_path, key):
    episode = Watermark(key, trace=tmp_path / "sure.jsonl").episode()
    for number in range(30):
        episode.record(episode.choose({"search": 1.0}), number)
    assert "Calls like these add nothing" in verify(tmp_path / "sure.jsonl", key).reason


def test_labels_and_several_keys_name_the_source(tmp_path, key, trace):
    marked_trace(key.derive("b"), tmp_path / "b", seed=1)
    assert verify(tmp_path / "b", key, among=["a", "b"]).source == "b"
    assert verify(trace, [seeded_key(1), key]).source == key.fingerprint


def test_each_names_the_marked_stream(tmp_path, key):
    marked_trace(key, tmp_path / "ours", episodes=1, calls=60)
    marked_trace(seeded_key(1), tmp_path / "theirs", seed=1)
    named = [match.name for match in verify(tmp_path, key, each=True).marked_streams]
    assert named == [read(tmp_path / "ours").streams[0].id]


def test_warnings_reach_the_result(trace, key):
    trace.write_bytes(trace.read_bytes()[:-20])
    assert "unfinished last line" in verify(trace, key).warnings[0]


def test_settings_are_checked_before_anything_is_read(key):
    with pytest.raises(InputError, match="alpha"):
        verify("missing.jsonl", key, alpha=5)
    with pytest.raises(InputError, match="executor"):
        verify("missing.jsonl", key, executor=4)


def test_every_stage_reports_its_end(trace, key):
    ends = {}
    verify(trace, key, on_progress=lambda stage, done, total: ends.update({stage: done == total}))
    assert ends == {"reading": True, "tallying": True, "scoring": True}


def test_an_executor_gives_the_same_result_and_never_gets_the_key(scattered, key, monkeypatch):
    expected, sent = verify(scattered, key), []

    class Remote(ThreadPoolExecutor):
        def submit(self, job):
            sent.append(pickle.dumps(job))
            return super().submit(pickle.loads(sent[-1]))

    monkeypatch.setattr(files, "BLOCK", 1000)
    monkeypatch.setattr(files, "_HEAD", 4000)
    with Remote(3) as executor:
        assert verify(scattered, key, executor=executor) == expected
    assert (expected.calls, expected.streams) == (60, 12)
    assert len(sent) > 30
    assert not any(key._secret in job or b"core.key" in job for job in sent)


def test_a_large_read_leaves_the_garbage_collector_as_it_was(trace, key, monkeypatch):
    before, during = gc.get_threshold(), []
    monkeypatch.setattr(workers, "LARGE", 0)
    with ThreadPoolExecutor(1) as pool:
        verify(trace, key, executor=pool, on_progress=lambda *_: during.append(gc.get_threshold()))
    assert during[0] > before == gc.get_threshold()


def test_a_dask_cluster_gives_the_same_result(scattered, key, tmp_path):
    distributed = pytest.importorskip("distributed")
    key.save(tmp_path / "key")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=2, processes=False, protocol="tcp://", **options
    ) as cluster:
        with cluster.get_client() as client:
            result = verify(scattered, key, executor=client)
        flags = ["--key-file", tmp_path / "key", "--scheduler", cluster.scheduler_address]
        printed = run_recipe("dask/verify_on_cluster.py", scattered, *flags)
    assert result == verify(scattered, key)
    assert printed == summary(result)


def test_a_script_without_a_main_guard_runs_once_on_all_cores(tmp_path, scattered, key):
    key.save(tmp_path / "key")
    (tmp_path / "script.py").write_text(
        "import sys\n"
        "from seqwm_langchain import Key, verify\n"
        "from seqwm_langchain.logs import workers\n"
        "workers.LARGE = 0\n"
        "print(verify('logs', Key.from_file('key')).p_value)\n"
        "print('loky' in sys.modules, 'langchain_core' in sys.modules)\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == (f"{verify(scattered, key).p_value}\nTrue False\n", "")
