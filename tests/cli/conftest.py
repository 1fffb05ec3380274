import json
from typing import NamedTuple

import pytest

from seqwm_langchain.cli.main import main
from tests.conftest import seeded_key
from tests.detection.logs import play


class Run(NamedTuple):
    """What a command did."""

    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def text(self):
        """stdout, however the terminal wrapped it."""
        return " ".join(self.out.split())


@pytest.fixture
def seqwm(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder. Further arguments are passed whole."""
    monkeypatch.chdir(tmp_path)

    def run(line, *arguments):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, arguments)])
        return Run(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def files(tmp_path, key):
    """seqwm.key, other.key, a marked trace.jsonl of 240 calls, and short.jsonl of 3."""
    key.save(tmp_path / "seqwm.key")
    seeded_key(2).save(tmp_path / "other.key")
    play(key, 40, trace=tmp_path / "trace.jsonl")
    play(key, 1, 3, trace=tmp_path / "short.jsonl", seed=1)
    return tmp_path
