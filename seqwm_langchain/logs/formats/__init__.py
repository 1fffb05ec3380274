"""One file a format. Each recognises its records by positive evidence, and hands on their turns."""
