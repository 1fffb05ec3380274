from pathlib import Path

from seqwm_langchain import SampledBackbone, Watermark
from tests.helpers import ask, fake, make_tools, marked_agent

RELEASE = Path(__file__).parents[1] / "fixtures/release-0.2"


def test_it_needs_no_key_and_ends_with_the_line_to_use(seqwm, key, tmp_path):
    name = "<b>\x1b[2Jsearch"
    mark = Watermark(key, shadow=True, trace="shadow.jsonl", backbone=SampledBackbone())
    agent = marked_agent(mark, fake(), make_tools([name]))
    for number in range(3):
        agent.invoke(ask(number))
        mark.flush()

    run = seqwm("assess shadow.jsonl --budget 0.5 --report report.html")
    found = seqwm("assess shadow.jsonl --budget 0.5 --json").json

    assert run.status == 0 and run.text.startswith("This agent would carry a mark.")
    assert run.text.endswith(found["recommendation"]) and "few conversations" in run.err
    assert [each["budget"] for each in found["forecasts"]] == [None, 0.5]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "\x1b" not in run.out + page and "&lt;b&gt;" in page and "budget=0.5" in page


def test_a_trace_of_an_earlier_release_is_assessed_without_costs(seqwm):
    run = seqwm("assess", RELEASE / "one-tool-trace.jsonl")

    assert run.status == 0 and run.text.startswith("This agent carries a mark.")
    assert "no token counts" in run.err


def test_a_file_that_is_no_trace_is_an_error(seqwm):
    run = seqwm("assess", RELEASE / "transcripts.jsonl")

    assert run.status == 2 and "holds no trace line" in run.err
