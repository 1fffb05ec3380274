import hashlib
import json
import os
import re
import shlex
import shutil
from itertools import product

import pytest
from bs4 import BeautifulSoup

from seqwm_langchain import Scheme, __version__
from seqwm_langchain.cli.terminal import format_p
from tests.cli.browser import Browser
from tests.conftest import seeded_key
from tests.detection.logs import play, uniform, varying

RIGHT = "trace.jsonl --key-file seqwm.key"
VERDICTS = {
    "Detected": RIGHT,
    "Not detected": "trace.jsonl --key-file other.key",
    "Inconclusive": "short.jsonl --key-file other.key",
}
MARKUP = "<img src=x onerror=alert(1)></code><script>{{7*7}}"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if not program:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture
def page(files):
    return files / "report.html"


@pytest.fixture
def report(seqwm, page):
    """Write the page, and return the result's fields."""
    return lambda line, *more: seqwm(f"verify --json --report {page.name} {line}", *more).json


@pytest.fixture
def texts(page):
    """The text of each element of the page that a selector matches."""

    def select(selector):
        soup = BeautifulSoup(page.read_text(encoding="utf-8"), "html.parser")
        return [element.get_text().strip() for element in soup.select(selector)]

    return select


@pytest.fixture
def hostile_page(report, files, key):
    """A page about a log whose names are markup, very long, or written backwards."""

    def agent(rng):
        return dict.fromkeys([MARKUP, "long" * 500, "left\u202eright"], 1.0)

    play(key.derive(MARKUP), 10, 12, agent=agent, trace=files / "<b>.jsonl")
    (files / "labels.txt").write_text(f"{MARKUP}\nacme\n")
    report("<b>.jsonl --key-file seqwm.key --among labels.txt")


def luminance(colour):
    parts = [int(part) / 255 for part in re.findall(r"\d+", colour)[:3]]
    red, green, blue = (c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in parts)
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue


def test_the_report_changes_neither_stdout_nor_the_status(seqwm, page):
    line = "verify trace.jsonl --key-file other.key"

    run = seqwm(line, "--report", page.name)

    assert run[:2] == seqwm(line)[:2]
    assert run.err == "Wrote the report to report.html\n"


def test_the_page_identifies_its_inputs_and_never_holds_the_key(report, page, files, key):
    report(RIGHT)

    text = page.read_text(encoding="utf-8")
    assert hashlib.sha256((files / "trace.jsonl").read_bytes()).hexdigest() in text
    assert all(fact in text for fact in (key.fingerprint, __version__, repr(Scheme())))
    assert (files / "seqwm.key").read_text()[-17:-1] not in text


def test_only_a_web_page_is_ever_overwritten(seqwm, report, page, files):
    before = (files / "seqwm.key").read_bytes()
    report(VERDICTS["Inconclusive"])

    report(RIGHT)
    refused = seqwm(f"verify {RIGHT} --report seqwm.key")

    assert "<title>Detected" in page.read_text(encoding="utf-8")
    assert (refused.status, refused.out) == (2, "")
    assert (files / "seqwm.key").read_bytes() == before


def test_the_page_stays_small_however_many_streams_and_files(report, page, files, key):
    (files / "many").mkdir()
    for seed in range(70):
        play(key, 5, 2, seed=seed, trace=files / f"many/{seed}.jsonl")

    report("many --key-file seqwm.key")

    text = page.read_text(encoding="utf-8")
    assert len(text) < 50_000
    assert "340 more streams" in text
    assert "20 more inputs" in text


@pytest.mark.parametrize("verdict", VERDICTS)
def test_the_page_shows_the_verdict(report, texts, verdict):
    result = report(VERDICTS[verdict])

    assert texts("#verdict") == [verdict]
    assert texts(".figures dd")[0] == format_p(result["p_value"])
    assert texts("h2")[:2] == ["What this shows", "What it does not prove"]
    assert len(texts("#streams td:first-child")) == min(10, result["streams"])


def test_the_charts_agree_with_the_verdict(browser, report, page):
    def place(selector, side):
        return browser.each(selector, f"e.getBoundingClientRect().{side}")

    for verdict in ("Detected", "Not detected"):
        report(VERDICTS[verdict])
        browser.open(page)

        beyond_all = place("#histogram circle", "left")[0] > max(place("#histogram rect", "right"))
        above_line = place("#growth circle", "bottom")[-1] < place(".threshold", "top")[0]
        assert beyond_all == above_line == (verdict == "Detected")
        assert len(place("#growth circle", "top")) > 3


def test_the_page_loads_nothing_and_is_readable_in_light_and_dark(browser, report, page):
    for line, theme in product(VERDICTS.values(), ["light", "dark"]):
        report(line)

        browser.open(page, theme=theme)

        assert browser.requests == [page.as_uri()]
        card = luminance(browser.each(".pair section", "getComputedStyle(e).backgroundColor")[0])
        assert (card < 0.1) == (theme == "dark")
        for colour in set(browser.each("h1, li, dd, dt, code, .note", "getComputedStyle(e).color")):
            darker, lighter = sorted([card, luminance(colour)])
            assert (lighter + 0.05) / (darker + 0.05) >= 4.5, (line, theme)  # WCAG AA


def test_text_from_a_log_stays_text(hostile_page, texts):
    assert texts("img, script") == []
    assert texts("h1") == [f"This log carries the mark of {MARKUP}."]
    assert {MARKUP, r"left\u202eright", "<b>.jsonl"} <= set(texts("code"))


def test_text_from_a_log_stays_on_the_screen(browser, hostile_page, page):
    for width in (360, 1000):
        browser.open(page, width=width)

        assert browser.each("img, script") == []
        assert browser.each("html", "e.scrollWidth - e.clientWidth") == [0]


def test_the_pages_command_repeats_the_check(seqwm, report, texts, files, key):
    play(key.derive("acme"), 2, 30, agent=uniform, trace=files / "a leak.jsonl", seed=2)
    (files / "labels.txt").write_text("acme\nglobex\n")
    flags = "--among labels.txt --each --alpha 0.001 --scheme gamma=1.5 --calibration-keys 200"
    result = report(f"{flags} {RIGHT}", "a leak.jsonl")

    command = shlex.split(texts("#command")[0].replace("KEY_FILE", "seqwm.key"))
    assert seqwm("", *command[1:], "--json").json == result
    assert texts("#sources code") == ["acme"]
    marked = texts("#streams td:has(.marked) code")
    assert marked == [stream["name"] for stream in result["marked_streams"]]
    assert len(marked) == 2


@pytest.mark.parametrize("calibration_keys", [0, 1, 1000])
@pytest.mark.parametrize("log", ["one call", "unmarked", "overwhelming", "paper", "varying"])
def test_the_charts_stay_in_their_frames_at_the_extremes(
    report, page, files, log, calibration_keys
):
    key, path = seeded_key(0), files / "extreme.jsonl"
    if log == "one call":
        path.write_text(json.dumps(["search"]))
    elif log == "unmarked":
        play(key, 2, agent=lambda rng: {"only": 1.0}, trace=path)
    elif log == "overwhelming":
        play(key, 100, 8, agent=uniform, trace=path)
    else:
        agent = varying if log == "varying" else uniform
        play(key, 3, 20, agent=agent, scheme=Scheme.paper(window=1), trace=path)

    report(f"extreme.jsonl --key-file seqwm.key --calibration-keys {calibration_keys}")

    text = page.read_text(encoding="utf-8")
    places = [float(number) for number in re.findall(r'="([^"]*)%"', text)]
    assert 0 <= min(places) < max(places) <= 100
    assert ('id="histogram"' in text) == bool(calibration_keys)
