import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqwm_langchain import InputError, Scheme
from seqwm_langchain.core.actions import Action, Draws, Stream, Turn, digest
from seqwm_langchain.detection.evidence import Evidence, steps
from seqwm_langchain.logs.read import read
from tests.conftest import seeded_key
from tests.logs.logs import (
    ai,
    conversations,
    human,
    llm,
    llm_runs,
    marked_trace,
    names,
    read_lines,
    write_lines,
)


def line(turn, parent, position, name, **fields):
    place = {"seqwm": 1, "stream": "s", "turn": turn, "parent": parent, "position": position}
    return place | {"request": "0" * 16, "calls": [[name, digest({"x": 1})]]} | fields


def inputs(streams):
    found = [step for stream in streams for step in steps(stream)]
    return {(each, step.turn.calls) for step in found for each in (step.tilt, step.draw) if each}


@pytest.fixture(scope="module")
def trace(tmp_path_factory):
    path = tmp_path_factory.mktemp("trace") / "trace.jsonl"
    return path, marked_trace(seeded_key(0), path, episodes=4)


def test_a_trace_gives_the_recorded_turns(trace):
    path, episodes = trace
    played = [Stream("", digest(f"request 0 {i}"), e.turns) for i, e in enumerate(episodes)]
    assert Evidence.of(read(path).streams) == Evidence.of(played)


@given(st.randoms(use_true_random=False))
def test_order_and_repeats_change_nothing(trace, rng):
    lines = read_lines(trace[0])
    lines += rng.sample(lines, 7)
    rng.shuffle(lines)
    assert read(lines).streams == read(trace[0]).streams


@given(st.sets(st.integers(0, 19), min_size=1))
def test_a_subset_of_lines_invents_no_context_and_splits_no_stream(trace, kept):
    lines = [each for index, each in enumerate(read_lines(trace[0])) if index in kept]
    streams = read(lines).streams
    assert inputs(streams) <= inputs(read(trace[0]).streams)
    assert len(streams) == len({each["stream"] for each in lines})
    assert Evidence.of(streams).calls == len(kept)


def test_a_missing_parent_is_a_gap():
    (stream,) = read(
        [line("b", "a", 1, "b"), line("c", "b", 2, "c"), line("e", "d", 4, "e")]
    ).streams
    assert [turn.after_gap for turn in stream.turns] == [True, False, True]


def test_a_fork_is_a_stream_whose_shared_turns_count_once():
    lines = [line("a", None, 0, "a"), line("b", "a", 1, "b"), line("c", "a", 1, "c")]
    streams = read([*lines, line("d", "c", 2, "d")]).streams
    assert [(s.names, s.inherited) for s in streams] == [(["a", "b"], 0), (["a", "c", "d"], 1)]
    assert len({stream.id for stream in streams}) == 2
    assert Evidence.of(streams).calls == 4


def test_parents_in_a_circle_do_not_hang():
    assert names([line("a", "b", 0, "a"), line("b", "a", 1, "b")]) == [["a", "b"]]


def test_a_torn_line_is_skipped_with_a_warning_wherever_it_is():
    text = '{"seqwm":1,"str#torn\n' + json.dumps(line("a", None, 0, "a")) + "\n{#torn\n"
    log = read(io.StringIO(text))
    assert [stream.names for stream in log.streams] == [["a"]]
    assert "killed writer" in log.warnings[0]


def test_a_newer_format_says_to_upgrade_even_when_damage_is_skipped(tmp_path):
    path = write_lines(tmp_path / "t.jsonl", [line("a", None, 0, "a"), {"seqwm": 2}])
    with pytest.raises(InputError, match=r"t\.jsonl, line 2.*version 2.*Upgrade"):
        read(path, skip_damaged=True)


@pytest.mark.parametrize("probability", [float("nan"), float("inf"), -1, 1.5, "n/a", True, [0.1]])
def test_an_invalid_probability_is_an_unknown_one(probability):
    text = json.dumps(line("a", None, 0, "a", probability=probability))
    assert read(io.StringIO(text)).streams[0].turns[0].probability is None


@pytest.mark.parametrize(
    "fields",
    [
        {"calls": []},
        {"calls": [["a"]]},
        {"position": -1},
        {"scheme": {"window": 0}},
        {"turn": 1},
        {"seqwm": "1"},
    ],
)
def test_a_line_with_a_bad_field_is_named(tmp_path, fields):
    path = write_lines(tmp_path / "t.jsonl", [line("a", None, 0, "a") | fields])
    with pytest.raises(InputError, match=r"t\.jsonl, line 1: .*trace line"):
        read(path)


def test_numbers_may_be_spelled_as_a_data_frame_writes_them():
    respelled = line("a", None, 0.0, "a", probability="0.5", scheme={"window": 7.0})
    (turn,) = read([respelled]).streams[0].turns
    assert (turn.probability, turn.scheme) == (0.5, Scheme(window=7))


def test_stamped_messages_and_their_trace_count_once(trace):
    messages = conversations(trace[0])
    assert Evidence.of(read(messages).streams) == Evidence.of(read(trace[0]).streams)
    assert read([*messages, *read_lines(trace[0])]).streams == read(trace[0]).streams


@given(st.sets(st.integers(0, 19), min_size=1))
def test_stamped_runs_read_the_same_beside_an_unstamped_conversation(trace, kept):
    chats = enumerate(conversations(trace[0]))
    runs = [each for index, chat in chats for each in llm_runs(chat, trace=str(index))]
    runs = [runs[index] for index in kept]
    assert read([*runs, [human("hi"), ai("a")]]).streams[:-1] == read(runs).streams


def test_a_turn_is_known_again_after_a_client_drops_its_stamp(trace):
    runs = []
    for index, pair in enumerate(
        zip(*(conversations(trace[0], each) for each in (True, False)), strict=True)
    ):
        stamped, bare = pair
        runs += [llm(n, bare[:n], stamped[n], trace=f"{index} {n}") for n in range(1, len(bare))]
    assert Evidence.of(read(runs).streams) == Evidence.of(read(trace[0]).streams)


def test_calls_come_from_the_message_and_not_from_its_stamp():
    stamp = line("a", None, 0, "search", probability=0.1, scheme={"gamma": 1})
    (renamed,) = read([human("hi"), ai("book", stamp=stamp)]).streams[0].turns
    assert (renamed.calls[0].name, renamed.unmarked) == ("book", "edited")
    call = {"name": "search", "args": {"x": 2}}
    expected = Turn((Action.of("search", {"x": 2}),), None, Scheme(gamma=1), 0.1, draws=Draws(()))
    assert read([human("hi"), ai(call, stamp=stamp)]).streams[0].turns == [expected]


def test_the_call_draw_does_not_apply_to_edited_arguments():
    draws = {"tool": {"search": 0.5, "book": 0.5}, "call": {digest({"x": 1}): 1, "0" * 16: 3}}
    stamp = line("a", None, 0, "search", probability=0.5, draws=draws, scheme={"name_window": 4})
    intact, edited = (
        read([human("hi"), ai({"name": "search", "args": {"x": x}}, stamp=stamp)])
        .streams[0]
        .turns[0]
        for x in (1, 2)
    )
    assert intact == read([stamp]).streams[0].turns[0]
    assert intact.draws == Draws(*(tuple(each.items()) for each in draws.values()))
    assert (edited.draws, edited.scheme) == (Draws(intact.draws.tool), Scheme(name_window=4))


def test_a_redacted_stamp_leaves_the_calls_readable():
    assert names([human("hi"), ai("a", stamp={"seqwm": 1, "state": "x"})]) == [["a"]]


NEWER = {
    "time": "2026-01-01T00:00:00.000001+00:00",
    "fingerprint": "0badf00d",
    "label": "acme",
    "draws": {"call": {"1" * 16: 1, "2" * 16: 1}},
    "context": "ab" * 32,
    "winner": "1" * 16,
    "opening": True,
}
DRAFTS = {
    "drafts": [["x", {"messages": [human("no"), ai("x")]}, 1], ["y", {"tool": "y", "args": {}}, 3]],
    "request_text": '<tool_call>{"name": "z", "arguments": {}}</tool_call>',
}
SAVED = {"objects": list, "lines": lambda each: io.StringIO("\n".join(map(json.dumps, each)))}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_the_newer_fields_reach_the_turn_and_kept_drafts_are_no_calls(saved):
    log = read(saved([line("a", None, 0, "a", **NEWER, **DRAFTS)]))
    [[turn]] = [stream.turns for stream in log.streams]
    expected = NEWER | {"draws": Draws(None, (("1" * 16, 1), ("2" * 16, 1)))}
    assert {name: getattr(turn, name) for name in NEWER} == expected | {"context": b"\xab" * 32}
    assert (log.streams[0].names, log.streams[0].time, log.unread) == (["a"], NEWER["time"], {})


def test_an_edited_call_keeps_nothing_of_the_call_draw():
    stamp = line("a", None, 0, "a", **NEWER)
    [turn] = read([human("hi"), ai({"name": "a", "args": {}}, stamp=stamp)]).streams[0].turns
    assert (turn.draws, turn.winner, turn.context, turn.opening) == (Draws(), None, None, False)


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_a_fresh_draw_or_a_shadow_line_is_never_taken_for_a_keyed_one(saved):
    weights = {"tool": {"a": 0.5, "b": 0.5}}
    lines = [
        line("a", None, 0, "a", probability=0.5, fresh=weights),
        line("b", "a", 1, "a", probability=0.5, shadow=True, draws=weights),
    ]
    fresh, shadow = read(saved(lines)).streams[0].turns
    assert (fresh.draws, fresh.fresh) == (Draws(), Draws((("a", 0.5), ("b", 0.5))))
    assert (shadow.draws, shadow.unmarked, shadow.shadow) == (None, "shadow", True)


def test_a_whole_answer_makes_no_fork_and_no_gap():
    lines = [
        line("a", None, 0, "a"),
        line("t", "a", 1, "text", kind="text"),
        line("u", "a", 1, "b"),
    ]
    [stream] = read(lines).streams
    assert [(t.kind, t.after_gap) for t in stream.turns] == [(None, False)] * 2 + [("text", False)]


def test_a_streamed_stamp_may_write_its_numbers_as_text():
    stamp = line("a", None, 0, "a", probability="0.5", scheme={"gamma": "1.5", "window": 2})
    [turn] = read([human("hi"), ai("a", stamp=stamp)]).streams[0].turns
    assert (turn.probability, turn.scheme) == (0.5, Scheme(gamma=1.5, window=2))


def test_a_bare_read_depends_on_no_stamp_and_no_trace_line(trace):
    stamped, plain = conversations(trace[0]), conversations(trace[0], stamped=False)
    stamped[0][1]["response_metadata"]["seqwm"] = {"seqwm": 2}
    log = read([*stamped, *read_lines(trace[0])], bare=True)
    assert (log.streams, log.inputs[0].skipped) == (read(plain).streams, {"trace lines": 20})
    with pytest.raises(InputError, match="no tool calls, only trace lines"):
        read(trace[0], bare=True)
