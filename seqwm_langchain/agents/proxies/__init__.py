"""The proxy for a chat model, and how it gets into chains, graphs and runs."""
