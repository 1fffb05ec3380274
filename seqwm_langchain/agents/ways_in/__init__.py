"""The ways to put a mark into an agent. Each puts a stand-in in the place of its chat model."""
