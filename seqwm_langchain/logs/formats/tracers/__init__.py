"""The formats of tracers, whose records are spans."""
