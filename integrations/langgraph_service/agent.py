"""One graph and one `Watermark` for all tenants, each of whom is marked with a key of their own."""

import os

from langchain.agents import create_agent
from langchain_openai import ChatOpenAI

from seqwm_langchain import Key, Watermark, WatermarkMiddleware


def search(query: str) -> str:
    """Search the tenant's documents."""
    return f"Nothing mentions {query}."


def summarise(query: str) -> str:
    """Summarise what was found."""
    return f"There is little to say of {query}."


def tenant(config: dict) -> str | None:
    """Who the server says is calling."""
    user = config.get("configurable", {}).get("langgraph_auth_user")
    return user.identity if user else None


shadow = os.environ.get("SEQWM_SHADOW") == "1"
budget = os.environ.get("SEQWM_BUDGET")
mark = Watermark(
    Key.from_env(),
    label=tenant,
    shadow=shadow,
    budget=float(budget) if budget else None,
    trace="shadow/{date}.jsonl" if shadow else "traces/{date}.jsonl",
)
model = ChatOpenAI(
    base_url=os.environ.get("VLLM_URL", "http://localhost:8000/v1"),
    model=os.environ.get("VLLM_MODEL", "Qwen/Qwen3-4B-Instruct-2507"),
    api_key=os.environ.get("VLLM_API_KEY", "none"),
)
graph = create_agent(model, [search, summarise], middleware=[WatermarkMiddleware(mark)])

if os.environ.get("OTEL_EXPORTER_OTLP_METRICS_ENDPOINT"):
    from opentelemetry import metrics
    from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter
    from opentelemetry.sdk.metrics import MeterProvider
    from opentelemetry.sdk.metrics.export import PeriodicExportingMetricReader

    metrics.set_meter_provider(MeterProvider([PeriodicExportingMetricReader(OTLPMetricExporter())]))
