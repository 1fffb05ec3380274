"""Models that run in this process, and the backbone that asks them for probabilities."""
