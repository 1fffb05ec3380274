import json

import pytest

from seqwm_langchain import Scheme, verify
from tests.conftest import seeded_key
from tests.detection.logs import play, uniform

pytestmark = pytest.mark.usefixtures("files")
RIGHT = "verify trace.jsonl --key-file seqwm.key"


@pytest.mark.parametrize(
    ("log", "key_file", "status", "verdict", "words"),
    [
        ("trace.jsonl", "seqwm.key", 0, "detected", "Detected. This log carries the mark"),
        ("trace.jsonl", "other.key", 1, "not_detected", "Not detected. This log shows no mark"),
        ("short.jsonl", "other.key", 3, "inconclusive", "Inconclusive. This log holds too little"),
    ],
)
def test_each_verdict_has_its_status_and_words(seqwm, log, key_file, status, verdict, words):
    line = f"verify {log} --key-file {key_file}"

    plain, as_json = seqwm(line), seqwm(line, "--json")

    assert (plain.status, as_json.status, plain.err, as_json.err) == (status, status, "", "")
    assert plain.text.startswith(words)
    assert as_json.json["verdict"] == verdict
    assert as_json.json["fingerprint"] in plain.out


def test_json_is_the_result_of_verify(seqwm, key):
    expected = json.loads(json.dumps(verify("trace.jsonl", key).to_dict()))

    assert seqwm(RIGHT, "--json").json == expected


def test_the_figures_are_shown_beside_those_of_random_keys(seqwm):
    text = seqwm(RIGHT).text

    assert "(exact; detected at 0.01 or less)" in text
    assert "0 of 1,000 scored as high (p = 0.001)" in text
    assert "240 calls in 40 streams" in text


def test_inconclusive_gives_its_reason_and_the_calls_it_needs(seqwm):
    line = "verify short.jsonl --key-file other.key"
    result, text = seqwm(line, "--json").json, seqwm(line).text

    assert result["reason"] in text
    assert f"about {result['calls_needed']} more calls" in text


def test_the_key_comes_from_the_environment_unless_a_file_is_given(seqwm, files, monkeypatch):
    monkeypatch.setenv("SEQWM_KEY", (files / "seqwm.key").read_text())

    assert seqwm("verify trace.jsonl").status == 0
    assert seqwm("verify trace.jsonl --key-file other.key").status == 1


def test_alpha_moves_the_threshold(seqwm):
    p_value = seqwm(RIGHT, "--json").json["p_value"]

    assert seqwm(RIGHT, "--alpha", 2 * p_value).status == 0
    assert seqwm(RIGHT, "--alpha", p_value / 2).status in (1, 3)


def test_calibration_keys_leave_the_exact_p_value_alone(seqwm):
    few, none = (seqwm(RIGHT, "--json", "--calibration-keys", n).json for n in (50, 0))

    assert (few["calibration"]["keys"], none["calibration"]) == (50, None)
    assert few["p_value"] == none["p_value"]
    assert "Random keys" not in seqwm(RIGHT, "--calibration-keys", 0).out


def test_scheme_says_how_a_list_of_names_was_marked(seqwm, files, key):
    scheme = Scheme(window=2, gamma=8, draw_window=0)
    [stream] = play(key, 1, 150, agent=uniform, scheme=scheme)
    (files / "names.txt").write_text("\n".join(stream.names))
    line = "verify names.txt --key-file seqwm.key"

    run = seqwm(line, "--scheme", "window=2, gamma=8, draw_window=0")

    assert (run.status, seqwm(line).status) == (0, 3)
    assert "default,window=2,gamma=8.0,draw_window=0" in run.text


def test_the_papers_scheme_is_read_from_its_trace(seqwm, files, key):
    play(key, 4, 40, agent=uniform, scheme=Scheme.paper(), trace=files / "paper.jsonl")

    run = seqwm("verify paper.jsonl --key-file seqwm.key")

    assert run.status == 0
    assert "Unmarked bootstrap (12) Scheme paper" in run.text


@pytest.mark.parametrize("paths", ["trace.jsonl short.jsonl", "*.jsonl", "."])
def test_paths_globs_and_folders_pool_their_calls(seqwm, paths):
    assert seqwm(f"verify {paths} --key-file seqwm.key --json").json["calls"] == 243


def test_damage_is_an_error_unless_it_is_to_be_skipped(seqwm, trace):
    lines = trace.read_text().splitlines(keepends=True)
    trace.write_text("".join([*lines[:4], "{damaged\n", *lines[5:]]))

    refused, skipped = seqwm(RIGHT), seqwm(RIGHT, "--skip-damaged", "--json")

    assert (refused.status, refused.out) == (2, "")
    assert "trace.jsonl, line 5" in refused.err
    assert (skipped.status, skipped.json["calls"]) == (0, 239)
    assert skipped.err == f"warning: {skipped.json['warnings'][0]}\n"


def test_several_keys_name_the_one_that_marked_and_pay_for_the_other(seqwm, key):
    line = "verify trace.jsonl --key-file other.key --key-file seqwm.key"

    result = seqwm(line, "--json").json

    assert (result["source"], result["keys_tested"]) == (key.fingerprint, 2)
    assert result["p_value"] == 2 * seqwm(RIGHT, "--json").json["p_value"]
    assert f"the mark of {key.fingerprint}." in seqwm(line).text


def test_a_log_that_spans_a_rotation_names_both_keys(seqwm, files, key):
    play(key, 20, agent=uniform, trace=files / "both.jsonl")
    play(seeded_key(2), 20, agent=uniform, trace=files / "both.jsonl", seed=1)

    text = seqwm("verify both.jsonl --key-file seqwm.key --key-file other.key").text

    sources = text.partition("Source p-value")[2]
    assert "and 1 other." in text
    assert key.fingerprint in sources
    assert seeded_key(2).fingerprint in sources


@pytest.mark.parametrize(
    ("labels", "encoding", "tested"),
    [
        ("acme\nZürich AG\nglobex\n", "utf-8", 3),
        ("Zürich AG \r\n\r\nacme\r\nacme", "utf-8-sig", 2),
        ("acme\r\nZürich AG\r\n", "utf-16", 2),
        ("acme\r\nZürich AG\r\n", "utf-16-le", 2),
        ("Zürich AG", "utf-8", 1),
    ],
)
def test_among_names_the_customer(seqwm, files, key, labels, encoding, tested):
    play(key.derive("Zürich AG"), 10, agent=uniform, trace=files / "leak.jsonl")
    (files / "labels.txt").write_bytes(labels.encode(encoding))
    line = "verify leak.jsonl --key-file seqwm.key --among labels.txt"

    result = seqwm(line, "--json").json

    assert (result["source"], result["keys_tested"]) == ("Zürich AG", tested)
    assert "the mark of Zürich AG." in seqwm(line).text


def test_among_names_nobody_for_another_keys_log(seqwm, files):
    (files / "labels.txt").write_text("\n".join(f"customer-{n}" for n in range(100)))

    run = seqwm(RIGHT, "--among", "labels.txt")

    assert run.status == 1
    assert "no mark of any of the 100 keys" in run.text
    assert "customer-" not in run.out


def test_among_with_rotated_keys_names_the_label_and_its_key(seqwm, files, key):
    play(key.derive("acme"), 10, agent=uniform, trace=files / "leak.jsonl")
    (files / "labels.txt").write_text("acme\nglobex\n")

    run = seqwm(
        "verify leak.jsonl --key-file other.key --key-file seqwm.key --among labels.txt --json"
    )

    assert (run.json["source"], run.json["keys_tested"]) == (f"acme ({key.fingerprint})", 4)


def test_each_lists_the_marked_streams_of_a_mixed_corpus(seqwm, files, key):
    play(key, 2, 30, agent=uniform, trace=files / "ours.jsonl")
    play(seeded_key(1), 20, 30, agent=uniform, trace=files / "theirs.jsonl", seed=1)
    ours = {stream["id"] for stream in seqwm("inspect ours.jsonl --json").json["streams"]}
    line = "verify ours.jsonl theirs.jsonl --key-file seqwm.key --each"

    result, plain = seqwm(line, "--json").json, seqwm(line)

    assert {stream["name"] for stream in result["marked_streams"]} == ours
    assert (plain.status, result["method"]) == (0, "bound")
    assert all(name in plain.out for name in ours)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("verify --key-file seqwm.key", "path is missing"),
        ("verify trace.jsonl", "Add --key-file FILE, or set SEQWM_KEY"),
        ("verify trace.jsonl --key-file absent.key", "seqwm keygen"),
        ("verify seqwm.key --key-file trace.jsonl", "trace.jsonl does not hold a key"),
        ("verify absent.jsonl --key-file seqwm.key", "absent.jsonl"),
        ("verify empty --key-file seqwm.key", "empty is empty"),
        ("verify chat.json --key-file seqwm.key", "no tool calls"),
        ("verify binary --key-file seqwm.key", "binary"),
        (f"{RIGHT} --alpha 0", "between 0 and 1"),
        (f"{RIGHT} --alpha 5", "between 0 and 1"),
        (f"{RIGHT} --alpha nan", "between 0 and 1"),
        (f"{RIGHT} --calibration-keys -1", "from 0 to 1,000,000"),
        (f"{RIGHT} --scheme strong", "Give default, paper"),
        (f"{RIGHT} --scheme gamma=high", "Give default, paper"),
        (f"{RIGHT} --scheme window=0", "from 1 to 32"),
        (f"{RIGHT} --among absent.txt", "Check the path"),
        (f"{RIGHT} --among empty", "holds no labels"),
        (f"{RIGHT} --among binary", "Save it as UTF-8"),
        (f"{RIGHT} --among seqwm.key", "looks like a key file"),
        (f"{RIGHT} --model some", "need --rescore"),
        (f"{RIGHT} --temperature 0", "need --rescore"),
        (f"{RIGHT} --rescore --tools trace.jsonl", "line 2: this is not JSON"),
        (f"{RIGHT} --rescore --tools numbers.json", "holds no tools"),
        (f"{RIGHT} --since 7d", "Add --langsmith-project"),
        (f"{RIGHT} --langsmith-project p", "one of the two"),
        ("verify --key-file seqwm.key --langsmith-project p --since May", "--since cannot use"),
        ("verify --key-file seqwm.key --langsmith-project p --since 1d --until 2d", "Swap"),
        (f"{RIGHT} --report absent/report.html", "there is no folder absent"),
        (f"{RIGHT} --report .", "it is a folder"),
    ],
)
def test_bad_input_gets_advice_and_no_verdict(seqwm, files, line, advice):
    (files / "empty").touch()
    (files / "binary").write_bytes(b"\x89PNG\r\n\x1a\n\xf0\x9f")
    (files / "numbers.json").write_text("[1, 2]")
    (files / "chat.json").write_text('[{"role": "user", "content": "Hello"}]')

    run = seqwm(line, "--json")

    assert (run.status, run.out) == (2, "")
    assert run.err.startswith("error: ")
    assert advice in run.err
    assert "Unexpected" not in run.err
