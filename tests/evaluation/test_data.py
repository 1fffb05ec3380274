import json
import subprocess
import tarfile

import pytest

from benchmarks.data import made_up, streams, write
from benchmarks.data.__main__ import main
from benchmarks.data.sources import SOURCES
from benchmarks.workloads import real_streams

ASK = {"role": "user", "content": "Find Oslo"}
OSLO, ROME = {"city": "Oslo"}, {"city": "Rome"}
GAMES = "data/processed/alfworld/json_2.1.1/valid_unseen"


def turns(call):
    """A conversation that calls `search` for Oslo, Rome and Oslo, in the shape of `call`."""
    return [ASK, *({"role": "assistant"} | call(city) for city in (OSLO, ROME, OSLO))]


def openai(city):
    return {"tool_calls": [{"function": {"name": "search", "arguments": json.dumps(city)}}]}


def terminal(texts):
    calls = [[{"tool_name": "search", "arguments": {"keystrokes": text}}] for text in texts]
    steps = [{"source": "agent", "tool_calls": each} for each in calls]
    first = {"source": "user", "message": "Go"}
    return {"trial_name": "t__1", "trajectory": {"steps": [first, *steps]}}


def hermes(city):
    return f"<tool_call>\n{json.dumps({'name': 'search', 'arguments': city})}\n</tool_call>"


USERS_CALL = {"role": "user", "content": None, "tool_calls": [{"name": "reboot", "arguments": {}}]}
TAU2 = [*turns(lambda city: {"tool_calls": [{"name": "search", "arguments": city}]}), USERS_CALL]
DOJO = turns(lambda city: {"tool_calls": [{"function": "search", "args": city}]})
REPOSITORIES = {
    "terminalbench": {
        "data/terminal_bench_2.0_trajs/capy_gpt-5.5/t/1.json": terminal(
            ['[search] {"a":1,"b":2}', '[search] {"a":...(+9 chars)', '[search] {"b":2,"a":1}']
        ),
        "data/terminal_bench_2.1_trajs/mini-swe-agent_deepseek-v4-flash/t/1.json": terminal("aba"),
    },
    "agentdojo": {
        path: content
        for suite in ("banking", "slack", "travel", "workspace")
        for path, content in {
            f"runs/gpt-4o-2024-05-13/{suite}/user_task_0/none/none.json": {
                "user_task_id": "user_task_0",
                "messages": DOJO,
            },
            f"runs/gpt-4o-2024-05-13/{suite}/user_task_0/attack/1.json": "not read",
            streams.AGENTDOJO_TOOLS.format(suite): "(\n    Other,\n)\nTOOLS = [\n    search,\n]",
        }.items()
    },
    "taubench": {
        streams.TAUBENCH_RUNS: [
            {"task_id": 0, "trial": 0, "traj": turns(openai)},
            {"task_id": 1, "trial": 0, "traj": [ASK]},
        ],
        "tau_bench/envs/airline/tools/__init__.py": "",
        "tau_bench/envs/airline/tools/search.py": "",
    },
    "tau2": {
        path: content
        for domain in ("airline", "retail", "telecom")
        for path, content in {
            f"src/experiments/model_training/results/a_{domain}_default.json": {
                "simulations": [{"id": "1", "messages": TAU2}]
            },
            streams.TAU2_TOOLS.format(
                domain
            ): "    @is_tool(READ)\n    def search(\n    def other(",
        }.items()
    },
    "workbench": {
        "data/results/email/gpt-4_all_1.csv": "query,function_calls\n"
        "Go,\"['search.func(a=1)', 'search.func(a=2)', 'search.func(a=1)']\"\nWait,[]\n",
        "src/tools/email.py": '@tool("search", return_direct=False)',
    },
    "repairagent": {
        "trajectories/repairagent/parsed/actions_actions/Chart_1": "".join(
            f"Action at iteration 1: {city and {'name': 'search', 'args': city}}\n"
            for city in (OSLO, {}, ROME, OSLO)
        )
    },
    "webdancer": {streams.WEBDANCER_RUNS: {"messages": turns(lambda c: {"content": hermes(c)})}},
    "fireact": {
        streams.FIREACT_RUNS: {"messages": turns(lambda c: {"content": f"Action: search[{c}]"})}
    },
}


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Put a repository in a source's place. Git may reach nothing but files."""
    config = tmp_path / "gitconfig"
    config.write_text(
        f'[url "{tmp_path.as_uri()}/"]\ninsteadOf = https://github.com/\n'
        "[user]\nname = Test\nemail = test@example.com\n"
        "[uploadpack]\nallowFilter = true\nallowAnySHA1InWant = true\n"
    )
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(config))
    monkeypatch.setenv("GIT_ALLOW_PROTOCOL", "file")

    def publish(name, files):
        folder = tmp_path / SOURCES[name].repository
        texts = {path: c if isinstance(c, str) else json.dumps(c) for path, c in files.items()}
        write(folder, {path: text.encode() for path, text in texts.items()})

        def git(*command):
            return subprocess.check_output(["git", "-C", folder, *command], text=True).strip()

        git("init", "-q")
        git("add", ".")
        git("commit", "-qm", "The data")
        monkeypatch.setitem(SOURCES, name, SOURCES[name]._replace(commit=git("rev-parse", "HEAD")))
        git("rm", "-rq", ".")
        git("commit", "-qm", "A later commit has none of it")

    return publish


@pytest.mark.parametrize("name", REPOSITORIES)
def test_each_source_gives_its_pinned_commits_calls(name, publish, tmp_path):
    publish(name, REPOSITORIES[name])
    main([str(tmp_path / "data"), "--only", name])

    files = list((tmp_path / "data/streams").iterdir())
    assert files
    for path in files:
        [stream] = real_streams(path)
        first, second, third = (turn.calls for turn in stream.turns)
        assert stream.names == ["search"] * 3
        assert first == third != second
        assert stream.turns[0].offered in (None, ("search",), ("search", "visit"))


def test_toolbench_loses_its_credentials_and_addresses(publish, tmp_path):
    parameters = [{"name": "apiKey", "default": "abc"}, {"name": "keyword", "default": "abc"}]
    query = {"query": "Mail jo@mail.example.org.", "parameters": parameters}
    publish("toolbench", {"solvable_queries/test_instruction/G1_tool.json": [query]})
    main([str(tmp_path / "data"), "--only", "toolbench"])

    assert json.loads((tmp_path / "data/toolbench/queries.jsonl").read_text()) == {
        "split": "G1_tool",
        "query": "Mail user@example.com.",
        "parameters": [{"name": "apiKey", "default": ""}, parameters[1]],
    }


def test_alfworld_keeps_the_games_that_can_be_won(publish, tmp_path):
    games = {"a": {"solvable": True}, "b": {"solvable": False}, "c": {}}
    publish("alfworld", {f"{GAMES}/{name}/1/game.tw-pddl": game for name, game in games.items()})
    main([str(tmp_path / "data"), "--only", "alfworld"])

    with tarfile.open(tmp_path / "data/alfworld/valid_unseen_134.tar.xz") as archive:
        assert archive.getnames() == ["valid_unseen/a/1/game.tw-pddl"]


def test_a_source_that_is_gone_is_named_and_the_others_are_built(publish, tmp_path, capsys):
    publish("fireact", REPOSITORIES["fireact"])
    with pytest.raises(SystemExit, match=r"again with --only tau2$"):
        main([str(tmp_path / "data"), "--only", "tau2", "fireact"])

    assert "git could not fetch it" in capsys.readouterr().err
    assert (tmp_path / "data/streams/fireact-hotpotqa.jsonl").exists()
    assert "Baian Chen, MIT" in (tmp_path / "data/SOURCES.md").read_text("utf-8")


def test_a_file_in_the_folders_place_is_refused(tmp_path, capsys):
    (tmp_path / "data").touch()
    with pytest.raises(SystemExit, match="2"):
        main([str(tmp_path / "data")])
    assert "Name another folder" in capsys.readouterr().err


def test_the_made_up_folder_is_always_the_same(tmp_path):
    first, second = (made_up.make(tmp_path / name) / "streams/workbench.jsonl" for name in "ab")
    assert first.read_bytes() == second.read_bytes()
    assert len(real_streams(first)) == 445
