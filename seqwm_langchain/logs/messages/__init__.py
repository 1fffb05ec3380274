"""Chat messages and their tool calls, in every dialect, for all formats."""
