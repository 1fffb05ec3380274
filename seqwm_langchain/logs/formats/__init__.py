"""The formats. Each recognises its records by positive evidence, and hands on their turns."""
