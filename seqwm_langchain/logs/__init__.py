"""The trace writer, and the readers that turn logs into streams."""
