"""Measurements of `verify(..., against=...)`."""
