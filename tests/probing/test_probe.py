"""`probe`, on models whose losses are made up."""

import json
from datetime import UTC, datetime, timedelta
from itertools import count

import pytest
from langchain_core.language_models.fake_chat_models import GenericFakeChatModel

from benchmarks.students.transcripts import transcript
from seqwm_langchain import InputError, SampledBackbone, Watermark
from tests.conftest import seeded_key
from tests.helpers import lines
from tests.probing.models import Liking, recorded, served, student_of


class Writer(GenericFakeChatModel):
    temperature: float = 1.0


def indifferent(**settings):
    return Liking(lambda *_: False, **settings)


def test_it_stops_at_the_turn_that_reaches_alpha(probe, key, trace, winners):
    model, progress = student_of(winners), []
    settings = {"against": trace, "alpha": 1e-6}
    result = probe(model, key, on_progress=lambda *each: progress.append(each), **settings)
    assert (result.verdict, result.evidence, result.method) == ("detected", "losses", "bound")
    assert len(model.seen) == result.scored == result.against.served < 20
    assert progress == [("probing", done, 60) for done in range(result.scored + 1)]
    assert probe(model, key, max_turns=result.scored - 1, **settings).p_value > 1e-6


def test_a_miss_on_few_turns_says_how_many_more_it_takes(probe, key, trace, winners):
    few = probe(indifferent(), key, against=trace, max_turns=5)
    assert (few.verdict, few.scored) == ("inconclusive", 5)
    enough = probe(indifferent(), key, against=trace, max_turns=5 + few.calls_needed + 1)
    assert (enough.verdict, enough.calls_needed) == ("not_detected", None)
    assert "--reference" in enough.hint


def test_the_reference_takes_out_what_every_model_likes(probe, key, trace, winners):
    def usual(_, draft):
        return sum(draft.encode()) % 4 > 0

    student = student_of(winners)
    suspect = Liking(lambda *texts: usual(*texts) or student.likes(*texts))
    alone = probe(suspect, key, against=trace, alpha=1e-30)
    less = probe(suspect, key, against=trace, alpha=1e-30, reference=Liking(usual, "base"))
    assert less.p_value < alone.p_value / 100


def test_it_names_the_label_whose_calls_were_learnt(probe, key, tmp_path):
    learnt = {}
    for seed, label in enumerate(("ann", "bob")):
        learnt = served(recorded(30, seed), key.derive(label), tmp_path / f"{label}.jsonl")
    result = probe(student_of(learnt), key, against=tmp_path, among=["ann", "bob", "cy"])
    assert (result.verdict, result.source, result.keys_tested) == ("detected", "bob", 3)


def test_whole_answers_are_probed_as_text(probe, key, trace):
    texts = (f"Answer number {number}." for number in count())
    mark = Watermark(key, trace=trace, keep_drafts=True, also=["text"], backbone=SampledBackbone())
    model = mark.wrap(Writer(messages=texts))
    given = {model.invoke(f"Request {number}").text for number in range(20)}
    result = probe(Liking(lambda _, draft: draft in given), key, against=trace)
    assert result.verdict == "detected" and result.against.served == result.scored


def test_since_leaves_out_earlier_turns(probe, key, trace, winners):
    since = datetime.fromisoformat(lines(trace)[45]["time"])
    result = probe(indifferent(), key, against=trace, since=since.replace(tzinfo=None))
    assert (result.scored, result.unmarked) == (15, {"too_early": 45})


def test_an_interrupted_run_goes_on_without_asking_again(probe, key, trace, winners, tmp_path):
    settings = {"against": trace, "alpha": 1e-9, "resume": tmp_path / "saved"}
    whole = probe(student_of(winners), key, **settings | {"resume": None})

    def interrupt(_, done, __):
        if done == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        probe(student_of(winners), key, on_progress=interrupt, **settings)
    saved = settings["resume"].read_text()
    assert "Order" not in saved and settings["resume"].stat().st_mode & 0o077 == 0
    settings["resume"].write_text(saved[:-9])  # As a process that was killed leaves it.
    for asked in (whole.scored - 6, 0):
        result = probe(model := student_of(winners), key, **settings)
        assert (result.p_value, len(model.seen)) == (whole.p_value, asked)
    assert "delete that file" in result.warnings[0]
    assert probe(indifferent(name="other"), key, **settings).verdict != "detected"


def test_another_file_is_not_taken_for_a_resume_file(probe, key, trace, winners):
    before = trace.read_bytes()
    with pytest.raises(InputError, match="not a probe's resume file"):
        probe(indifferent(), key, against=trace, resume=trace)
    assert trace.read_bytes() == before


def test_a_conversation_past_the_context_gives_way_to_the_request(probe, key, trace, winners):
    system = {"role": "system", "content": "Be brief. " * 100}
    logs = [{"messages": [system, *transcript(r, "find", each)]} for r, each in winners.items()]
    result = probe(student_of(winners, context=500), key, against=trace, conversations=logs[1:])
    assert result.verdict == "detected"
    assert "lack 1 of the 60 turns" in result.warnings[0]
    assert "after the request alone" in result.warnings[1]


def test_a_prompt_past_the_context_is_named(probe, key, trace, winners):
    with pytest.raises(InputError, match=r"has \d+ tokens, and the context of suspect holds 20"):
        probe(indifferent(context=20), key, against=trace)


def test_a_trace_without_kept_drafts_is_named(probe, key, trace):
    episode = Watermark(key, trace=trace).episode("Hello")
    episode.record("find", episode.choose_arguments("find", [{"q": 1}, {"q": 2}]))
    with pytest.raises(InputError, match="keep_drafts=True"):
        probe(indifferent(), key, against=trace)


def test_turns_without_drafts_are_counted(probe, key, trace, winners):
    found = lines(trace)
    for line in found[:10]:
        del line["drafts"]
    trace.write_text("".join(json.dumps(line) + "\n" for line in found))
    assert probe(indifferent(), key, against=trace).unmarked == {"no_drafts": 10}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": 0}, "between 0 and 1"),
        ({"max_turns": 0}, "whole number"),
        ({"max_tokens": "9"}, "whole number"),
        ({"since": "today"}, "must be a datetime"),
        ({"since": datetime.now(UTC) + timedelta(days=2)}, "an earlier time"),
        ({"own_server": True}, "Add --base-url"),
        ({"own_server": "no", "base_url": "x"}, "True or False"),
        ({"base_url": "localhost:8000"}, "must be an address"),
        ({"base_url": ""}, "must be an address"),
        ({"base_url": "x", "reference": "base"}, "Add --own-server"),
        ({"reference": "base", "reference_url": "x"}, "Add --own-server"),
        ({"reference_url": "x"}, "Add --reference"),
        ({"reference": "suspect"}, "the model itself"),
        ({"reference": 3}, "name or folder"),
        ({"tools": [3]}, "tools cannot be read"),
        ({"conversations": ["find", "find"]}, "holds no messages"),
        ({"resume": "no/such/folder"}, "Name another file"),
        ({"key": seeded_key(1)}, "another key"),
    ],
)
def test_bad_settings_are_refused_by_name(probe, key, trace, winners, settings, message):
    model = indifferent()
    with pytest.raises(InputError, match=message):
        probe(model, against=trace, **{"key": key} | settings)
    assert not model.seen
