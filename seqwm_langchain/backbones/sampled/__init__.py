"""Marking any chat model, from several answers that it writes to one request."""

from seqwm_langchain.backbones.sampled.backbone import SampledBackbone

__all__ = ["SampledBackbone"]
