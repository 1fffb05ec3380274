import hashlib
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from benchmarks.data import made_up
from seqwm_langchain import Key, Watermark

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# No test may reach a developer's own LangSmith account, model provider or key.
for name in list(os.environ):
    if name.startswith(("LANGSMITH_", "LANGCHAIN_", "OPENAI_")) or name == "SEQWM_KEY":
        del os.environ[name]


def seeded_key(seed):
    return Key(hashlib.sha256(f"test key {seed}".encode()).digest())


@pytest.fixture
def key():
    return seeded_key(0)


@pytest.fixture
def trace(tmp_path):
    return tmp_path / "trace.jsonl"


@pytest.fixture
def ran():
    """Where a test's tools note that they ran."""
    return []


@pytest.fixture
def mark(key, trace):
    """A watermark that raises on any fault."""
    return Watermark(key, trace=trace, on_error="raise")


DATA = Path(os.environ.get("SEQWM_DATA") or Path(__file__).parents[2] / "shared/data")


@pytest.fixture(scope="session")
def streams_data(tmp_path_factory):
    """The folder of real streams, which is no part of the repository, or else made-up ones."""
    return DATA if DATA.is_dir() else made_up.make(tmp_path_factory.mktemp("data"))
