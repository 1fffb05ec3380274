"""Spans, the steps of a traced run, whichever tracer recorded them."""
