import pytest

from benchmarks.data import made_up


@pytest.fixture(scope="session")
def made_up_data(tmp_path_factory):
    return made_up.make(tmp_path_factory.mktemp("data"))
