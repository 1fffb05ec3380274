"""Our own trace: its line, the writer that appends it, and the reader that checks it."""
