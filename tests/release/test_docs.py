"""The docs' examples run, their commands exist, and their links lead somewhere."""

import random
import re
import shlex
import shutil
from pathlib import Path

import pytest
from typer.main import get_command

from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain import Watermark
from seqwm_langchain.cli.main import app

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("integrations/*/*.md")])
BLOCK = re.compile(r"(<!-- not run -->\s*)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    found = BLOCK.findall(page.read_text("utf-8"))
    return [code for skipped, own, code in found if own == language and not skipped]


def commands(page):
    for line in "".join(blocks(page, "bash")).replace("\\\n", " ").splitlines():
        if match := re.search(r"(?:^|[|/] ?)seqwm ([^|>]*)", line):
            yield shlex.split(match[1], comments=True)


def each_page(having=lambda page: True):
    return pytest.mark.parametrize(
        "page", list(filter(having, PAGES)), ids=lambda page: str(page.relative_to(ROOT))
    )


@each_page(lambda page: blocks(page, "python"))
def test_the_examples_run(page, key, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    key.save("seqwm.key")
    Path("docs").symlink_to(ROOT / "docs")
    for vectors in ROOT.glob("docs/vectors*.json"):
        shutil.copy(vectors, tmp_path)
    episode = Watermark(key, trace="trace.jsonl").episode(rng=random.Random(0))
    for number in range(40):
        episode.record(episode.choose({"search": 0.5, "lookup": 0.3, "browse": 0.2}), number)

    namespace = {"__name__": "example"}
    with SimulatedVLLM({"any": 1.0}, turns=2) as server:
        server.interfere = server.follow_the_offer
        for code in blocks(page, "python"):
            exec(code.replace("http://localhost:8000/v1", server.url), namespace)
    assert "unmarked" not in caplog.text


@each_page(lambda page: list(commands(page)))
def test_the_commands_parse(page):
    known = get_command(app).commands
    for name, *arguments in commands(page):
        if "--help" not in (name, *arguments):
            assert known[name].make_context(name, arguments).params


def test_the_reference_lists_every_flag():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    for command in get_command(app).commands.values():
        flags = [flag for each in command.params for flag in each.opts if flag.startswith("--")]
        assert [flag for flag in flags if f"`{flag}" not in reference] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page()
def test_the_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
