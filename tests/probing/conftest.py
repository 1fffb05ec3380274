import pytest

from seqwm_langchain.probing import probe as module
from tests.cli.conftest import seqwm  # noqa: F401
from tests.probing.models import recorded, served


@pytest.fixture
def probe(monkeypatch):
    """`probe`, which also takes a made-up scorer in the place of a model's name."""
    models = {}
    monkeypatch.setattr(module, "LocalScorer", models.__getitem__)

    def run(model, key, reference=None, **settings):
        for each in (model, reference):
            if hasattr(each, "likes"):
                models[each.name] = each
        reference = getattr(reference, "name", reference)
        return module.probe(getattr(model, "name", model), key, reference=reference, **settings)

    return run


@pytest.fixture
def rows():
    return recorded(60)


@pytest.fixture
def winners(rows, key, trace):
    return served(rows, key, trace)
