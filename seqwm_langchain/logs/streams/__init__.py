"""Joining turns into streams: by order, thread and history, with each call counted once."""
