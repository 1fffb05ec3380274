"""The server: how it is asked, what the agent asks of it, its defaults, and its sampler."""
