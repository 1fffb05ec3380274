"""Probing with the real server, which serves the students' base."""

import pytest

from benchmarks.students.transcripts import Recorded
from benchmarks.students.tuning import BASE
from seqwm_langchain import InputError
from seqwm_langchain.probing.local import LocalScorer
from seqwm_langchain.probing.probe import probe
from seqwm_langchain.probing.servers import ServedScorer, Server
from tests.helpers import make_tools
from tests.probing.models import recorded, served, small_student

pytestmark = pytest.mark.vllm


def test_a_tuned_student_is_detected_and_its_served_base_is_not(url, key, trace, tmp_path):
    _, student = small_student(key, trace, tmp_path / "student")
    settings = {"against": trace, "own_server": True, "resume": tmp_path / "losses"}
    result = probe(student, key, reference="smollm2", reference_url=url, **settings)
    assert result.verdict == "detected"
    base = probe("smollm2", key, base_url=url, max_turns=result.scored, **settings)
    assert base.scored == result.scored and base.p_value > 0.05


def test_the_servers_losses_are_those_of_transformers(url):
    sequences = [[1, 4093, 198, 26843, 2, 198], [1, 4093, 198, 504, 2644, 2643, 335]]
    theirs = ServedScorer(Server(url, "VLLM_API_KEY"), "smollm2").token_losses(sequences, 3)
    for losses, ours in zip(theirs, LocalScorer(BASE).token_losses(sequences, 3), strict=True):
        assert losses == pytest.approx(ours, abs=0.5)  # Ours are in bfloat16.


def test_its_chat_api_alone_serves_too(url, key, trace):
    served(recorded(2), key, trace)
    result = probe(
        "smollm2", key, against=trace, base_url=url, tools=make_tools(["find"]), max_tokens=16
    )
    assert (result.verdict, result.evidence, result.scored) == ("inconclusive", "answers", 2)


@pytest.mark.parametrize("own_server", [True, False])
def test_a_prompt_past_the_context_is_named(url, key, trace, own_server):
    served([Recorded("word " * 5000, recorded(1)[0].drafts)], key, trace)
    with pytest.raises(InputError, match=r"(?s)4,?096.*a longer context"):
        probe("smollm2", key, against=trace, base_url=url, own_server=own_server, max_tokens=16)


def test_a_model_that_is_not_served_is_named(url, key, trace):
    served(recorded(1), key, trace)
    with pytest.raises(InputError, match=r"does not serve 'other'. Choose from \['smollm2'\]"):
        probe("other", key, against=trace, base_url=url, own_server=True)
