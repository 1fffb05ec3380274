"""Our own trace: its line, and the writer that appends it."""
