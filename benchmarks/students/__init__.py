"""Fine-tunes small models on a marked agent's transcripts, and probes them."""
