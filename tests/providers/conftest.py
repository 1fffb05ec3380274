import pytest

from seqwm_langchain import SampledBackbone, Watermark
from tests.providers.server import Server


@pytest.fixture(scope="session")
def running():
    with Server() as server:
        yield server
        server.shutdown()


@pytest.fixture
def server(running):
    running.reset()
    return running


@pytest.fixture
def mark(key, trace):
    """A sampling watermark that raises on any fault."""
    return Watermark(key, backbone=SampledBackbone(), trace=trace, on_error="raise")


@pytest.fixture
def lenient(key, trace):
    """The same, which only warns."""
    return Watermark(key, backbone=SampledBackbone(), trace=trace)
