"""Trace a marked agent with OpenTelemetry, and verify the file of its spans."""

import argparse
from collections.abc import Iterable
from pathlib import Path

from langchain.agents import create_agent
from langchain.chat_models import init_chat_model
from langchain_core.language_models import BaseChatModel
from langchain_core.tools import tool
from openinference.instrumentation.langchain import LangChainInstrumentor
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, ConsoleSpanExporter

from seqwm_langchain import Key, SeqWMError, Watermark, WatermarkMiddleware, verify
from seqwm_langchain.testing import FakeToolModel


@tool
def search(query: str) -> str:
    """Search the web."""
    return f"Three pages mention {query}."


@tool
def look_up(query: str) -> str:
    """Look in the encyclopedia."""
    return f"There is a short entry on {query}."


def run_traced(model: BaseChatModel, mark: Watermark, requests: Iterable[str], path: Path) -> None:
    """Run the agent on each request, and write its spans to `path`."""
    agent = create_agent(model, [search, look_up], middleware=[WatermarkMiddleware(mark)])
    provider, instrumentor = TracerProvider(), LangChainInstrumentor()
    with path.open("w", encoding="utf-8") as file:
        provider.add_span_processor(BatchSpanProcessor(ConsoleSpanExporter(out=file)))
        instrumentor.instrument(tracer_provider=provider)
        try:
            for request in requests:
                agent.invoke({"messages": [("user", request)]})
        finally:
            instrumentor.uninstrument()
            provider.shutdown()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("spans", type=Path, help="the file to write")
    parser.add_argument("--key-file", type=Path, required=True)
    parser.add_argument("--model", help="such as openai:gpt-5-mini. By default, a simulated one")
    options = parser.parse_args()
    topics = ("owls", "tides", "glass", "chess", "yeast", "maps", "bridges", "comets")
    try:
        key = Key.from_file(options.key_file)
        model = init_chat_model(options.model) if options.model else FakeToolModel(turns=4)
        run_traced(model, Watermark(key), [f"Research {topic}." for topic in topics], options.spans)
        result = verify(options.spans, key)
    except (SeqWMError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    print(f"{result.verdict}: p = {result.p_value:.2g} from {result.calls:,} calls")
