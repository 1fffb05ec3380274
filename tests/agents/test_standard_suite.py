"""LangChain's own unit suite for chat models, on the proxy for a ChatOpenAI."""

import pytest
from langchain_core.load import dumpd
from langchain_openai import ChatOpenAI
from langchain_tests.unit_tests import ChatModelUnitTests

from seqwm_langchain import Watermark
from tests.conftest import seeded_key

# The suite builds its models by calling their class.
WrappedOpenAI = type(Watermark(seeded_key(0)).wrap(ChatOpenAI(api_key="none")))


@pytest.fixture
def benchmark():
    """Run the suite's one benchmark without timing it."""
    return lambda function: function()


class TestTheProxy(ChatModelUnitTests):
    @pytest.fixture
    def snapshot(self):
        """What the proxy must serialise to: the same as its model."""
        model = ChatOpenAI(**self.standard_chat_model_params | self.chat_model_params)
        return lambda name: dumpd(model)

    @property
    def chat_model_class(self):
        return WrappedOpenAI

    @property
    def init_from_env_params(self):
        return {"OPENAI_API_KEY": "none"}, {}, {"openai_api_key": "none"}

    @property
    def chat_model_params(self):
        return {"model": "any", "api_key": "none"}
