"""Formats whose records are spans: the steps of a traced run, each with inputs and outputs."""
