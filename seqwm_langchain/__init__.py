"""Prove that a log of tool calls came from your LLM agent, without making the agent worse."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.3.0"

if TYPE_CHECKING:
    from seqwm_langchain.agents.callback import WatermarkCallbackHandler
    from seqwm_langchain.agents.middleware import WatermarkMiddleware
    from seqwm_langchain.agents.watermark import Watermark
    from seqwm_langchain.backbones.local.chat_model import LocalChatModel
    from seqwm_langchain.backbones.sampled import SampledBackbone
    from seqwm_langchain.backbones.vllm.backbone import VLLMBackbone
    from seqwm_langchain.core.commitment import Commitment
    from seqwm_langchain.core.errors import InputError, MarkingError, SeqWMError
    from seqwm_langchain.core.key import Key
    from seqwm_langchain.core.scheme import Scheme
    from seqwm_langchain.detection.result import Result
    from seqwm_langchain.logs.sources.langsmith_project import project_runs
    from seqwm_langchain.probing.probe import probe
    from seqwm_langchain.verification.assessment.assess import assess
    from seqwm_langchain.verification.auditing.audit import audit
    from seqwm_langchain.verification.monitor import Monitor
    from seqwm_langchain.verification.verify import verify

# Names load on first use, so that verifying and `seqwm --help` never wait for LangChain.
_HOMES = {
    "Commitment": "core.commitment",
    "InputError": "core.errors",
    "Key": "core.key",
    "LocalChatModel": "backbones.local.chat_model",
    "MarkingError": "core.errors",
    "Monitor": "verification.monitor",
    "Result": "detection.result",
    "SampledBackbone": "backbones.sampled",
    "Scheme": "core.scheme",
    "SeqWMError": "core.errors",
    "VLLMBackbone": "backbones.vllm.backbone",
    "Watermark": "agents.watermark",
    "WatermarkCallbackHandler": "agents.callback",
    "WatermarkMiddleware": "agents.middleware",
    "assess": "verification.assessment.assess",
    "audit": "verification.auditing.audit",
    "probe": "probing.probe",
    "project_runs": "logs.sources.langsmith_project",
    "verify": "verification.verify",
}

__all__ = [
    "Commitment",
    "InputError",
    "Key",
    "LocalChatModel",
    "MarkingError",
    "Monitor",
    "Result",
    "SampledBackbone",
    "Scheme",
    "SeqWMError",
    "VLLMBackbone",
    "Watermark",
    "WatermarkCallbackHandler",
    "WatermarkMiddleware",
    "assess",
    "audit",
    "probe",
    "project_runs",
    "verify",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
